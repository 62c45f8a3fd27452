"""The optimality conditions of `GalerkinControl`, as one linear system."""

from torchlr.solvers.optimization.all_at_once.solver import AllAtOnce

__all__ = ["AllAtOnce"]
