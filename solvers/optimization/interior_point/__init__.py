"""Bounds on every entry of a tensor."""

from torchlr.solvers.optimization.interior_point.solver import InteriorPoint

__all__ = ["InteriorPoint"]
