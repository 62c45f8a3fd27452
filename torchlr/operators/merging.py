"""Other modes for the same system: several physical ones as one, or another order."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr.linalg.factors import Diagonal, Sparse
from torchlr.linalg.truncation import Truncation, choose_rank, roundoff, split
from torchlr.operators.blocks import BlockOperator, Entry
from torchlr.operators.operator import Operator, Term
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.ordering import reordered


def merged_tensor(x: LowRankTensor, count: int) -> LowRankTensor:
    """A train, whose first mode runs over the first `count` modes of x."""
    cores = x._to_cores(Truncation())
    first = functools.reduce(
        lambda a, b: torch.tensordot(a, b, 1).flatten(1, 2),
        cores[:count],
        cores[0].new_ones(1, 1, 1),
    )
    train: LowRankTensor = FORMATS.get("tt")._from_cores([first, *cores[count:]], Truncation())
    return train


def split_tensor(x: LowRankTensor, sizes: Sequence[int]) -> LowRankTensor:
    """The inverse of `merged_tensor`, for modes of these sizes."""
    if not sizes:
        return x._squeeze([0])

    def rank(values: Tensor) -> int:
        return choose_rank(values, roundoff(values.dtype) * float(values.norm()), None)

    rest, *others = x._to_cores(Truncation())
    cores = []
    for size in sizes[:-1]:
        basis, coordinates = split(rest.reshape(len(rest) * size, -1), rank)
        cores.append(basis.reshape(len(rest), size, -1))
        rest = coordinates.reshape(len(coordinates), -1, rest.shape[2])
    train: LowRankTensor = FORMATS.get("tt")._from_cores([*cores, rest, *others], Truncation())
    return train


def merged_operator(A: Operator, count: int) -> Operator:
    """The operator with its first `count` modes merged, as `merged_tensor` merges them."""
    sizes, size = A.shape[:count], math.prod(A.shape[:count])
    terms, parts = [], []
    for term in A._terms:
        factors = [
            term.get(k) or Diagonal(torch.ones(n, device="cpu").double())
            for k, n in enumerate(sizes)
        ]
        nonzeros = [factor._nonzeros() for factor in factors]
        indices = _places([places for places, _ in nonzeros], sizes)
        entries = (values.cpu() for _, values in nonzeros)
        values = functools.reduce(
            torch.kron, entries, torch.ones(1, dtype=torch.float64, device="cpu")
        )
        others = {mode - count + 1: factor for mode, factor in term.items() if mode >= count}
        terms.append({0: Sparse(indices, values, (size, size)), **others})
    for part in A._tensor_terms:
        pattern = Pattern(size, _places([p.indices for p in part.patterns[:count]], sizes))
        patterns = [pattern, *part.patterns[count:]]
        parts.append(TensorTerm(merged_tensor(part.entries, count), patterns))
    return Operator((size, *A.shape[count:]), terms, parts)


def reordered_operator(A: Operator, order: Sequence[int]) -> Operator:
    """The operator with the modes after the first in this order. Blocks stay blocks."""
    modes = [0, *(1 + k for k in order)]

    def term(old: Term) -> Term:
        return {new: old[mode] for new, mode in enumerate(modes) if mode in old}

    def block(entry: Entry) -> Entry:
        if isinstance(entry, Operator):
            return reordered_operator(entry, order)
        return entry and list(map(term, entry))

    if isinstance(A, BlockOperator):
        return BlockOperator([list(map(block, row)) for row in A.entries])
    parts = [
        TensorTerm(reordered(part.entries, order), [part.patterns[mode] for mode in modes])
        for part in A._tensor_terms
    ]
    return Operator(tuple(A.shape[mode] for mode in modes), list(map(term, A._terms)), parts)


def _places(indices: Sequence[Tensor], sizes: Sequence[int]) -> Tensor:
    """The rows and columns of a Kronecker product's entries, from those of its factors."""
    found = torch.zeros(2, 1, dtype=torch.int64, device="cpu")
    for own, size in zip(indices, sizes, strict=True):
        found = (found[:, :, None] * size + own.cpu()[:, None]).flatten(1)
    return found
