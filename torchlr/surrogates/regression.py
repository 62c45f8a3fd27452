"""Runs as a regression solver takes them, and its fit as an expansion."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import PolynomialFit, RegressionSolver
from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.threads import torch_alone
from torchlr.linalg.truncation import left_singular
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.variables import Variable
from torchlr.surrogates.aliasing import Aliasing
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.extrapolation import tamed
from torchlr.surrogates.norms import Norm
from torchlr.surrogates.runs import Runs, Scales

_DEGREE = 20  # The highest degree of each parameter.
_DEGREES_IN_ALL = 96  # A few parameters share this many degrees instead, if that gives each more.
_MOST_COMPONENTS = 128  # The most principal components of the outputs that are fitted.
# The expansion is rounded to this share of the estimated error. That estimate may itself be several
# times too small.
_ROUNDING_SHARE = 0.1


class Regressor:
    """The solver's fit to the principal components of the standardised outputs.

    Args:
        earlier: a regression of some of these runs, which the solver may start from.
        aliasing: that of the runs, if they may have been planned.

    Attributes:
        left_out: the solver's guess of the error. It can steer, but not judge.
    """

    def __init__(
        self,
        solver: RegressionSolver,
        variables: Sequence[Variable],
        runs: Runs,
        earlier: "Regressor | None" = None,
        aliasing: Aliasing | None = None,
        norm: Norm | None = None,
    ) -> None:
        self._levels = {} if aliasing is None else aliasing.levels
        aliased = np.zeros((0, len(variables)), np.int64) if aliasing is None else aliasing.terms
        self._degree = max(_DEGREE, _DEGREES_IN_ALL // len(variables))
        self._rules = [Rule.gauss(variable, self._degree + 1) for variable in variables]
        self.runs = runs = runs.distinct()
        self._scales = Scales.of(runs, norm)
        self._outputs, values = _components(self._scales.standard(runs.values))
        features, shares = self._polynomials(runs.points), torch.from_numpy(runs.shares)
        start = None if earlier is None else earlier._fit
        with torch_alone():
            fit = solver.fit(features, values, shares, aliased, start)
        self._fit: PolynomialFit = _checked(solver, fit)
        self.left_out = self._fit.error / math.sqrt(len(self._outputs))

    @cached_property
    def expansion(self) -> Expansion:
        error = max(_ROUNDING_SHARE * self.left_out / len(self._outputs) ** 0.25, 1e-15)
        weights, *factors = self._fit.factors
        # Drop the degrees that are negligible in every term, since they would only cost time.
        sizes = [weights.norm(dim=1) @ factor.abs() > 1e-3 * error for factor in factors]
        counts = [
            max(2, 1 + int((size * torch.arange(len(size), device="cpu")).max())) for size in sizes
        ]
        rules = [Rule.gauss(r.variable, n) for r, n in zip(self._rules, counts, strict=True)]
        pairs = zip(factors, rules, strict=True)
        factors = [weights, *(factor[:, : len(rule.weights)] for factor, rule in pairs)]
        share = math.sqrt(len(self._outputs) / weights.shape[1])
        found = Expansion.of_terms(rules, factors, self._scales, error * share)
        found = replace(found, cores=[self._outputs @ found.cores[0], *found.cores[1:]])
        ends = zip(rules, self.runs.points.min(0), self.runs.points.max(0), strict=True)
        limits = np.array([rule.variable.scores(np.array(pair)) for rule, *pair in ends])
        return tamed(found, limits, self.left_out)

    def uncertainty(self, points: Array) -> Array:
        """The solver's guess of the squared error at these points, up to a factor."""
        if self._fit.uncertainty is None:
            return np.ones(len(points))
        return to_numpy(self._fit.uncertainty(self._polynomials(points)))

    def _polynomials(self, points: Array) -> Tensor:
        """Return the d × N × P values of the polynomials of degree 1 to P.

        The degrees that a discrete law lacks, or that its levels cannot show, are zero.
        """
        found = np.zeros((len(self._rules), len(points), self._degree))
        for rule, x, columns in zip(self._rules, points.T, found, strict=True):
            columns[:, : len(rule.weights) - 1] = rule.polynomials(x)[:, 1:]
        for k, levels in self._levels.items():
            found[k, :, len(levels) - 1 :] = 0
        return torch.from_numpy(found)


def _components(values: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal q × k basis of the outputs, and the N × k coordinates in it."""
    vectors, sizes = left_singular(values.T)
    count = min(_MOST_COMPONENTS, max(1, int((sizes > 1e-14 * sizes[0]).sum())))
    basis = vectors[:, :count] * values.any(0)[:, None]
    return basis, values @ basis


def _checked(solver: RegressionSolver, fit: object) -> PolynomialFit:
    name = f"{type(solver).__name__}.fit"
    if not isinstance(fit, PolynomialFit):
        raise TypeError(f"{name} must return a toolkit.PolynomialFit, got {type(fit).__name__}")
    if math.isnan(fit.error) or not all(factor.isfinite().all() for factor in fit.factors):
        raise ValueError(f"{name} returned factors or an error that are not finite")
    return fit
