"""Risk-averse optimisation, in the reduced and in the full space."""

from torchlr.solvers.optimization.risk.full_space import FullSpace
from torchlr.solvers.optimization.risk.reduced import ReducedNewton

__all__ = ["FullSpace", "ReducedNewton"]
