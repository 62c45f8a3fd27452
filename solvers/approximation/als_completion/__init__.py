"""Tensor completion by alternating least squares, with ranks that adapt."""

from torchlr.solvers.approximation.als_completion.solver import ALSCompletion

__all__ = ["ALSCompletion"]
