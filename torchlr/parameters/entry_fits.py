"""Cheap functions of the parameters that stand for some entries of an assembled matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchlr.linalg.arrays import Array, Indices

Mask = NDArray[np.bool_]

_PATIENCE = 8  # A polynomial stops growing once so many more terms have not improved it.
_MOST_TERMS = 160  # The cost of the search grows as the cube of this.
_EXACT = 1e-13
_REACH = 3.0  # A logarithm is extrapolated by at most this many times the range that was seen.


@dataclass(frozen=True, eq=False)
class _Polynomial:
    """Polynomials in the parameters, of which those marked `logarithmic` count by their logarithm.

    Each monomial is an earlier one, its `parent`, times the variable `factor`.
    """

    logarithmic: Mask
    means: Array
    scales: Array
    parents: list[int]
    factors: list[int]
    coefficients: Array

    def __call__(self, points: Array) -> Array:
        variables = ((_variables(points, self.logarithmic) - self.means) / self.scales).T.copy()
        monomials = np.ones((len(self.coefficients), len(points)))
        for k in range(1, len(monomials)):
            monomials[k] = monomials[self.parents[k]] * variables[self.factors[k]]
        return monomials.T @ self.coefficients


class _Part(NamedTuple):
    """A fit to the entries `columns`, or with `signs` to the logarithms of their sizes."""

    columns: Indices
    polynomial: _Polynomial
    signs: Array | None
    limits: tuple[Array, Array]


class EntryFits:
    """Fits the N × q `values` at N × d `points`, to `rtol` if they allow it.

    A coefficient is often a polynomial or the exponential of one, in the parameters or in the
    logarithms of the `positive` ones. Each entry takes whichever of the four best predicts the
    values that are left out.

    Attributes:
        errors: the relative error of each entry at those.
    """

    def __init__(self, points: Array, values: Array, positive: Mask, rtol: float) -> None:
        self._count, signs = values.shape[1], np.sign(values[0])
        fits, errors = list[_Part](), list[Array]()
        one_sign = np.flatnonzero((values * signs > 0).all(0))
        for logarithmic in [np.zeros_like(positive), positive][: 1 + int(positive.any())]:
            for columns, own in [(np.arange(self._count), None), (one_sign, signs)]:
                if not len(columns) or (errors and np.min(errors, 0).max() <= _EXACT):
                    continue
                given = values[:, columns]
                sizes = np.sqrt(np.square(given).mean(0)).clip(1e-300)
                targets = given / sizes if own is None else np.log(np.abs(given))
                polynomial, missed = _selected(points, logarithmic, targets, rtol)
                if own is None:
                    polynomial.coefficients[:] *= sizes
                    # An entry of one sign has to be accurate where it is small, too.
                    relative = np.isin(columns, one_sign)
                    missed[:, relative] /= targets[:, relative]
                errors.append(np.full(self._count, np.inf))
                errors[-1][columns] = np.sqrt(np.square(missed).mean(0))
                reach = _REACH * np.ptp(targets, axis=0)
                limits = targets.min(0) - reach, targets.max(0) + reach
                fits.append(
                    _Part(columns, polynomial, own if own is None else own[columns], limits)
                )
        best, self.errors = np.argmin(errors, 0), np.min(errors, 0)
        self._parts = [(part, best[part.columns] == k) for k, part in enumerate(fits) if k in best]

    def __call__(self, points: Array) -> Array:
        found = np.empty((len(points), self._count))
        for (columns, polynomial, signs, limits), chosen in self._parts:
            values = polynomial(points)
            values = values if signs is None else signs * np.exp(values.clip(*limits))
            found[:, columns[chosen]] = values[:, chosen]
        return found


def _variables(points: Array, logarithmic: Mask) -> Array:
    return np.asarray(np.log(points.clip(1e-300), where=logarithmic, out=points.copy()))


def _selected(
    points: Array, logarithmic: Mask, targets: Array, rtol: float
) -> tuple[_Polynomial, Array]:
    """Add the monomial that explains most, for as long as the errors at left-out points fall.
    Also return those errors."""
    variables = _variables(points, logarithmic)
    means, scales = variables.mean(0), variables.std(0)
    scales = np.where(scales > _EXACT * np.abs(means), scales, np.inf)
    variables = (variables - means) / scales
    count, size = points.shape
    monomials, parents, factors, degrees = [np.ones(count)], [0], [0], [(0,) * size]
    basis = np.full((count, 1), count**-0.5)
    residuals = targets - targets.mean(0)
    known, sources = set(degrees), list[tuple[int, int, tuple[int, ...]]]()
    candidates, lengths = np.zeros((count, 0)), np.zeros(0)
    best, least, missed = 1, np.inf, residuals
    while True:
        left_out = residuals / (1 - np.square(basis).sum(1, keepdims=True)).clip(1e-9)
        each = np.sqrt(np.square(left_out).mean(0)).clip(rtol)
        if (error := float(np.log(each / rtol).mean())) < least:
            best, least, missed = len(monomials), error, left_out
        if least <= 0 or len(monomials) >= min(best + _PATIENCE, 0.75 * count, _MOST_TERMS):
            break
        last = degrees[-1]
        raised = [(k, (*last[:k], last[k] + 1, *last[k + 1 :])) for k in range(size)]
        raised = [(k, degree) for k, degree in raised if degree not in known]
        known.update(degree for _, degree in raised)
        sources += [(len(monomials) - 1, k, degree) for k, degree in raised]
        added = monomials[-1][:, None] * variables[:, [k for k, _ in raised]]
        lengths = np.append(lengths, np.square(added).sum(0))
        candidates = np.hstack([candidates, added - basis @ (basis.T @ added)])
        squares = np.square(candidates).sum(0)
        # Each entry counts alike, so that those which fit badly do not decide for the others.
        shares = residuals / np.linalg.norm(residuals, axis=0).clip(rtol * count**0.5)
        gains = np.square(shares[:, :: 1 + shares.shape[1] // 64].T @ candidates).sum(0)
        gains /= squares.clip(1e-300)
        gains[squares <= 1e-12 * lengths] = 0
        if not gains.any():
            break
        parent, factor, degree = sources[chosen := int(gains.argmax())]
        monomials.append(monomials[parent] * variables[:, factor])
        parents.append(parent)
        factors.append(factor)
        degrees.append(degree)
        unit = candidates[:, [chosen]] / np.sqrt(squares[chosen])
        basis = np.hstack([basis, unit])
        residuals = residuals - unit @ (unit.T @ residuals)
        candidates -= unit @ (unit.T @ candidates)
    coefficients = np.linalg.lstsq(np.array(monomials[:best]).T, targets)[0].astype(float)
    return _Polynomial(logarithmic, means, scales, parents, factors, coefficients), missed
