"""Regression on products of polynomials, by a Gaussian process or by a few terms."""

from torchlr.solvers.approximation.regression.solver import Regression

__all__ = ["Regression"]
