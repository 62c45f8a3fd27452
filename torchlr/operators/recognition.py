"""Finding the Laplacian among the terms of an operator on digits.

On a fine grid, a change of the cores by one rounding error outweighs the lowest eigenvalues. So a
term counts only if it is a Laplacian in exact arithmetic, however its cores were made.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.operators.laplacian import DIRICHLET, NEUMANN, PERIODIC, Axis, train_of
from torchlr.operators.operator import Operator
from torchlr.operators.tensor_terms import Pattern, TensorTerm

LARGEST_DIGIT = 512  # An inverse has a dense core for each digit.
_LARGEST_RANK = 32  # Exact arithmetic is slow, and no one writes a Laplacian with such ranks.
_NOISE = 1e-15  # Complex weights whose phases differ by less have the same one.

Weights = dict[tuple[int, Axis], Fraction]
"""The weight of each axis, by the place of its first digit and its matrix of weight 1."""


@dataclass(frozen=True)
class Splitting:
    """An operator as `factor` · (the Kronecker sum of the `axes`) + `shift` + `rest`.

    Attributes:
        axes: they cover all digits in order. Those without a derivative have weight zero.
        factor: a number of modulus 1.
        varies: whether the Laplacian's own cores require gradients.
    """

    axes: tuple[Axis, ...]
    factor: complex
    shift: complex
    rest: Operator | None
    varies: bool


def split_off_laplacian(A: Operator) -> Splitting | None:
    """None if no term is a Laplacian, or if those that are do not add up to an elliptic one."""
    if max(A.shape) > LARGEST_DIGIT:
        return None
    weights: dict[tuple[int, Axis], complex] = defaultdict(complex)
    shift, others, varies = 0j, [], False
    for term in A._tensor_terms:
        if (parts := _recognised(term)) is None:
            others.append(term)
            continue
        for unit, (own_weights, own_shift) in zip((1, 1j), parts, strict=False):
            shift += unit * float(own_shift)
            for key, weight in own_weights.items():
                weights[key] += unit * float(weight)
                varies |= term._requires_grad()
    if not (largest := max(weights.values(), key=abs, default=0)):
        return None
    factor, axes, place = largest / abs(largest), [], 0
    for (start, axis), total in sorted(weights.items(), key=lambda item: item[0][0]):
        if start < place or abs(total - factor * abs(total)) > _NOISE * abs(total):
            return None
        axes += [*_without_derivative(A.shape[place:start]), replace(axis, weight=abs(total))]
        place = start + len(axis.digits)
    axes += _without_derivative(A.shape[place:])
    rest = Operator(A.shape, A._terms, others) if A._terms or others else None
    return Splitting(tuple(axes), _simplest(factor), _simplest(shift), rest, varies)


def _without_derivative(digits: tuple[int, ...]) -> list[Axis]:
    return [Axis(digits, (NEUMANN, NEUMANN), 0.0)] if digits else []


def _simplest(number: complex) -> complex:
    return number if number.imag else number.real


def _recognised(term: TensorTerm) -> list[tuple[Weights, Fraction]] | None:
    """The weights and the shift of the term's real part, and of any imaginary part."""
    if term.exact or term.entries._max_rank() > _LARGEST_RANK:
        return None
    parts = [_as_laplacian(_ExactTrain(term.patterns, cores)) for cores in _real_trains(term)]
    return None if None in parts else [part for part in parts if part]


def _real_trains(term: TensorTerm) -> list[list[Array]]:
    cores = [to_numpy(core) for core in term.cores]
    if not term.entries.dtype.is_complex:
        return [cores]
    blocks = [
        np.concatenate([np.dstack([c.real, c.imag]), np.dstack([-c.imag, c.real])]) for c in cores
    ]
    blocks[0] = blocks[0][:1]
    return [[*blocks[:-1], blocks[-1][:, :, [part]]] for part in (0, 1)]


class _ExactTrain:
    """A real train of matrices, as Python's integers over one denominator."""

    def __init__(self, patterns: Sequence[Pattern], cores: Sequence[Array]) -> None:
        self.digits = tuple(pattern.size for pattern in patterns)
        self._slices: list[dict[tuple[int, int], Array]] = []
        self._denominator = 1
        for pattern, core in zip(patterns, cores, strict=True):
            nonzero = core.any((0, 2))
            slices = core[:, nonzero].transpose(1, 0, 2)
            ratios = [value.as_integer_ratio() for value in slices.ravel().tolist()]
            scale = max((below for _, below in ratios), default=1)
            integers = np.array([above * (scale // below) for above, below in ratios], dtype=object)
            pairs = map(tuple, pattern.indices.numpy().T[nonzero].tolist())
            self._slices.append(dict(zip(pairs, integers.reshape(slices.shape), strict=True)))
            self._denominator *= scale

    def entry(self, row: Mapping[int, int], column: Mapping[int, int]) -> Fraction:
        """The row and the column are given by their nonzero digits."""
        product = np.ones(1, dtype=object)
        for k, slices in enumerate(self._slices):
            if (matrix := slices.get((row.get(k, 0), column.get(k, 0)))) is None:
                return Fraction()
            product = product.dot(matrix)
        return Fraction(product[0], self._denominator)

    def form(self, weights: Sequence[Indices]) -> Fraction:
        """The sum of all entries, each times an integer weight for each pair of its digits."""
        product = np.ones(1, dtype=object)
        for slices, weight in zip(self._slices, weights, strict=True):
            if not slices:
                return Fraction()
            terms = [int(weight[pair]) * product.dot(one) for pair, one in slices.items()]
            product = sum(terms[1:], terms[0])
        return Fraction(product[0], self._denominator)


def _as_laplacian(train: _ExactTrain) -> tuple[Weights, Fraction] | None:
    """Read off the only Laplacian and shift that the train can be, and test that it is."""
    weights: Weights = {}
    stop = len(train.digits)
    while stop > 0:
        if weight := -train.entry({}, {stop - 1: 1}):
            start, axis = _axis_before(train, stop, weight)
            weights[start, axis], stop = weight, start
        else:
            stop -= 1
    corner = sum(w * (1 if axis.ends[0] == NEUMANN else 2) for (_, axis), w in weights.items())
    shift = train.entry({}, {}) - corner
    return (weights, shift) if _agrees(train, weights, shift) else None


def _axis_before(train: _ExactTrain, stop: int, weight: Fraction) -> tuple[int, Axis]:
    """The axis whose last digit is the one before `stop`: it reaches as far as a carry does."""
    start, last = stop - 1, {stop - 1: train.digits[stop - 1] - 1}
    while start > 0 and train.entry(last, {start - 1: 1}) == -weight:
        start -= 1
        last[start] = train.digits[start] - 1
    digits = train.digits[start:stop]
    outer = train.entry({}, {}), train.entry(last, last)
    if math.prod(digits) == 2:  # There is no inner point to compare with.
        kinds = [
            DIRICHLET if own - other == weight else NEUMANN for own, other in (outer, outer[::-1])
        ]
    elif train.entry({}, last):
        kinds = [PERIODIC, PERIODIC]
    else:
        inner = train.entry({stop - 1: 1}, {stop - 1: 1})
        kinds = [DIRICHLET if own == inner else NEUMANN for own in outer]
    return start, Axis(digits, (kinds[0], kinds[1]))


def _agrees(train: _ExactTrain, weights: Weights, shift: Fraction) -> bool:
    """Compare both under random integer weights. If they differ, that is a nonzero polynomial in
    those, which vanishes with a probability of at most 2⁻⁶² for each digit."""
    rng = np.random.default_rng(0)
    points = [rng.integers(1, 2**62, (base, base)) for base in train.digits]
    traces = [sum(point.diagonal().tolist()) for point in points]
    expected = shift * math.prod(traces)
    for (start, axis), weight in weights.items():
        stop, unit = start + len(axis.digits), train_of([axis])
        own = _ExactTrain(unit.patterns, _real_trains(unit)[0]).form(points[start:stop])
        expected += weight * own * math.prod(traces[:start] + traces[stop:])
    return train.form(points) == expected
