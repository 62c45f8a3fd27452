"""Lockdown of an epidemic in five age bands."""

from torchlr.problems.epidemic.constraints import EpidemicConstraints
from torchlr.problems.epidemic.cvar import EpidemicCVaR

__all__ = ["EpidemicCVaR", "EpidemicConstraints"]
