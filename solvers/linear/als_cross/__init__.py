"""ALS-cross, for operators that are diagonal in the parameters."""

from torchlr.solvers.linear.als_cross.solver import ALSCross

__all__ = ["ALSCross"]
