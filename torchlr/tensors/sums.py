"""Sums of tensors that are rounded without being formed."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Generic, TypeVar

import torch
from torch import Tensor

from torchlr.linalg.factors import Factor
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.tensors.maps import LinearMap

if TYPE_CHECKING:
    from torchlr.tensors.interface import LowRankTensor

T = TypeVar("T", bound="LowRankTensor")

_RANK_BETWEEN_ROUNDINGS = 16


def exact_sum(tensors: Iterable[T]) -> T:
    return functools.reduce(lambda a, b: a._add(b), tensors)


def stacked(tensors: Sequence[T], mode: int) -> T:
    """Tensors of one format and tree one after another along a mode, as a sum of padded ones."""
    padded = []
    before, after = 0, sum(x.shape[mode] for x in tensors)
    for x in tensors:
        after -= x.shape[mode]
        pad = functools.partial(torch.nn.functional.pad, pad=(0, 0, before, after))
        padded.append(x._map_mode(mode, pad))
        before += x.shape[mode]
    return exact_sum(padded)


def is_complex(scalar: Tensor | complex) -> bool:
    return scalar.is_complex() if isinstance(scalar, Tensor) else isinstance(scalar, complex)


@dataclass(frozen=True)
class Summand(Generic[T]):
    """The term `coefficient * (operator @ tensor)` of a `LazySum`.

    Attributes:
        coefficient: a number.
        tensor: a `LowRankTensor`.
        operator: an `Operator`, or None for the identity.
    """

    coefficient: Tensor | complex
    tensor: T
    operator: LinearMap | None = None


@dataclass(frozen=True)
class LazySum(Generic[T]):
    """A sum that is formed only as it is rounded.

    Attributes:
        summands: its terms, each a `Summand`.
        outer: maps modes to matrices that multiply the sum. A preconditioner goes here, so that the
            tolerance applies to the preconditioned sum.
    """

    summands: Sequence[Summand[T]]
    outer: Mapping[int, Factor] = field(default_factory=dict)

    def round(self, truncation: Truncation) -> T:
        """Form the sum.

        Args:
            truncation: the tolerance, the cap on the ranks and the seed.

        Returns:
            A tensor within `truncation.rtol` of the sum, relative to the sum's own norm.
        """
        total = self._in_one_dtype()
        return total.summands[0].tensor._round_sum(total, truncation)

    def _in_one_dtype(self) -> "LazySum[T]":
        """The sum of complex tensors, if anything in it is complex."""
        if not any(factor.is_complex for factor in self.outer.values()) and not any(
            s.tensor.dtype.is_complex
            or is_complex(s.coefficient)
            or (s.operator and s.operator.is_complex)
            for s in self.summands
        ):
            return self
        summands = [replace(s, tensor=s.tensor._widened(True)) for s in self.summands]
        return LazySum(summands, self.outer)

    def _coefficients(self) -> Tensor:
        like = self.summands[0].tensor._any_part()
        values = [
            torch.as_tensor(s.coefficient, dtype=like.dtype, device=like.device)
            for s in self.summands
        ]
        return torch.stack([value.to(like.device) for value in values])

    def _requires_grad(self) -> bool:
        return (
            self._coefficients().requires_grad
            or any(s.tensor._requires_grad() for s in self.summands)
            or any(s.operator._requires_grad() for s in self.summands if s.operator)
        )

    def _terms(self) -> Iterator[T]:
        """Tensors that add up to the sum."""
        for summand in self.summands:
            scaled = summand.tensor * summand.coefficient
            for image in summand.operator._images(scaled) if summand.operator else [scaled]:
                yield image._map(self.outer)

    def _accumulate(self, truncation: Truncation) -> T:
        """Round the sum by adding and rounding in turn, which needs only the primitives.

        A partial sum may be far larger than the total. Then its rounding error is too, which
        shows at the end, and the sum is done again with tighter partial roundings.
        """
        allowed = truncation.rtol / 8
        count = sum(len(s.operator._terms) + 1 if s.operator else 1 for s in self.summands)
        partial = allowed / count
        while True:
            total, rounded_norms = self._partial_sums(Truncation(partial, seed=truncation.seed))
            enough = allowed * float(total.detach().norm())
            if partial * rounded_norms <= enough or partial <= roundoff(total.dtype):
                return total._round(truncation.at(truncation.rtol - 2 * allowed))
            partial = enough / rounded_norms / 2

    def _partial_sums(self, partial: Truncation) -> tuple[T, float]:
        terms = self._terms()
        total = next(terms)
        rank = total._max_rank()
        rounded_norms = 0.0
        for term in terms:
            if total._max_rank() > max(2 * rank, _RANK_BETWEEN_ROUNDINGS):
                total = total._round(partial)
                rank = total._max_rank()
                rounded_norms += float(total.detach().norm())
            total = total._add(term)
        return total, rounded_norms
