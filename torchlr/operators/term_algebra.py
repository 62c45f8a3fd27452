"""Exact sums and products of operators, each given as one `TensorTerm` whose entries are a train.

Sparse modes stay sparse: a result's pattern is the union or the product of the operands'.
"""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr.linalg.arrays import check_allocation, common_dtype
from torchlr.linalg.channels import Stage
from torchlr.linalg.factors import Diagonal, Matrix
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.tensors.creation import from_cores
from torchlr.tensors.interface import LowRankTensor

Part = tuple[Pattern, Tensor]
"""One mode of a term: its pattern of m entries, and their r × m × r' core."""

_ROUND_FIRST = "round the operators first"


def term_of(parts: Sequence[Part]) -> TensorTerm:
    patterns, cores = zip(*parts, strict=True)
    dtype = common_dtype(core.dtype for core in cores)
    device = next((core.device for core in cores if not core.is_cpu), "cpu")
    return TensorTerm(from_cores([core.to(device, dtype) for core in cores]), patterns)


def parts_of(term: TensorTerm) -> list[Part]:
    return list(zip(term.patterns, term.cores, strict=True))


def of_matrix(matrix: Matrix) -> Part:
    indices, values = matrix._nonzeros()
    if not len(values):  # A tensor has no empty mode.
        indices, values = indices.new_zeros(2, 1), values.new_zeros(1)
    return Pattern(matrix.shape[0], indices.cpu(), matrix.shape[1]), values[None, :, None]


def of_stages(stages: Sequence[Stage], like: Tensor) -> TensorTerm:
    """The term of a sum of Kronecker products, with a rank for each channel."""
    parts = []
    for stage in stages:
        check_allocation("a mode of the operator", [3, stage.size], like.dtype, 'use format="qtt"')
        identity = Diagonal(like.new_ones(stage.size))
        edges = [of_matrix(edge.factor or identity) for edge in stage.edges]
        pattern, places = _union([own for own, _ in edges])
        core = _zeros((stage.sources, len(pattern), stage.targets), like)
        for (source, target, _), place, (_, values) in zip(stage.edges, places, edges, strict=True):
            core[source, place, target] += values.flatten().to(like)
        parts.append((pattern, core))
    return term_of(parts)


def added(terms: Sequence[TensorTerm]) -> TensorTerm:
    if len(terms) == 1:
        return term_of(parts_of(terms[0]))
    unions = [_union(patterns) for patterns in zip(*(t.patterns for t in terms), strict=True)]
    trains = []
    for k, term in enumerate(terms):
        cores = [
            _scattered(core, places[k], len(pattern))
            for core, (pattern, places) in zip(term.cores, unions, strict=True)
        ]
        trains.append(from_cores(cores))
    total = functools.reduce(LowRankTensor.__add__, trains)
    return TensorTerm(total, [pattern for pattern, _ in unions])


def multiplied(a: TensorTerm, b: TensorTerm) -> TensorTerm:
    return term_of([product(*pair) for pair in zip(parts_of(a), parts_of(b), strict=True)])


def product(left: Part, right: Part) -> Part:
    """The matrix product of one mode. The ranks multiply."""
    (p, a), (q, b) = left, right
    dtype = common_dtype([a.dtype, b.dtype])
    a, b = a.to(b.device, dtype), b.to(dtype)
    ranks = (len(a) * len(b), a.shape[2] * b.shape[2])
    if p.is_full and q.is_full:
        check_allocation("a core of the product", (*ranks, p.size, q.width), dtype, _ROUND_FIRST)
        core = torch.einsum("aijb,cjkd->acikbd", p.filled(a), q.filled(b))
        return Pattern.of_all(p.size, q.width), core.reshape(ranks[0], -1, ranks[1])
    first, second = _matching_entries(p.indices[1], q.indices[0], ranks, dtype)
    products = torch.einsum("amb,cmd->acmbd", a[:, first], b[:, second])
    pairs = Pattern(p.size, torch.stack([p.indices[0, first], q.indices[1, second]]), q.width)
    pattern, (places,) = _union([pairs])
    return pattern, _scattered(
        products.reshape(ranks[0], len(first), ranks[1]), places, len(pattern)
    )


def applied(term: TensorTerm, x: LowRankTensor) -> LowRankTensor:
    """The exact product with a tensor, as a train. The matrices need not be square."""
    columns = TensorTerm(x._train(), [Pattern.of_all(size, 1) for size in x.shape])
    parts = parts_of(multiplied(term, columns))
    return from_cores([pattern.filled(core)[:, :, 0] for pattern, core in parts])


def to_dense(term: TensorTerm) -> Tensor:
    """The matrix, whose rows and columns run over the modes in row-major order."""
    found = term.cores[0].new_ones(1, 1, 1)
    for pattern, core in parts_of(term):
        sizes = (len(found), pattern.size, found.shape[1], pattern.width, core.shape[2])
        check_allocation(
            "a step to the dense matrix", sizes, core.dtype, "round the operator first"
        )
        found = torch.einsum("pqr,rijs->piqjs", found, pattern.filled(core))
        found = found.flatten(2, 3).flatten(0, 1)
    return found[:, :, 0]


def _union(patterns: Sequence[Pattern]) -> tuple[Pattern, Sequence[Tensor]]:
    """The pattern of all their entries, in row-major order, and the places there of each one's."""
    size, width = patterns[0].size, patterns[0].width
    positions = torch.cat([p.indices[0] * width + p.indices[1] for p in patterns])
    kept, places = positions.unique(return_inverse=True)
    kept = kept if len(kept) else kept.new_zeros(1)
    union = Pattern(size, torch.stack([kept // width, kept % width]), width)
    return union, places.split([len(p) for p in patterns])


def _matching_entries(
    columns: Tensor, rows: Tensor, ranks: Sequence[int], dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """All pairs of an entry of the left factor and one of the right whose product counts."""
    ordered, order = rows.sort(stable=True)
    starts = torch.searchsorted(ordered, columns.contiguous())
    counts = torch.searchsorted(ordered, columns.contiguous(), right=True) - starts
    check_allocation("a core of the product", (*ranks, int(counts.sum())), dtype, _ROUND_FIRST)
    first = torch.repeat_interleave(counts)
    steps = torch.arange(len(first), device="cpu") - (counts.cumsum(0) - counts)[first]
    return first, order[starts[first] + steps]


def _scattered(core: Tensor, places: Tensor, count: int) -> Tensor:
    return _zeros((len(core), count, core.shape[2]), core).index_add(
        1, places.to(core.device), core
    )


def _zeros(sizes: Sequence[int], like: Tensor) -> Tensor:
    check_allocation("a core of the operator", sizes, like.dtype, _ROUND_FIRST)
    return like.new_zeros(tuple(sizes))
