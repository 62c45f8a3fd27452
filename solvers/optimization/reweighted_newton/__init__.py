"""Shared sparsity by a sequence of quadratic problems."""

from torchlr.solvers.optimization.reweighted_newton.solver import ReweightedNewton

__all__ = ["ReweightedNewton"]
