"""The semismooth Newton method, for linear control problems with bounds."""

from torchlr.solvers.optimization.semismooth_newton.solver import SemismoothNewton

__all__ = ["SemismoothNewton"]
