"""Projected gradient descent on a control that is a tensor."""

from torchlr.solvers.optimization.projected_gradient.solver import ProjectedGradient

__all__ = ["ProjectedGradient"]
