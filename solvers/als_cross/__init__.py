"""ALS-cross, for operators that are diagonal in the parameters."""

from torchlr.solvers.als_cross.solver import ALSCross

__all__ = ["ALSCross"]
