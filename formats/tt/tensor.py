"""The class TT."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchlr.formats.trees import contraction, restructuring
from torchlr.formats.tt import evaluation, reshaping, rounding, trains
from torchlr.formats.tt.small import round_small
from torchlr.linalg import arrays
from torchlr.linalg.cores import flip
from torchlr.linalg.differentiation import first_order, is_traced
from torchlr.linalg.factors import map_axis
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.truncation import CONVERTING, ROUNDING, Truncation
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.maps import LinearMap
from torchlr.tensors.sums import LazySum


class TT(LowRankTensor):
    """A tensor train: x[i₁, …, i_d] = G₁[:, i₁, :] ⋯ G_d[:, i_d, :].

    Core k has shape r_k × n_k × r_{k+1}, and the first and last rank are 1. Storage is O(d n r²),
    and inner products and rounding cost O(d n r³). Cores are copied, unless they require gradients.

    Args:
        cores: d arrays, of which the last size of each is the first size of the next.

    Raises:
        ValueError: if the shapes of the cores do not fit together.

    >>> x = lr.TT([torch.ones(1, 4, 2), torch.ones(2, 5, 1)])
    >>> x.shape, x.ranks, float(x[3, 4])
    ((4, 5), (2,), 2.0)
    """

    _takes_complex = True

    def __init__(self, cores: Sequence[Any]) -> None:
        checked = arrays.as_parts("cores", cores, "r × n × r' arrays", 3)
        _check_cores(checked)
        self._cores = tuple(arrays.owned_together("cores", checked))

    @classmethod
    def _of(cls, cores: Sequence[Tensor]) -> Self:
        """A train of cores that are known to fit, and that nothing will write to."""
        train = cls.__new__(cls)
        train._cores = tuple(cores)
        return train

    @property
    def cores(self) -> tuple[Tensor, ...]:
        """The cores. Tensors share them, so they must not be written to."""
        return self._cores

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(core.shape[1] for core in self._cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(core.shape[0] for core in self._cores[1:])

    def _parts(self) -> tuple[dict[str, Tensor], Any]:
        return {f"core.{k}": core for k, core in enumerate(self._cores)}, None

    @classmethod
    def _from_parts(cls, parts: dict[str, Tensor], structure: Any) -> Self:
        return cls([parts[f"core.{k}"] for k in range(len(parts))])

    def _any_part(self) -> Tensor:
        return self._cores[0]

    def _to_cores(self, truncation: Truncation) -> list[Tensor]:
        return list(self._cores)

    @classmethod
    def _from_cores(cls, cores: Sequence[Tensor], truncation: Truncation) -> Self:
        return cls._of(cores)

    @classmethod
    def _from_dense(cls, array: Tensor, truncation: Truncation) -> Self:
        return cls._of(rounding.decompose(array, truncation))

    @classmethod
    def _from_factors(cls, factors: Sequence[Tensor]) -> Self:
        if len(factors) == 1:
            return cls._of([factors[0].sum(1)[None, :, None]])
        first, *middle, last = factors
        for factor in middle:
            _check_core((*factor.shape, factor.shape[1]), factor, "combine() fewer terms at a time")
        diagonals = [torch.diag_embed(factor).transpose(0, 1) for factor in middle]
        return cls._of([first[None], *diagonals, last.T[:, :, None]])

    @classmethod
    def _random(
        cls, shape: Sequence[int], rank: int, generator: torch.Generator, like: Tensor
    ) -> Self:
        ranks = [
            min(rank, math.prod(shape[:k]), math.prod(shape[k:])) for k in range(len(shape) + 1)
        ]
        shapes, cores = list(zip(ranks, shape, ranks[1:], strict=False)), []
        _check_core(max(shapes, key=math.prod), like, "choose a lower rank")
        for sizes in shapes:
            core = torch.randn(
                sizes, generator=generator, dtype=arrays.double(like.dtype), device="cpu"
            )
            cores.append((core / math.sqrt(sizes[2])).to(like))
        return cls._of(cores)

    def _add(self, other: Self) -> Self:
        pairs = list(zip(self._cores, other._cores, strict=True))
        if len(pairs) == 1:
            return self._of([pairs[0][0] + pairs[0][1]])
        middle = [_block_diagonal(*pair) for pair in pairs[1:-1]]
        return self._of([torch.cat(pairs[0], dim=2), *middle, torch.cat(pairs[-1], dim=0)])

    def _hadamard(self, other: Self) -> Self:
        pairs = list(zip(self._cores, other._cores, strict=True))
        for a, b in pairs:
            _check_core((*a.shape, len(b), b.shape[2]), a, "multiply() rounds as it goes")
        cores = [a[:, None, :, :, None] * b[None, :, :, None, :] for a, b in pairs]
        return self._of([core.flatten(3).flatten(0, 1) for core in cores])

    def _apply(self, operator: LinearMap) -> Self:
        pairs = list(zip(operator.stages, self._cores, strict=True))
        for stage, core in pairs:
            sizes = (stage.sources, *core.shape, stage.targets)
            _check_core(sizes, core, "apply() rounds as it goes")
        cores = []
        for stage, core in pairs:
            r, n, q = core.shape
            blocks = core.new_zeros(stage.sources, r, n, stage.targets, q)
            for source, target, factor in stage.all_edges:
                blocks[source, :, :, target] += factor.along(core, 1) if factor else core
            cores.append(blocks.flatten(3).flatten(0, 1))
        return self._of(cores)

    def _map_mode(self, mode: int, function: Callable[[Tensor], Tensor]) -> Self:
        cores = list(self._cores)
        cores[mode] = map_axis(function, cores[mode], 1)
        return self._of(cores)

    def _squeeze(self, modes: Sequence[int]) -> Self:
        # From the right, so that a large first mode is multiplied only once.
        cores: list[Tensor] = []
        pending = None
        for mode, core in reversed(list(enumerate(self._cores))):
            if pending is not None:
                core = core @ pending
            if mode in modes:
                pending = core[:, 0]
            else:
                pending = None
                cores.append(core)
        if pending is not None:
            cores[-1] = torch.tensordot(pending, cores[-1], dims=1)
        return self._of(cores[::-1])

    def _permute(self, modes: Sequence[int], truncation: Truncation) -> Self:
        if list(modes) == sorted(modes, reverse=True):
            return self._of(flip(self._cores))._round(truncation)
        return self._from_tree(restructuring.renumber(self._as_tree(), modes), truncation)

    def _tensordot(
        self, other: Self, modes: Sequence[int], others: Sequence[int], truncation: Truncation
    ) -> Self:
        exact = contraction.contract_trees(self._as_tree(), other._as_tree(), modes, others)
        return self._from_tree(exact, truncation)

    def _outer(self, other: Self) -> Self:
        return self._of([*self._cores, *other._cores])

    def _with_shape(self, shape: Sequence[int], truncation: Truncation) -> Self:
        if self._requires_grad():
            exact = self._of(reshaping.exactly(self._cores, shape))
            return exact._round(truncation) if truncation.max_rank else exact
        cores = reshaping.compressed(self._cores, shape, CONVERTING * truncation.rtol)
        return self._of(cores)._round(truncation.at(ROUNDING * truncation.rtol))

    def _real_part(self) -> Self:
        # A slice a + ib acts on (real, imaginary) row vectors as the matrix [[a, b], [−b, a]].
        cores: list[Tensor] = []
        for core in self._cores:
            rows = torch.cat([core, 1j * core]) if cores else core
            cores.append(torch.cat([rows.real, rows.imag], dim=2))
        return self._of([*cores[:-1], cores[-1][:, :, :1]])

    def _as_tree(self) -> Formed:
        return restructuring.from_cores(self._cores)

    def _from_tree(self, tree: Formed, truncation: Truncation) -> Self:
        cores = restructuring.to_cores(tree, Truncation(CONVERTING * truncation.rtol))
        return self._of(cores)._round(truncation.at(ROUNDING * truncation.rtol))

    def _dot(self, other: Self) -> Tensor:
        return evaluation.dot(self._cores, trains.Plain(other._cores))

    def _bilinear(self, operator: LinearMap, other: Self) -> Tensor:
        return evaluation.dot(self._cores, other._image(operator))

    def _norm(self) -> Tensor:
        value = rounding.norm(self._cores)
        if not any(map(is_traced, self._cores)):
            return value
        # d‖x‖ = ⟨dx, x / ‖x‖⟩, with x in orthogonal cores so that cancellation is resolved.
        cores = rounding.orthogonalize(trains.Plain(self.detach()._cores)).cores
        cores[-1] = cores[-1] / cores[-1].norm().clamp(min=torch.finfo(self.dtype).tiny)
        linear = self._dot(self._of(cores)).real
        return first_order(value + (linear - linear.detach()))

    def _entries(self, indices: Tensor) -> Tensor:
        return evaluation.entries(self._cores, indices)

    def _fibres(self, indices: Tensor) -> Tensor:
        return evaluation.fibres(self._cores, indices)

    def _to_dense(self) -> Tensor:
        return evaluation.to_dense(self._cores)

    def _variance(self, weights: Sequence[Tensor]) -> Tensor:
        return evaluation.variance(self._cores, weights)

    def _round(self, truncation: Truncation) -> Self:
        if (cores := round_small(self._cores, truncation)) is not None:
            return self._of(cores)
        return self._rounded(trains.Plain(self._cores), truncation, self._requires_grad())

    def _round_product(self, other: Self, truncation: Truncation) -> Self:
        gradients = self._requires_grad() or other._requires_grad()
        return self._rounded(trains.Product(self._cores, other._cores), truncation, gradients)

    def _round_sum(self, total: LazySum[Self], truncation: Truncation) -> Self:
        parts = [s.tensor._image(s.operator) for s in total.summands]
        start = total._coefficients()[None]
        train = trains.Sum(parts, start, torch.ones_like(start), total.outer)
        return self._rounded(train, truncation, total._requires_grad())

    def _image(self, operator: LinearMap | None) -> trains.Train:
        if operator is None:
            return trains.Plain(self._cores)
        return trains.Applied(operator.stages, self._cores)

    def _rounded(self, train: trains.Train, truncation: Truncation, gradients: bool) -> Self:
        return self._of(rounding.round_train(train, truncation, differentiable=gradients))


def _check_cores(cores: Sequence[Tensor]) -> None:
    rank = 1
    for k, core in enumerate(cores):
        if core.shape[0] != rank:
            needed = f"cores[{k - 1}] ends with rank {rank}" if k else "the first rank must be 1"
            raise ValueError(f"cores[{k}] starts with rank {core.shape[0]}, but {needed}")
        rank = core.shape[2]
    if rank != 1:
        raise ValueError(f"cores[{len(cores) - 1}] ends with rank {rank}, but the last must be 1")


def _check_core(sizes: Sequence[int], like: Tensor, remedy: str) -> None:
    arrays.check_allocation("a TT core", sizes, like.dtype, remedy)


def _block_diagonal(a: Tensor, b: Tensor) -> Tensor:
    sizes = (len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2])
    _check_core(sizes, a, "combine() rounds as it goes")
    core = a.new_zeros(sizes)
    core[: len(a), :, : a.shape[2]] = a
    core[len(a) :, :, a.shape[2] :] = b
    return core
