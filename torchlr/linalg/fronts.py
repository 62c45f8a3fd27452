"""The multifrontal factorisation of a symmetric matrix, for meshes in three dimensions.

After Duff and Reid, "The multifrontal solution of indefinite sparse symmetric linear equations".
Nearly all the work is in products of dense matrices. There is no pivoting, so each pivot must keep
the sign of its diagonal entry: the matrix is positive definite, or quasi-definite.
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, check_allocation
from torchlr.linalg.dissection import Part, dissect, first_cut, widest_cut
from torchlr.linalg.supernodes import BlockSolves, as_csr
from torchlr.watching import heartbeat

# Dense fronts beat a factorisation column by column if the first separator's size, cubed, exceeds
# this many times the unknowns. That holds for a cubic mesh from 17³ nodes, and for no square one
# below 2000².
_LEAST_WORK = 2000
# With fewer unknowns, the overhead of a solve's calls outweighs its arithmetic.
_LEAST_SIZE = 10_000
# A graph whose separator holds a larger share of its nodes is no mesh, and suits no dissection.
_WIDEST_SHARE = 1 / 4
# Fronts whose sizes are within this factor are padded to one size, and solved together.
_PADDING = 1.3
# This is added to the sizes before they are compared, so that small fronts form few groups.
_LEAST_PADDED = 32


def suits_fronts(matrix: Any) -> bool:
    size = matrix.shape[0]
    # The widest cut is quicker to find, and rules most matrices out.
    if size < _LEAST_SIZE or widest_cut(matrix) ** 3 < 2 * _LEAST_WORK * size:
        return False
    cut = first_cut(matrix)
    return bool(_LEAST_WORK * size < cut**3 and cut < _WIDEST_SHARE * size)


@dataclass
class _Front:
    """A front eliminates the unknowns from `start` to `end`.

    `boundary` lists the later unknowns that they couple to, and `children` the fronts whose updates
    it takes.
    """

    start: int
    end: int
    boundary: Indices
    children: list[int]
    height: int


class _Group(NamedTuple):
    """Independent fronts whose pivots have one sign, padded with zeros to one size.

    For a pivot block sign · L Lᵀ, `inverses` holds L⁻¹, and `sides` holds sign · A[boundary, own]
    L⁻ᵀ.
    """

    own: Tensor
    boundary: Tensor
    inverses: Tensor
    sides: Tensor
    sign: float


class FrontSolves(BlockSolves):
    """A⁻¹, by nested dissection. Raises `torch.linalg.LinAlgError` if a pivot changes sign."""

    def __init__(self, matrix: Any) -> None:
        diagonal = matrix.diagonal()
        scales = np.abs(diagonal) ** -0.5
        scaling = scipy.sparse.diags_array(scales)
        matrix = scipy.sparse.csr_array(scaling @ matrix @ scaling)
        loose = _loose(matrix)
        first, rest = np.flatnonzero(loose), np.flatnonzero(~loose)
        coupling = matrix[rest][:, first]
        condensed = (matrix[rest][:, rest] - coupling @ coupling.T).tocsr()
        parts = _by_sign(dissect(condensed), diagonal[rest] > 0)
        inner = np.concatenate([part.nodes for part in parts])
        order = np.append(first, rest[inner])
        super().__init__(order, scales[order])
        upper = scipy.sparse.triu(condensed[inner][:, inner], format="csr")
        self._coupling = coupling[inner]
        self._groups = _factorized(upper, _fronts(upper, parts), np.sign(diagonal[rest[inner]]))
        self._products: dict[torch.dtype, tuple[Tensor, Tensor, list[_Group]]] = {}
        self.nnz = sum(group.inverses.numel() + group.sides.numel() for group in self._groups)

    def solve(self, block: Tensor) -> Tensor:
        down, up, groups = self._in(block.dtype)
        first, rest = block.tensor_split([down.shape[1]])
        rest.addmm_(down, first, alpha=-1)
        shape = (-1, block.shape[1])

        def rows(indices: Tensor) -> Tensor:
            return rest.index_select(0, indices.flatten()).reshape(*indices.shape, block.shape[1])

        halves = []
        for group in groups:
            halves.append(group.inverses @ rows(group.own))
            passed = (group.sides @ halves[-1]).reshape(shape).neg_()
            rest.index_add_(0, group.boundary.flatten(), passed)
        rest.zero_()
        for group in reversed(groups):
            half = halves.pop().baddbmm_(
                group.sides.mT, rows(group.boundary), beta=group.sign, alpha=-1
            )
            rest.index_add_(0, group.own.flatten(), (group.inverses.mT @ half).reshape(shape))
        first.addmm_(up, rest, alpha=-1)
        return block

    def _in(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, list[_Group]]:
        if dtype not in self._products:
            self._products[dtype] = (
                as_csr(self._coupling, dtype),
                as_csr(self._coupling.T.tocsr(), dtype),
                [
                    group._replace(inverses=group.inverses.to(dtype), sides=group.sides.to(dtype))
                    for group in self._groups
                ],
            )
        return self._products[dtype]


def _loose(matrix: Any) -> Any:
    """Unknowns with far fewer neighbours than each of those has, such as an element's bubbles.

    No two of them touch, so they are condensed at once. In dense fronts they would be mostly zeros.
    """
    degrees = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(len(degrees)), degrees)
    others = np.where(rows == matrix.indices, np.inf, degrees[matrix.indices])
    least = np.minimum.reduceat(others, matrix.indptr[:-1])
    return (1.5 * degrees < least) & (matrix.diagonal() > 0)


def _by_sign(parts: list[Part], positive: Any) -> list[Part]:
    """Where a part has negative pivots, they follow the positive ones as a part of their own."""
    found = []
    for nodes, children in parts:
        found.append(Part(nodes[positive[nodes]], children))
        if not positive[nodes].all():
            found.append(Part(nodes[~positive[nodes]], 1))
    return found


def _fronts(upper: Any, parts: list[Part]) -> list[_Front]:
    fronts: list[_Front] = []
    waiting: list[int] = []
    end = 0
    for part in parts:
        start, end = end, end + len(part.nodes)
        children = [waiting.pop() for _ in range(part.children)]
        own = upper.indices[upper.indptr[start] : upper.indptr[end]]
        touched = np.unique(np.concatenate([own, *(fronts[k].boundary for k in children)]))
        height = max((fronts[k].height + 1 for k in children), default=0)
        waiting.append(len(fronts))
        fronts.append(
            _Front(start, end, touched[touched >= end].astype(np.int64), children, height)
        )
    return fronts


def _factorized(upper: Any, fronts: list[_Front], signs: Any) -> list[_Group]:
    groups, places = _empty_groups(fronts, signs)
    rows = np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
    local = np.empty(upper.shape[0], np.int64)
    updates: dict[int, Array] = {}
    for number, front in enumerate(fronts):
        heartbeat()
        size, border = front.end - front.start, len(front.boundary)
        local[front.start : front.end] = np.arange(size)
        local[front.boundary] = np.arange(size, size + border)
        # Only the lower triangle counts.
        dense = np.zeros((size + border, size + border))
        own = slice(upper.indptr[front.start], upper.indptr[front.end])
        dense[local[upper.indices[own]], local[rows[own]]] = upper.data[own]
        for child in front.children:
            at = local[fronts[child].boundary]
            np.add.at(dense.ravel(), (len(dense) * at[:, None] + at).ravel(), updates.pop(child))
        whole = torch.from_numpy(dense)
        update = whole[size:, size:]
        if size:
            group, slot = places[number]
            root = torch.linalg.cholesky(group.sign * whole[:size, :size])
            side = torch.linalg.solve_triangular(
                root.T, whole[size:, :size], upper=True, left=False
            )
            update = torch.addmm(update, side, side.T, alpha=-group.sign)
            identity = torch.eye(size, dtype=torch.float64, device="cpu")
            group.inverses[slot, :size, :size] = torch.linalg.solve_triangular(
                root, identity, upper=False
            )
            group.sides[slot, :border, :size] = group.sign * side
            group.own[slot, :size] = torch.arange(front.start, front.end, device="cpu")
            group.boundary[slot, :border] = torch.from_numpy(front.boundary)
        updates[number] = update.numpy().ravel()
    return groups


def _empty_groups(
    fronts: list[_Front], signs: Any
) -> tuple[list[_Group], dict[int, tuple[_Group, int]]]:
    """Zeroed groups in the order of elimination, and each front's group and slot in it."""
    members = defaultdict(list)
    for number, front in enumerate(fronts):
        if size := front.end - front.start:
            kinds = np.log([size + _LEAST_PADDED, len(front.boundary) + _LEAST_PADDED])
            kinds = (kinds // np.log(_PADDING)).tolist()
            members[front.height, float(signs[front.start]), *kinds].append(number)
    entries = sum((f.end - f.start) * (f.end - f.start + len(f.boundary)) for f in fronts)
    check_allocation("the factor", (entries,), torch.float64, 'use spatial="multigrid"')
    groups, places = [], {}
    for (_, sign, *_), numbers in sorted(members.items()):
        size = max(fronts[k].end - fronts[k].start for k in numbers)
        border = max(len(fronts[k].boundary) for k in numbers)
        own, boundary = (
            torch.zeros(len(numbers), n, dtype=torch.int64, device="cpu") for n in (size, border)
        )
        inverses, sides = (
            torch.zeros(len(numbers), n, size, dtype=torch.float64, device="cpu")
            for n in (size, border)
        )
        groups.append(_Group(own, boundary, inverses, sides, sign))
        places.update({number: (groups[-1], slot) for slot, number in enumerate(numbers)})
    return groups, places
