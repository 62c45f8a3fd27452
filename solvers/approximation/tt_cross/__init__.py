"""The classic alternating cross, on a train or on a tree."""

from torchlr.solvers.approximation.tt_cross.solver import TTCross

__all__ = ["TTCross"]
