"""The quantised tensor train.

After Khoromskij, "O(d log N)-quantics approximation of N-d tensors in high-dimensional numerical
modeling". It uses only what any plugin may use, and so serves as a model for one.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Self

import torch
from torch import Tensor

import torchlr as lr
from torchlr import LowRankTensor
from torchlr.toolkit import Truncation, checks, from_cores, rounded, to_cores

# The rounding error of a mode that was expanded and mapped, in units of the machine precision.
_NOISE = 32


class QTT(LowRankTensor):
    """A train over the digits of the indices.

    Each mode is split into its prime factors, the most significant first. A smooth function on a
    mode of 2ᴸ points then takes O(L r²) numbers.

    Crosses and operators on the digits never expand a mode, nor do arithmetic, inner products,
    rounding, reshaping, entries and integer indices. A product with a matrix does, and so does a
    `KroneckerOperator`. `ranks` has those between digits too.

    Args:
        cores: those of the train, one for each digit.
        shape: that of the tensor.

    >>> x = 3 * lr.ones((2**40, 2**40), format="qtt")
    >>> x.nbytes, float(x[123_456_789, 5]), float(x.sum()) == 3 * 2**80
    (1280, 3.0, True)
    """

    _takes_complex = True

    def __init__(self, cores: Sequence[Any], shape: Sequence[int]) -> None:
        self._digits: LowRankTensor = lr.TT(cores)
        self._shape = tuple(checks.integer(f"shape[{k}]", n) for k, n in enumerate(shape))
        if self._digits.shape != _all_digits(self._shape):
            raise ValueError(
                f"cores have the sizes {self._digits.shape}, but shape {self._shape} has the "
                f"digits {_all_digits(self._shape)}"
            )

    @classmethod
    def _of(cls, digits: LowRankTensor, shape: Sequence[int]) -> Self:
        tensor = cls.__new__(cls)
        tensor._digits, tensor._shape = digits, tuple(shape)
        return tensor

    @classmethod
    def _of_modes(cls, modes: Sequence[Sequence[Tensor]]) -> Self:
        shape = [math.prod(core.shape[1] for core in cores) for cores in modes]
        return cls._of(from_cores([core for cores in modes for core in cores]), shape)

    def _modes(self) -> list[list[Tensor]]:
        """The cores of the digits, grouped by mode."""
        cores = iter(to_cores(self._digits))
        return [list(itertools.islice(cores, len(_digits(size)))) for size in self._shape]

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self._digits.ranks

    def _parts(self) -> tuple[dict[str, Tensor], Any]:
        cores = {f"core.{k}": core for k, core in enumerate(to_cores(self._digits))}
        return cores, {"shape": list(self._shape)}

    @classmethod
    def _from_parts(cls, parts: dict[str, Tensor], structure: Any) -> Self:
        cores = [parts[f"core.{k}"] for k in range(len(parts))]
        # A size from a file is not factorised before the cores have shown that it is no huge prime.
        if math.prod(structure["shape"]) != math.prod(core.shape[1] for core in cores):
            raise ValueError(f"its cores do not fit the shape {structure['shape']}")
        return cls(cores, structure["shape"])

    def _to_cores(self, truncation: Truncation) -> list[Tensor]:
        return [_expanded(cores) for cores in self._modes()]

    @classmethod
    def _from_cores(cls, cores: Sequence[Tensor], truncation: Truncation) -> Self:
        return cls._of_modes([_quantised(core) for core in cores])

    def _add(self, other: Self) -> Self:
        return self._of(self._digits + other._digits, self._shape)

    def _map_mode(self, mode: int, function: Callable[[Tensor], Tensor]) -> Self:
        modes = self._modes()
        fibres = _expanded(modes[mode]).transpose(0, 1)
        mapped = function(fibres.flatten(1)).reshape(-1, *fibres.shape[1:])
        modes[mode] = _quantised(mapped.transpose(0, 1))
        return self._of_modes(modes)

    def _dot(self, other: Self) -> Tensor:
        return self._digits.dot(other._digits)

    def _round(self, truncation: Truncation) -> Self:
        return self._of(rounded(self._digits, truncation), self._shape)

    # Without the hooks below, each call would expand the modes.

    @classmethod
    def _digits_of(cls, size: int) -> tuple[int, ...]:
        return _digits(size)

    def _with_shape(self, shape: Sequence[int], truncation: Truncation) -> Self:
        if (digits := _all_digits(shape)) == self._digits.shape and not truncation.max_rank:
            return self._of(self._digits, shape)
        options: dict[str, Any] = vars(truncation)
        return self._of(self._digits.reshape(digits, **options), shape)

    @classmethod
    def _ones_of(cls, shape: Sequence[int], like: Tensor) -> Self:
        return cls._of_modes([[like.new_ones(1, n, 1) for n in _digits(size)] for size in shape])

    @classmethod
    def _from_dense(cls, array: Tensor, truncation: Truncation) -> Self:
        options: dict[str, Any] = vars(truncation)
        return cls._of(
            lr.from_dense(array.reshape(_all_digits(array.shape)), **options), array.shape
        )

    @classmethod
    def _random(
        cls, shape: Sequence[int], rank: int, generator: torch.Generator, like: Tensor
    ) -> Self:
        digits = lr.randn(_all_digits(shape), rank, seed=generator.initial_seed(), dtype=like.dtype)
        return cls._of(digits.to(like), shape)

    def _scaled(self, function: Callable[[Tensor], Tensor]) -> Self:
        first, *others = to_cores(self._digits)
        return self._of(from_cores([function(first), *others]), self._shape)

    def _norm(self) -> Tensor:
        return self._digits.norm()

    def _hadamard(self, other: Self) -> Self:
        return self._of(self._digits * other._digits, self._shape)

    def _round_product(self, other: Self, truncation: Truncation) -> Self:
        options: dict[str, Any] = vars(truncation)
        return self._of(lr.multiply(self._digits, other._digits, **options), self._shape)

    def _outer(self, other: Self) -> Self:
        return self._of_modes([*self._modes(), *other._modes()])

    def _to_dense(self) -> Tensor:
        return self._digits.to_dense().reshape(self._shape)

    def _entries(self, indices: Tensor) -> Tensor:
        pairs = zip(indices.T, self._shape, strict=True)
        columns = [digit for column, size in pairs for digit in _spelled(column, size)]
        return self._digits.entries(torch.stack(columns, dim=1))

    def _slice_at(self, mode: int, index: int) -> Self:
        modes = self._modes()
        pairs = zip(modes[mode], _spelled(index, self._shape[mode]), strict=True)
        modes[mode] = [_expanded([core[:, digit, None] for core, digit in pairs])]
        return self._of_modes(modes)

    def _squeeze(self, modes: Sequence[int]) -> Self:
        key = [
            0 if k in modes else slice(None) for k, n in enumerate(self._shape) for _ in _digits(n)
        ]
        left = self._digits[tuple(key)]
        assert isinstance(left, LowRankTensor)
        return self._of(left, [size for k, size in enumerate(self._shape) if k not in modes])


@cache
def _digits(size: int) -> tuple[int, ...]:
    """The prime factors of `size` in ascending order, or (1,) if it is 1."""
    found, factor = [], 2
    while factor * factor <= size:
        if size % factor:
            factor += 1
        else:
            found.append(factor)
            size //= factor
    return (*found, size)


def _all_digits(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(digit for size in shape for digit in _digits(size))


def _spelled(index: Any, size: int) -> list[Any]:
    """The digits of an index, or of a vector of them."""
    found = []
    for base in reversed(_digits(size)):
        found.append(index % base)
        index = index // base
    return found[::-1]


def _expanded(cores: Sequence[Tensor]) -> Tensor:
    """The r × n × r' core of a mode."""
    sizes = (len(cores[0]), *(core.shape[1] for core in cores), cores[-1].shape[2])
    remedy = "this call expands a mode, unlike arithmetic, rounding, inner products and entries"
    checks.allocation("a mode of a quantised train", sizes, cores[0].dtype, remedy)
    found = cores[0]
    for core in cores[1:]:
        found = (found @ core.flatten(1)).reshape(len(found), -1, core.shape[2])
    return found


def _quantised(core: Tensor) -> list[Tensor]:
    """Split a mode's core into one core for each digit, up to rounding errors.

    The core is equilibrated along both rank indices first, so that small fibres stay accurate.
    """
    digits = _digits(core.shape[1])
    if len(digits) == 1:
        return [core]
    has_tangent = torch.autograd.forward_ad.unpack_dual(core).tangent is not None
    if has_tangent or (core.requires_grad and torch.is_grad_enabled()):
        return _split_exactly(core, digits)
    rows = core.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(core.dtype).tiny)
    columns = (core / rows).abs().amax((0, 1)).clamp(min=torch.finfo(core.dtype).tiny)
    even = (core / rows / columns).reshape(len(core), *digits, -1)
    first, *found, last = to_cores(lr.from_dense(even, rtol=_NOISE * torch.finfo(core.dtype).eps))
    found[0] = rows * torch.tensordot(first[0], found[0], dims=1)
    found[-1] = found[-1] @ last[:, :, 0] * columns
    return found


def _split_exactly(core: Tensor, digits: Sequence[int]) -> list[Tensor]:
    """Split a core without truncation, which would lose the gradient of what it cuts.

    The middle digit's core holds all entries, and the others are reshaped identities.
    """
    middle, left, right = len(digits) // 2, len(core), core.shape[2]
    before, after = [], []
    for base in digits[:middle]:
        before.append(torch.eye(left * base, device="cpu").to(core).reshape(left, base, -1))
        left *= base
    for base in reversed(digits[middle + 1 :]):
        after.append(torch.eye(base * right, device="cpu").to(core).reshape(-1, base, right))
        right *= base
    return [*before, core.reshape(left, digits[middle], right), *reversed(after)]
