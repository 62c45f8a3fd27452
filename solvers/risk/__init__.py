"""Risk-averse optimisation, in the reduced and in the full space."""

from torchlr.solvers.risk.full_space import FullSpace
from torchlr.solvers.risk.reduced import ReducedNewton

__all__ = ["FullSpace", "ReducedNewton"]
