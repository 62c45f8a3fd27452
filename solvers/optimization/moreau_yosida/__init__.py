"""State constraints by a smoothed penalty."""

from torchlr.solvers.optimization.moreau_yosida.solver import MoreauYosida

__all__ = ["MoreauYosida"]
