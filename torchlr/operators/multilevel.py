"""The inverse of a shifted Laplacian on digits, in a form in which nothing cancels.

A Laplacian's own cores lose a factor of 4 in accuracy with each binary digit. As in Bachmayr and
Kazeev, "Stability of low-rank tensor representations and structured multilevel preconditioning for
elliptic PDEs", the remedy is a sum over levels, whose cores are written down and never multiplied
by the Laplacian's. Their BPX sum needs the digits of all modes level by level, and a QTT has them
mode by mode. So here each mode has a hierarchical basis of its own, in which its inverse is exact,
and exponential sums join the modes.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from torchlr.linalg.arrays import Array
from torchlr.linalg.exponential_sums import exponential_sum, partial_fractions
from torchlr.linalg.truncation import Truncation
from torchlr.operators import term_algebra
from torchlr.operators.laplacian import Axis
from torchlr.operators.operator import Operator
from torchlr.operators.recognition import Splitting
from torchlr.operators.resolvents import resolvent
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.operators.term_algebra import Part
from torchlr.operators.tt_matrix import TTMatrix
from torchlr.tensors.creation import from_cores
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand, exact_sum

_EPS = float(np.finfo(float).eps)
_ROUGHEST = 1e-2  # The largest error of an exponential, however small its weight.


@dataclass(frozen=True)
class ShiftedLaplacian:
    """The Kronecker sum of `axes`, plus a real `shift`."""

    axes: tuple[Axis, ...]
    shift: float

    @property
    def least(self) -> float:
        """Its least eigenvalue."""
        return self.shift + sum(axis.eigenvalue(0) for axis in self.axes)

    @property
    def singular(self) -> bool:
        """Whether constants, and only they, are mapped to zero."""
        return self.least == self.shift == 0 and all(a.weight or a.size == 1 for a in self.axes)

    @property
    def lowest(self) -> float:
        """Its least eigenvalue that is not zero."""
        return self.least or min(axis.eigenvalue(1) for axis in self.axes if axis.weight)

    @property
    def highest(self) -> float:
        """A bound of its eigenvalues."""
        return self.shift + sum(4 * axis.weight for axis in self.axes)


@dataclass(frozen=True)
class SecondKind:
    """An operator as `factor` · (L + V), where L is a `laplacian` that has an `Inverse` P, and V is
    the `rest`. Then P times the operator is a multiple of I + P V."""

    factor: complex
    laplacian: ShiftedLaplacian
    rest: Operator | None

    @classmethod
    def of(cls, splitting: Splitting) -> "SecondKind":
        """L gets the operator's own shift if nothing else is left then, and else the size of the
        lower terms on constants. So P V stays moderate under a strong potential."""
        factor, bare = splitting.factor, ShiftedLaplacian(splitting.axes, 0.0)
        shift = complex(splitting.shift / factor)
        if splitting.rest is None and not shift.imag:
            own = replace(bare, shift=shift.real)
            if own.singular or own.least > bare.least / 2:
                return cls(factor, own, None)
        identity = _identity([base for axis in bare.axes for base in axis.digits])
        typical, others = shift, []
        if splitting.rest is not None:
            others = [splitting.rest._map_values(torch.Tensor.detach) / factor]
            ones = from_cores([core for _, core in _identity_parts(identity.shape)])
            typical += complex(others[0].bilinear(ones, ones)) / ones.numel()
        moved = max(abs(typical), 0.0 if bare.least else bare.lowest)
        rest = sum(others, identity * (shift - moved if shift.imag else shift.real - moved))
        return cls(factor, replace(bare, shift=moved), rest)

    @functools.cached_property
    def noise(self) -> float:
        """The rounding error of a product with V, for a tensor of norm 1."""
        if self.rest is None:
            return 0.0
        return _EPS * float(self.rest.norm()) / math.sqrt(math.prod(self.rest.shape))

    def compact_part(self, inverse: "Inverse", truncation: Truncation) -> TensorTerm:
        """P V, rounded."""
        assert self.rest is not None
        rest = self.rest._as_one_term()
        products = [term_algebra.multiplied(term, rest) for term in inverse.terms]
        total = LazySum([Summand(1.0, _filled(product).entries) for product in products])
        exact = len(products) == 1  # Its ranks are small however tightly it is rounded.
        entries = total.round(truncation.at(truncation.rtol**3) if exact else truncation)
        return TensorTerm(entries, [_square(size) for size in entries.shape])


def plus_identity(term: TensorTerm) -> Operator:
    return _identity(term.rows) + TTMatrix._of([term])


def normal_operator(K: TensorTerm, truncation: Truncation) -> Operator:
    """(I + K)ᴴ (I + K), which stays Hermitian as it is rounded."""
    adjoint = TTMatrix._of([K]).H
    assert isinstance(adjoint, TTMatrix)
    cores = adjoint.cores
    on_rows = TTMatrix(
        [
            torch.kron(c.contiguous(), torch.eye(c.shape[1], device=c.device)[None, :, :, None])
            for c in cores
        ]
    )
    total = LazySum([Summand(1.0, K.entries), Summand(0.5, K.entries, on_rows)])
    half = TensorTerm(total.round(truncation), K.patterns)
    return plus_identity(half) + TTMatrix._of([half]).H


def inverse_of(laplacian: ShiftedLaplacian, accuracy: float) -> "Inverse":
    """The last two are kept, since a time step or a gradient needs the same one again."""
    return _kept_inverse(laplacian, 2.0 ** math.floor(math.log2(max(accuracy, _EPS))))


@functools.lru_cache(2)
def _kept_inverse(laplacian: ShiftedLaplacian, accuracy: float) -> "Inverse":
    return Inverse(laplacian, accuracy)


class Inverse:
    """The inverse of a definite `ShiftedLaplacian`, or the pseudo-inverse of a singular one.

    Attributes:
        terms: trains of matrices that add up to it. In the singular case that holds only for loads
            of mean zero, and up to a constant.
        accuracy: a bound of its error, rounding included, relative to its spectral norm. It is the
            one that was asked for, as far as float64 allows.
    """

    def __init__(self, laplacian: ShiftedLaplacian, accuracy: float) -> None:
        self._laplacian, axes = laplacian, laplacian.axes
        noise = _EPS * sum(len(axis.digits) for axis in axes)
        if sum(axis.weight > 0 for axis in axes) == 1:
            self.accuracy, self.is_best = noise, True
            self.terms = [_in_one_direction(laplacian)]
        else:
            noise *= 8  # The partial fractions of an exponential cancel.
            self.accuracy, self.is_best = max(accuracy, 2 * noise), accuracy <= 2 * noise
            self.terms = _by_exponentials(laplacian, self.accuracy - noise)

    def apply(self, f: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        if self._laplacian.singular:
            f = f - mean(f)
        operator = TTMatrix._of(self.terms)
        x = LazySum([Summand(1.0, f, operator)]).round(truncation)
        return x - mean(x) if self._laplacian.singular else x


def mean(x: LowRankTensor) -> torch.Tensor:
    return x.sum() / float(x.numel())


def _in_one_direction(laplacian: ShiftedLaplacian) -> TensorTerm:
    parts = []
    for axis in laplacian.axes:
        if axis.weight:
            cores = [core.real for core in resolvent(axis, laplacian.shift / axis.weight)]
            parts += _parts(_train(cores, 1 / axis.weight))
        else:
            parts += _identity_parts(axis.digits)
    return term_algebra.term_of(parts)


def _by_exponentials(laplacian: ShiftedLaplacian, accuracy: float) -> list[TensorTerm]:
    """Half of the error goes to the quadrature, and half to its exponentials."""
    axes, lowest = laplacian.axes, laplacian.lowest
    times, weights = exponential_sum(laplacian.highest / lowest, accuracy / 4, accuracy / 4)
    if not laplacian.singular:  # Each exponential is divided by its norm.
        weights = weights * np.exp(-times)
    terms = []
    for time, weight in zip(times.tolist(), weights.tolist(), strict=True):
        atol = min(accuracy / (2 * len(times) * len(axes) * weight), _ROUGHEST)
        modes = {axis: _exponential(axis, time / lowest, atol) for axis in set(axes)}
        term = term_algebra.term_of([part for axis in axes for part in modes[axis]])
        terms.append(term.scaled(weight / lowest))
    return terms


def _exponential(axis: Axis, time: float, atol: float) -> list[Part]:
    """exp(−time (K − λ)) to `atol` in the spectral norm, where λ is the least eigenvalue of K."""
    if not axis.weight:
        return _identity_parts(axis.digits)
    scale, least = time * axis.weight, replace(axis, weight=1.0).eigenvalue(0)
    fractions = [
        _train(resolvent(axis, shift / scale - least), weight / scale)
        for shift, weight in zip(*partial_fractions(atol / 2), strict=True)
    ]
    total = exact_sum(fractions).real
    return _parts(total._round(Truncation(atol / 2 / float(total.norm()))))


def _train(cores: Sequence[Array], factor: complex) -> LowRankTensor:
    cores = [np.asarray(factor * cores[0]), *cores[1:]]
    return from_cores([torch.from_numpy(np.ascontiguousarray(c)).flatten(1, 2) for c in cores])


def _parts(entries: LowRankTensor) -> list[Part]:
    return [(_square(core.shape[1]), core) for core in entries._to_cores(Truncation())]


@functools.lru_cache(16)
def _square(entries: int) -> Pattern:
    return Pattern.of_all(*[math.isqrt(entries)] * 2)


def _identity_parts(digits: Sequence[int]) -> list[Part]:
    ones = functools.partial(torch.ones, dtype=torch.float64, device="cpu")
    return [(Pattern.of_diagonal(base), ones(1, base, 1)) for base in digits]


def _identity(digits: Sequence[int]) -> Operator:
    return TTMatrix._of([term_algebra.term_of(_identity_parts(digits))])


def _filled(term: TensorTerm) -> TensorTerm:
    """The term with an entry for each pair of digits."""
    cores = [pattern.filled(core).flatten(1, 2) for pattern, core in term_algebra.parts_of(term)]
    return term_algebra.term_of([(_square(core.shape[1]), core) for core in cores])
