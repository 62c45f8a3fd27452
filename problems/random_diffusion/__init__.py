"""Diffusion with a random coefficient, by the stochastic Galerkin method."""

from torchlr.problems.random_diffusion.control import EllipticControl, HeatControl
from torchlr.problems.random_diffusion.heat import RandomHeat

__all__ = ["EllipticControl", "HeatControl", "RandomHeat"]
