"""Optimisation on a regression of few runs, for a model that is costly."""

from torchlr.solvers.optimization.stand_in.solver import StandIn

__all__ = ["StandIn"]
