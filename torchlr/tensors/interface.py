"""The interface that every format implements and every solver uses."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, ClassVar, Self, overload

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg import arrays
from torchlr.linalg.differentiation import varies
from torchlr.linalg.factors import Diagonal, Factor, as_matrix
from torchlr.linalg.trees import networks
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.trees.topology import Tree, as_tree
from torchlr.linalg.truncation import CONVERTING, ROUNDING, Truncation
from torchlr.registry import FORMATS
from torchlr.tensors import digits, indexing
from torchlr.tensors.maps import LinearMap
from torchlr.tensors.sums import LazySum, exact_sum, is_complex, stacked


class LowRankTensor(ABC):
    """An immutable tensor, stored in far fewer numbers than it has entries.

    `+`, `-` and the elementwise `*` and `**` are exact, so ranks grow; `round`, `combine` and
    `multiply` bring them down. Operands of different formats give the left one's format, and a
    complex operand gives a complex result.

    A format implements `shape`, `ranks` and the eight primitives below. The public methods check
    their arguments and then call hooks, whose names start with an underscore: a hook may trust
    that its operands have one format, shape, dtype and device.

    >>> x = lr.from_dense([[1.0, 2.0], [2.0, 4.0]])
    >>> x.ranks, (x + x).ranks, (x + x).round().ranks
    ((1,), (2,), (1,))
    """

    # Makes `numpy_scalar * x` call our operators instead of treating x as an array.
    __array_ufunc__ = None

    _takes_complex: ClassVar[bool] = False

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
        """The inner product, in which this tensor is conjugated."""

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
        if type(other) is type(self):
            return other
        if (tree := self._declared_tree(other.ndim)) is None or other._on_tree() is None:
            return self._from_train(other)
        return self._from_formed(FORMATS.get("ht")._moved(other, tree, Truncation())._on_tree())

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

    @classmethod
    def _dimension_tree(cls, order: int) -> Any:
        """The tree of a format that is a tree network, as nested tuples of modes, or None."""
        return None

    def _to_nodes(self) -> list[Tensor]:
        """The matrix of each node of the `_dimension_tree`."""
        raise NotImplementedError(f"{type(self).__name__} declares a tree, but lacks _to_nodes")

    @classmethod
    def _from_nodes(cls, order: int, nodes: Sequence[Tensor]) -> Self:
        """The inverse of `_to_nodes`."""
        raise NotImplementedError(f"{cls.__name__} declares a tree, but lacks _from_nodes")

    @classmethod
    def _digits_of(cls, size: int) -> tuple[int, ...]:
        """The sizes into which the format splits a mode. `_with_shape` must be cheap for them."""
        return (size,)

    def _with_shape(self, shape: Sequence[int], truncation: Truncation) -> Self:
        """The rounded tensor of the same entries, in row-major order, and of another shape."""
        train = self._train()._with_shape(shape, Truncation(CONVERTING * truncation.rtol))
        if train._requires_grad() and not truncation.max_rank:
            return self._from_train(train)
        return self._converted(train, truncation.at(ROUNDING * truncation.rtol))

    def _conjugated(self) -> Self:
        return self._map_parts(Tensor.conj_physical)

    def _real_part(self) -> Self:
        """The exact real part of a complex tensor."""
        return digits.from_digits(digits.to_digits(self)._real_part(), type(self), self.shape)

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
        """float64, float32, complex128 or complex64."""
        return self._any_part().dtype

    @property
    def device(self) -> torch.device:
        """Where the stored arrays are."""
        return self._any_part().device

    @property
    def real(self) -> Self:
        """The real part, exactly. Its ranks are up to twice those of a complex tensor."""
        return self._real_part() if self.dtype.is_complex else self

    @property
    def imag(self) -> Self:
        """The imaginary part, in the same way."""
        return (self * -1j)._real_part() if self.dtype.is_complex else self._ones() * 0.0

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
            args, kwargs: those of `torch.Tensor.to`.

        Returns:
            A tensor of the same format.

        Raises:
            TypeError: if the format lacks the dtype, or if it would drop an imaginary part.
        """
        own = self._any_part()
        # Integers show the dtype that is asked for. A complex probe would warn of its loss.
        asked = own.new_empty(0, dtype=torch.int8).to(*args, **kwargs).dtype
        if own.is_complex() and asked.is_floating_point:
            raise TypeError(f"the tensor is complex, and {asked} is not: take its .real or .imag")
        target = own.new_empty(0).to(*args, **kwargs)
        if (arrays.check_dtype(target.dtype), target.device) == (own.dtype, own.device):
            return self
        self._check_dtype("the result", target.dtype)
        return self._map_parts(lambda part: part.to(target))

    def detach(self) -> Self:
        """Cut the tensor from the graph of gradients.

        Returns:
            A tensor of the same entries.
        """
        return self._map_parts(Tensor.detach) if self._requires_grad() else self

    def conj(self) -> Self:
        """Conjugate each entry.

        Returns:
            A tensor of the same ranks.
        """
        return self._conjugated() if self.dtype.is_complex else self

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
        cls._check_dtype("the tensor", self.dtype)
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
            The sum of the elementwise product, with this tensor conjugated, as a torch scalar.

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

    @overload
    def sum(self) -> Tensor: ...

    @overload
    def sum(self, modes: int | Sequence[int] | None) -> Self | Tensor: ...

    def sum(self, modes: int | Sequence[int] | None = None) -> Self | Tensor:
        """Add up the entries.

        Args:
            modes: the mode or the modes to sum over. By default they are all.

        Returns:
            A tensor of the other modes, or a torch scalar if none is left.

        >>> lr.ones((2, 3, 4)).sum([0, 2]).to_dense().tolist()
        [8.0, 8.0, 8.0]
        """
        if modes is not None:
            given = modes if np.ndim(modes) else [modes]
            summed = checks.modes("modes", given, self.ndim)
            if len(summed) < self.ndim:
                return digits.summed(self, sorted(summed))
        return self._ones()._dot(self)

    def reshape(
        self,
        shape: Sequence[int],
        *,
        rtol: float = 1e-12,
        max_rank: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Merge and split modes, with the entries in row-major order as in numpy.

        Args:
            shape: the new one. One size may be −1, and is then inferred.
            rtol: the error that is allowed, relative to the Frobenius norm of the result. A tensor
                that requires gradients is reshaped exactly, so that those are exact too.
            max_rank: a cap on the ranks, which wins over the tolerance.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A tensor of the same format. In HT it is on the default tree.

        Raises:
            ValueError: if the number of entries would change.

        >>> lr.from_dense(torch.arange(64.0)).reshape((2, 4, -1)).ranks
        (2, 2)
        """
        truncation = Truncation(rtol, max_rank, seed)
        return self._with_shape(indexing.resolved_shape(shape, self.shape), truncation)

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
        factor = as_matrix("matrix", matrix, allow_complex=True)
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
        given = self._vectors("vectors", vectors, allow_complex=True)
        x = self._widened(any(vector.is_complex() for vector in given.values()))
        rows = {mode: vector[None].to(x.dtype).__matmul__ for mode, vector in given.items()}
        return x._reduce(rows, dropped=sorted(rows))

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
        for mode, rows in chosen.items():
            x = x._rows_of(mode, rows)
        return x._reduce({}, dropped)

    def __add__(self, other: Any) -> Self:
        if isinstance(other, LowRankTensor):
            left, right = align([self, other])
            return left._add(right)  # type: ignore[return-value]
        return self.__add__(self._ones() * other)

    def __mul__(self, other: Any) -> Self:
        if isinstance(other, LowRankTensor):
            left, right = align([self, other])
            return left._hadamard(right)  # type: ignore[return-value]
        scalar = as_scalar("the other operand", other, allow_complex=True)
        return self._widened(is_complex(scalar))._scaled(lambda fibres: fibres * scalar)

    def __pow__(self, exponent: int) -> Self:
        if not isinstance(exponent, numbers.Real) or exponent < 0 or exponent % 1 != 0:
            raise ValueError(
                f"the exponent must be a whole number from 0 on, got {exponent!r}: other powers "
                "are not exact, so use apply or reciprocal"
            )
        if exponent < 2:
            return self if exponent else self._ones()
        # The ranks of a square are far above the least ones, so it sheds them before it is used.
        half = self ** (int(exponent) // 2)
        exact = exponent == 2 or self._requires_grad()
        square = half._hadamard(half) if exact else half._round_product(half, Truncation())
        return square._hadamard(self) if exponent % 2 else square

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Self:
        return self * -1.0

    def __sub__(self, other: Any) -> Self:
        if not isinstance(other, LowRankTensor):
            other = as_scalar("the other operand", other, allow_complex=True)
        return self.__add__(-other)

    def __rsub__(self, other: Any) -> Self:
        return (-self).__add__(other)

    def __truediv__(self, other: Any) -> Self:
        scalar = as_scalar("the divisor", other, allow_complex=True)
        if scalar == 0:
            raise ZeroDivisionError("division of a tensor by zero")
        return self._widened(is_complex(scalar))._scaled(lambda fibres: fibres / scalar)

    def __array__(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("a low-rank tensor is not an array; call to_dense() if it is small")

    def __repr__(self) -> str:
        shape, ranks = _abbreviate(self.shape), _abbreviate(self.ranks)
        return f"{type(self).__name__}(shape={shape}, ranks={ranks}, dtype={self.dtype})"

    # Shared by the methods above and by the rest of the package.

    @classmethod
    def _check_dtype(cls, name: str, dtype: torch.dtype) -> None:
        if dtype.is_complex and not cls._takes_complex:
            raise TypeError(
                f"{name} is complex, and the format {FORMATS.label(cls)!r} holds real numbers "
                'only: use another, such as "tt"'
            )

    def _widened(self, is_complex: bool) -> Self:
        """The tensor in the dtype of its product with a real or a complex factor."""
        return self.to(arrays.widened(self.dtype, True)) if is_complex else self

    def _as_operand(self, dtype: torch.dtype) -> "LowRankTensor":
        """The tensor in a dtype. It becomes a train if that is complex and its format is not."""
        if self.dtype == dtype:
            return self
        return (self._train() if dtype.is_complex and not self._takes_complex else self).to(dtype)

    @classmethod
    def _declared_tree(cls, order: int) -> Tree | None:
        return _checked_tree(cls, order)

    def _on_tree(self) -> Formed | None:
        """The tree and its arrays, if the format is a tree network."""
        if (tree := self._declared_tree(self.ndim)) is None:
            return None
        return networks.checked(f"{type(self).__name__}._to_nodes()", tree, self._to_nodes())

    @classmethod
    def _from_formed(cls, formed: Formed) -> Self:
        """The inverse of `_on_tree`."""
        return cls._from_nodes(formed.tree.order, formed.arrays)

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
        result = self._widened(any(factor.is_complex for factor in factors.values()))
        for mode, factor in factors.items():
            result = result._map_mode(mode, factor.__matmul__)
        return result

    def _rows_of(self, mode: int, rows: Tensor) -> Self:
        """The slices at these indices of a mode. A few of a huge one are read one by one."""
        if len(self._digits_of(size := self.shape[mode])) > 1 and len(rows) ** 3 * 1000 < size:
            slices = [self._slice_at(mode, row) for row in rows.tolist()]
            return stacked(slices, mode)._round(Truncation())
        return self._map_mode(mode, indexing.selector(rows))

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

    def _vectors(
        self, name: str, vectors: Mapping[int, Any], *, allow_complex: bool = False
    ) -> dict[int, Tensor]:
        """A vector for some modes, each in the precision and on the device of this tensor."""
        found, like = {}, self._any_part().real
        for mode, given in by_mode(name, vectors, self.ndim).items():
            size = self.shape[mode]
            vector = arrays.as_vector(f"{name}[{mode}]", given, size, allow_complex=allow_complex)
            found[mode] = vector.to(like.device, arrays.widened(like.dtype, vector.is_complex()))
        return found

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


@cache
def _checked_tree(cls: type[LowRankTensor], order: int) -> Tree | None:
    if (nested := cls._dimension_tree(order)) is None:
        return None
    return as_tree(f"{cls.__name__}._dimension_tree({order})", nested, order, binary=False)


def on_its_tree(formed: Formed) -> LowRankTensor:
    """A tensor on any tree: in HT or Tucker if the tree is one of theirs."""
    ht, tree = FORMATS.get("ht"), formed.tree
    make = ht._of if tree.binary else FORMATS.get("tucker")._of if tree.is_star else ht._unnamed
    found: LowRankTensor = make(formed)
    return found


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


def as_scalar(name: str, value: Any, *, allow_complex: bool = False) -> Tensor | complex:
    """A finite number, kept as a tensor only if it is one."""
    if isinstance(value, numbers.Real):
        value = float(value)
    elif isinstance(value, LowRankTensor):
        raise TypeError(f"{name} must be a number, got a tensor")
    scalar = arrays.as_finite(name, value, allow_complex=allow_complex)
    if scalar.ndim:
        raise TypeError(
            f"{name} must be a number, got an array of shape {tuple(scalar.shape)}; "
            "from_dense makes a low-rank tensor of it"
        )
    return scalar if isinstance(value, Tensor) else scalar.item()


def check_tensor(
    name: str, value: object, shape: Sequence[int] | None = None, *, allow_complex: bool = False
) -> LowRankTensor:
    """Check a low-rank tensor.

    Args:
        name: that of the argument, for errors.
        value: what the caller gave.
        shape: the shape that it must have, or None.
        allow_complex: whether it may be complex.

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
    arrays.check_real(name, not allow_complex and value.dtype.is_complex)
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
    first = check_tensor(names[0], tensors[0], allow_complex=True)
    for name, tensor in zip(names, tensors, strict=True):
        if check_tensor(name, tensor, first.shape, allow_complex=True).device != first.device:
            raise ValueError(f"{name} is on {tensor.device}, but {names[0]} is on {first.device}")
    dtype = arrays.common_dtype(tensor.dtype for tensor in tensors)
    if first.dtype != dtype:
        culprit = next(
            name for name, x in zip(names, tensors, strict=True) if x.dtype != first.dtype
        )
        first._check_dtype(culprit, dtype)
        first = first.to(dtype)
    return [first, *(first._adopt(x._as_operand(dtype)) for x in tensors[1:])]
