"""The Galerkin sweep over a train or a tree, which AMEn, DMRG and tAMEn share."""

from torchlr.solvers.sweeps.local import Local, Projected, Update
from torchlr.solvers.sweeps.sweeper import Sweeper, extrapolated, takes_tree

__all__ = ["Local", "Projected", "Sweeper", "Update", "extrapolated", "takes_tree"]
