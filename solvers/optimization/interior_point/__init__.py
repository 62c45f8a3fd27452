"""Bounds on every entry of a tensor."""

from torchlr.solvers.optimization.interior_point.solver import CrossOfExactSolves, InteriorPoint

__all__ = ["CrossOfExactSolves", "InteriorPoint"]
