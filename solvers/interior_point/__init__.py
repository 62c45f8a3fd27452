"""Bounds on every entry of a tensor."""

from torchlr.solvers.interior_point.solver import InteriorPoint

__all__ = ["InteriorPoint"]
