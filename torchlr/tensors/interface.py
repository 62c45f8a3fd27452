"""The interface that every format implements and every solver uses."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg import arrays
from torchlr.linalg.factors import Diagonal, Factor, as_matrix
from torchlr.linalg.modes import varies
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.truncation import CONVERTING, ROUNDING, Truncation
from torchlr.registry import FORMATS
from torchlr.tensors import indexing
from torchlr.tensors.maps import LinearMap
from torchlr.tensors.sums import LazySum, exact_sum


class LowRankTensor(ABC):
    """An immutable real tensor, stored in far fewer numbers than it has entries.

    `+`, `-` and the elementwise `*` are exact, so ranks grow; `round`, `combine` and `multiply`
    bring them down. Operands of different formats give the left one's format.

    A format implements `shape`, `ranks` and the eight primitives below. The public methods check
    their arguments and then call hooks, whose names start with an underscore: a hook may trust
    that its operands have one format, shape, dtype and device.

    >>> x = lr.from_dense([[1.0, 2.0], [2.0, 4.0]])
    >>> x.ranks, (x + x).ranks, (x + x).round().ranks
    ((1,), (2,), (1,))
    """

    # Makes `numpy_scalar * x` call our operators instead of treating x as an array.
    __array_ufunc__ = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""

    @property
    @abstractmethod
    def ranks(self) -> tuple[int, ...]:
        """One rank for each edge of the format's network."""

    # The primitives.

    @abstractmethod
    def _parts(self) -> tuple[dict[str, Tensor], Any]:
        """The stored arrays by name, and whatever else defines the tensor, as plain JSON data."""

    @classmethod
    @abstractmethod
    def _from_parts(cls, parts: dict[str, Tensor], structure: Any) -> Self:
        """The inverse of `_parts`. The parts may come from a file, so check them."""

    @abstractmethod
    def _to_cores(self, truncation: Truncation) -> list[Tensor]:
        """The tensor as TT cores. `truncation` may be spent on keeping their ranks low."""

    @classmethod
    @abstractmethod
    def _from_cores(cls, cores: Sequence[Tensor], truncation: Truncation) -> Self:
        """The inverse of `_to_cores`."""

    @abstractmethod
    def _add(self, other: Self) -> Self:
        """The exact sum."""

    @abstractmethod
    def _map_mode(self, mode: int, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply a linear function from n × k to m × k matrices to the fibres of one mode."""

    @abstractmethod
    def _dot(self, other: Self) -> Tensor:
        """The inner product."""

    @abstractmethod
    def _round(self, truncation: Truncation) -> Self:
        """A tensor of low ranks within `truncation.rtol`, relative, of this one."""

    # Hooks with a default. Only those that docs/plugins.md names are promised to plugins.

    @classmethod
    def _from_dense(cls, array: Tensor, truncation: Truncation) -> Self:
        half = Truncation(truncation.rtol / 2)
        train = _train_class()._from_dense(array, half)
        return cls._from_train(train)._round(truncation.at(half.rtol))

    @classmethod
    def _from_factors(cls, factors: Sequence[Tensor]) -> Self:
        return cls._from_train(_train_class()._from_factors(factors))

    @classmethod
    def _random(
        cls, shape: Sequence[int], rank: int, generator: torch.Generator, like: Tensor
    ) -> Self:
        train = _train_class()._random(shape, rank, generator, like)
        return cls._from_train(train)._round(Truncation(max_rank=rank))

    @classmethod
    def _ones_of(cls, shape: Sequence[int], like: Tensor) -> Self:
        """The tensor of ones, in the dtype and on the device of `like`."""
        arrays.check_allocation("a mode of shape", [max(shape)], like.dtype, 'use format="qtt"')
        return cls._from_factors([like.new_ones(size, 1) for size in shape])

    def _factors_like(self, factors: Sequence[Tensor]) -> Self:
        """As `_from_factors`, in a form that can be added to this tensor."""
        return self._adopt(self._from_factors(factors))

    def _adopt(self, other: "LowRankTensor") -> Self:
        """`other`, exactly, in a form that hooks can take together with this tensor."""
        return other if type(other) is type(self) else self._from_train(other)

    def _scaled(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Scale the tensor by `function`, which multiplies any array by one number.

        It is applied to the smallest mode, which is the cheapest.
        """
        return self._map_mode(self.shape.index(min(self.shape)), function)

    def _hadamard(self, other: Self) -> Self:
        return self._from_train(self._train()._hadamard(other._train()))

    def _squeeze(self, modes: Sequence[int]) -> Self:
        """Remove some, but not all, of the modes. They have size 1."""
        return self._from_train(self._train()._squeeze(modes))

    def _slice_at(self, mode: int, index: int) -> Self:
        """The slice at one index of a mode. The mode is kept, with size 1."""
        return self._map_mode(mode, indexing.selector(torch.tensor([index], device="cpu")))

    def _converted_like(self, other: "LowRankTensor", truncation: Truncation) -> Self:
        """`other`, rounded, in the format, the tree and the blocks of this tensor."""
        return self._adopt(other._round(Truncation(CONVERTING * truncation.rtol)))._round(
            truncation
        )

    def _on_tree(self) -> Formed | None:
        """The tree and its arrays, if the format is a tree network."""
        return None

    def _renumbered(self, modes: Sequence[int]) -> "LowRankTensor":
        """`_permute` without a truncation, which costs a tree nothing."""
        return self._permute(modes, Truncation())

    def _permute(self, modes: Sequence[int], truncation: Truncation) -> Self:
        train = self._train()._permute(modes, Truncation(CONVERTING * truncation.rtol))
        return self._converted(train, truncation.at(ROUNDING * truncation.rtol))

    def _tensordot(
        self, other: Self, modes: Sequence[int], others: Sequence[int], truncation: Truncation
    ) -> Self:
        """The rounded contraction. The operands differ in shape, and some mode is left."""
        share = Truncation(CONVERTING * truncation.rtol)
        train = self._train()._tensordot(other._train(), modes, others, share)
        return self._converted(train, truncation.at(ROUNDING * truncation.rtol))

    def _outer(self, other: Self) -> Self:
        """The exact outer product. The operands differ in shape."""
        return self._from_train(self._train()._outer(other._train()))

    def _entries(self, indices: Tensor) -> Tensor:
        return self._train()._entries(indices)

    def _fibres(self, indices: Tensor) -> Tensor:
        """Row s is the fibre along mode 0 at the indices `indices[s]` of the other modes."""
        return self._train()._fibres(indices)

    def _to_dense(self) -> Tensor:
        return self._train()._to_dense()

    def _variance(self, weights: Sequence[Tensor]) -> Tensor:
        """The variance over the last modes, under one vector of probabilities for each."""
        return self._train()._variance(weights)

    def _norm(self) -> Tensor:
        return self._train()._norm()

    def _round_sum(self, total: LazySum[Self], truncation: Truncation) -> Self:
        """Round a sum whose first summand holds this tensor."""
        return total._accumulate(truncation)

    def _round_product(self, other: Self, truncation: Truncation) -> Self:
        return self._hadamard(other)._round(truncation)

    def _apply(self, operator: LinearMap) -> Self:
        """The exact product of an operator with this tensor."""
        product: Self = exact_sum(operator._images(self))
        return product

    def _bilinear(self, operator: LinearMap, other: Self) -> Tensor:
        """⟨self, operator @ other⟩."""
        return torch.stack([self._dot(image) for image in operator._images(other)]).sum()

    def _trace(self, truncation: Truncation) -> Any:
        """The `Trace` that finds a loss's gradient by this tensor: see formats/trees/tracing.py."""
        return FORMATS.get("ht-linear")._from_train(self)._trace(truncation)

    # The public methods.

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def dtype(self) -> torch.dtype:
        """float64 or float32."""
        return self._any_part().dtype

    @property
    def device(self) -> torch.device:
        """Where the stored arrays are."""
        return self._any_part().device

    @property
    def nbytes(self) -> int:
        """The memory that the stored arrays take."""
        return sum(part.numel() * part.element_size() for part in self._parts()[0].values())

    def numel(self) -> int:
        """Count the entries.

        Returns:
            A Python integer, which is exact at any size.
        """
        return math.prod(self.shape)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Change the dtype or the device.

        Args:
            *args, **kwargs: those of `torch.Tensor.to`.

        Returns:
            A tensor of the same format.

        Raises:
            TypeError: if the dtype is neither float32 nor float64.
        """
        target = self._any_part().new_empty(0).to(*args, **kwargs)
        if (arrays.check_dtype(target.dtype), target.device) == (self.dtype, self.device):
            return self
        return self._map_parts(lambda part: part.to(target))

    def detach(self) -> Self:
        """Cut the tensor from the graph of gradients.

        Returns:
            A tensor of the same entries.
        """
        return self._map_parts(Tensor.detach) if self._requires_grad() else self

    def to_dense(self) -> Tensor:
        """Compute all entries.

        Returns:
            A torch array of the tensor's shape.

        Raises:
            MemoryError: if it would take more than 4 GiB.
        """
        remedy = "take entries or slices, or contract some modes first"
        arrays.check_allocation("the dense array", self.shape, self.dtype, remedy)
        return self._to_dense()

    def convert(
        self, format: str, *, rtol: float = 1e-12, max_rank: int | None = None, seed: int = 0
    ) -> "LowRankTensor":
        """Change the format, without forming a dense array.

        Args:
            format: the name of the result's format.
            rtol: the error that is allowed, relative to the Frobenius norm of the result.
            max_rank: a cap on the ranks, which wins over the tolerance.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            The tensor in that format.

        Raises:
            ValueError: if the format is unknown.
        """
        truncation = Truncation(rtol, max_rank, seed)
        cls: type[LowRankTensor] = FORMATS.get(format)
        return cls._converted(self, truncation)

    def round(
        self,
        *,
        rtol: float = 1e-8,
        max_rank: int | None = None,
        weights: Mapping[int, Any] | None = None,
        seed: int = 0,
    ) -> Self:
        """Lower the ranks as far as a tolerance allows.

        The gradient is that of the projection onto the tensors of the new ranks. It is exact if
        nothing was discarded.

        Args:
            rtol: the error that is allowed, relative to the Frobenius norm of the result.
            max_rank: a cap on the ranks, which wins over the tolerance.
            weights: maps modes to positive vectors w, and makes the norm √(Σ w x²).
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A tensor y of the same format with ‖y − x‖ ≤ rtol ‖x‖, unless `max_rank` forbids it.
        """
        truncation = Truncation(rtol, max_rank, seed)
        # Equal weights change nothing, and a map of a mode may raise a format's ranks.
        vectors = {mode: w for mode, w in self._weights(weights).items() if (w != w[0]).any()}
        scaled = self._map({mode: Diagonal(w.sqrt()) for mode, w in vectors.items()})
        return scaled._round(truncation)._map({m: Diagonal(w.rsqrt()) for m, w in vectors.items()})

    def dot(self, other: "LowRankTensor") -> Tensor:
        """Compute the inner product.

        Args:
            other: a tensor of the same shape, in any format.

        Returns:
            The sum of the elementwise product, as a torch scalar.

        Raises:
            ValueError: if the shapes differ.
        """
        left, right = align([self, other])
        return left._dot(right)

    def norm(self) -> Tensor:
        """Compute the Frobenius norm.

        Returns:
            A torch scalar, which is accurate also for a small difference of large tensors.
        """
        return self._norm()

    def sum(self) -> Tensor:
        """Add up all entries.

        Returns:
            A torch scalar.
        """
        return self._dot(self._ones())

    def mode_product(self, matrix: Any, mode: int) -> Self:
        """Multiply each fibre along one mode by a matrix.

        Args:
            matrix: m × n, dense or sparse, or a vector for a diagonal matrix.
            mode: a mode of size n.

        Returns:
            The exact product, in which that mode has size m.

        Raises:
            ValueError: if the matrix does not fit the mode.
        """
        mode = checks.mode("mode", mode, self.ndim)
        factor = as_matrix("matrix", matrix)
        if factor.shape[1] != self.shape[mode]:
            raise ValueError(
                f"matrix has shape {factor.shape}, but mode {mode} has size {self.shape[mode]}"
                + checks.transposed(factor.shape, 1, self.shape[mode])
            )
        return self._map({mode: factor})

    def contract(self, vectors: Mapping[int, Any]) -> Self | Tensor:
        """Sum over some modes, with a vector of weights for each.

        Args:
            vectors: maps modes to vectors of their sizes.

        Returns:
            A tensor of the other modes, or a torch scalar if none is left.
        """
        rows = {m: v[None].__matmul__ for m, v in self._vectors("vectors", vectors).items()}
        return self._reduce(rows, dropped=sorted(rows))

    def permute(
        self,
        modes: Sequence[int],
        *,
        rtol: float = 1e-12,
        max_rank: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Reorder the modes.

        Args:
            modes: mode k of the result is mode `modes[k]` of this tensor.
            rtol: the error that is allowed, relative to the Frobenius norm of the result.
            max_rank: a cap on the ranks, which wins over the tolerance.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A tensor of the same format. TT ranks depend on the order of the modes, and can grow
            much. HT and Tucker ranks do not.
        """
        truncation = Truncation(rtol, max_rank, seed)
        order = checks.modes("modes", modes, self.ndim)
        if len(order) != self.ndim:
            raise ValueError(f"modes must list all {self.ndim} modes, got {order}")
        return self._permute(order, truncation)

    def entries(self, indices: Any) -> Tensor:
        """Read many entries at once.

        Args:
            indices: an N × d array of integers.

        Returns:
            A torch vector of the N entries.

        Raises:
            IndexError: if an index is out of range.
        """
        return self._entries(arrays.as_indices("indices", indices, self.shape).to(self.device))

    def __getitem__(self, key: Any) -> Self | Tensor:
        """Index by integers, slices, `...` and one list of indices, as in numpy."""
        chosen, dropped = indexing.parse(key, self.shape)
        x = self
        for mode in dropped:
            x = x._slice_at(mode, int(chosen.pop(mode))) if mode in chosen else x
        return x._reduce({mode: indexing.selector(rows) for mode, rows in chosen.items()}, dropped)

    def __add__(self, other: Any) -> Self:
        if isinstance(other, LowRankTensor):
            left, right = align([self, other])
            return left._add(right)  # type: ignore[return-value]
        return self._add(self._ones() * other)

    def __mul__(self, other: Any) -> Self:
        if isinstance(other, LowRankTensor):
            left, right = align([self, other])
            return left._hadamard(right)  # type: ignore[return-value]
        scalar = as_scalar("the other operand", other)
        return self._scaled(lambda fibres: fibres * scalar)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Self:
        return self * -1.0

    def __sub__(self, other: Any) -> Self:
        if not isinstance(other, LowRankTensor):
            other = as_scalar("the other operand", other)
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __truediv__(self, other: Any) -> Self:
        scalar = as_scalar("the divisor", other)
        if scalar == 0:
            raise ZeroDivisionError("division of a tensor by zero")
        return self._scaled(lambda fibres: fibres / scalar)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("a low-rank tensor is not an array; call to_dense() if it is small")

    def __repr__(self) -> str:
        shape, ranks = _abbreviate(self.shape), _abbreviate(self.ranks)
        return f"{type(self).__name__}(shape={shape}, ranks={ranks}, dtype={self.dtype})"

    # Shared by the methods above and by the rest of the package.

    def _max_rank(self) -> int:
        return max(self.ranks, default=1)

    def _any_part(self) -> Tensor:
        return next(iter(self._parts()[0].values()))

    def _requires_grad(self) -> bool:
        return any(map(varies, self._parts()[0].values()))

    def _map_parts(self, function: Callable[[Tensor], Tensor]) -> Self:
        parts, structure = self._parts()
        return self._from_parts({name: function(part) for name, part in parts.items()}, structure)

    def _map(self, factors: Mapping[int, Factor]) -> Self:
        result = self
        for mode, factor in factors.items():
            result = result._map_mode(mode, factor.__matmul__)
        return result

    def _scale_rows(self, scales: Tensor) -> Self:
        """The tensor with each slice of mode 0 multiplied by its entry of `scales`."""
        return self._map({0: Diagonal(scales)})

    def _ones(self) -> Self:
        return self._adopt(self._ones_of(self.shape, self._any_part()))

    def _train(self) -> "LowRankTensor":
        return _train_class()._from_train(self)

    @classmethod
    def _from_train(cls, other: "LowRankTensor") -> Self:
        return cls._from_cores(other._to_cores(Truncation()), Truncation())

    @classmethod
    def _converted(cls, other: "LowRankTensor", truncation: Truncation) -> Self:
        if type(other) is cls:
            return other._round(truncation)
        third = Truncation(truncation.rtol / 3, seed=truncation.seed)
        return cls._from_cores(other._to_cores(third), third)._round(truncation.at(third.rtol))

    def _vectors(self, name: str, vectors: Mapping[int, Any]) -> dict[int, Tensor]:
        return {
            mode: arrays.as_vector(f"{name}[{mode}]", vector, self.shape[mode]).to(self._any_part())
            for mode, vector in by_mode(name, vectors, self.ndim).items()
        }

    def _weights(self, weights: Mapping[int, Any] | None) -> dict[int, Tensor]:
        vectors = self._vectors("weights", {} if weights is None else weights)
        for mode, vector in vectors.items():
            if not (vector > 0).all():
                raise ValueError(f"weights[{mode}] must be positive, got {vector.min():g}")
        return vectors

    def _reduce(
        self, functions: Mapping[int, Callable[[Tensor], Tensor]], dropped: Sequence[int]
    ) -> Self | Tensor:
        result = self
        for mode, function in functions.items():
            result = result._map_mode(mode, function)
        if len(dropped) == self.ndim:
            return result.sum()
        return result._squeeze(dropped) if dropped else result


def _train_class() -> type[LowRankTensor]:
    return FORMATS.get("tt")


def _abbreviate(sizes: tuple[int, ...]) -> str:
    if len(sizes) <= 24:
        return str(sizes)
    return f"({', '.join(map(str, sizes[:6]))}, ... {len(sizes)} in all, at most {max(sizes)})"


def by_mode(name: str, mapping: Mapping[int, Any], order: int) -> dict[int, Any]:
    """Check the keys of a dictionary from modes to arrays, and sort them."""
    if not isinstance(mapping, Mapping):
        raise TypeError(f"{name} must map modes to arrays, got {type(mapping).__name__}")
    result = {checks.mode(f"a mode in {name}", key, order): mapping[key] for key in mapping}
    if len(result) < len(mapping):
        raise ValueError(f"{name} names one mode twice: {list(mapping)}")
    return dict(sorted(result.items()))


def as_scalar(name: str, value: Any) -> Tensor | float:
    """A finite real number, kept as a tensor only if it is one."""
    if isinstance(value, numbers.Real):
        value = float(value)
    elif isinstance(value, LowRankTensor):
        raise TypeError(f"{name} must be a number, got a tensor")
    scalar = arrays.as_real(name, value)
    if scalar.ndim:
        raise TypeError(
            f"{name} must be a number, got an array of shape {tuple(scalar.shape)}; "
            "from_dense makes a low-rank tensor of it"
        )
    return scalar if isinstance(value, Tensor) else float(scalar)


def check_tensor(name: str, value: object, shape: Sequence[int] | None = None) -> LowRankTensor:
    """Check a low-rank tensor.

    Args:
        name: that of the argument, for errors.
        value: what the caller gave.
        shape: the shape that it must have, or None.

    Returns:
        The tensor.

    Raises:
        TypeError, ValueError: if it is no `LowRankTensor`, or has another shape.
    """
    if not isinstance(value, LowRankTensor):
        held = isinstance(getattr(value, "x", None), LowRankTensor)
        remedy = (
            "pass its .x"
            if held
            else "make one with from_dense or from_factors, or with grid.constant"
        )
        raise TypeError(f"{name} must be a low-rank tensor, got {type(value).__name__}; {remedy}")
    if shape is not None and value.shape != tuple(shape):
        swapped = sorted(value.shape) == sorted(shape)
        hint = "; its modes are in another order, which permute changes" if swapped else ""
        raise ValueError(
            f"{name} has shape {value.shape}, but shape {tuple(shape)} is needed{hint}"
        )
    return value


def align(tensors: Sequence[Any], names: Sequence[str] = ()) -> list[LowRankTensor]:
    """The tensors in the first one's format and in their common dtype, or an error."""
    names = names or ("the left operand", "the right operand")
    first = check_tensor(names[0], tensors[0])
    for name, tensor in zip(names, tensors, strict=True):
        if check_tensor(name, tensor, first.shape).device != first.device:
            raise ValueError(f"{name} is on {tensor.device}, but {names[0]} is on {first.device}")
    dtype = arrays.common_dtype(tensor.dtype for tensor in tensors)
    return [
        first._adopt(tensor if tensor.dtype == dtype else tensor.to(dtype)) for tensor in tensors
    ]
