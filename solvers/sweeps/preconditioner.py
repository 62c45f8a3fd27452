"""The preconditioners of a sweep's local problems."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.toolkit.linalg import Diagonal, Factor, Stage, spatial_inverse, to_numpy
from torchlr.toolkit.trees import products

# The most groups of blocks. Each costs a factorisation, and more groups are more accurate.
_MOST_GROUPS = 12
_SMALL_MODE = 32  # Up to this size, inverting all blocks costs less than factorising a few.


class BlockJacobi:
    """An approximate inverse of Σ_edges left[source] ⊗ factor ⊗ right[target].

    Each side is turned into the eigenbasis of the operator's mean over the other two, and its
    matrices are cut to their diagonals there. For each pair (a, b) of a left and a right index
    that leaves one n × n block, Σ_edges c[edge, a, b] · factor. This is exact for a Laplacian, and
    at least as good as the mean-based preconditioner for a parametric PDE.

    Args:
        dense_up_to: the size up to which a symmetric mode counts as dense, even if it is sparse.
    """

    def __init__(self, stage: Stage, left: Tensor, right: Tensor, dense_up_to: int = 0) -> None:
        self._stage, self._left, self._right = stage, left, right
        self._sparse = stage.large_and_sparse and not (
            stage.size <= dense_up_to and stage.symmetric
        )

    def __call__(self, core: Tensor) -> Tensor:
        left, right, blocks = self._parts
        turned = torch.tensordot(left.mH, core, dims=1) @ right.conj()
        solved: Tensor = torch.tensordot(left, blocks.solve(turned), dims=1)
        return solved @ right.T

    def of_mode(self, array: Tensor) -> Tensor:
        """The inverse of the mean block, along the middle axis, if the mode is a large one."""
        if not self._sparse:
            return array
        blocks = self._parts[2]
        assert isinstance(blocks, _Factorized)
        return blocks.mean_inverse.along(array, 1)

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor, "_Diagonalized | _Inverted | _Factorized"]:
        stage, traces = self._stage, self._stage.traces.to(self._left)
        left, before = _diagonalize(self._left, traces @ _mean_diagonal(self._right))
        right, after = _diagonalize(self._right, _mean_diagonal(self._left) @ traces)
        if stage.size <= _SMALL_MODE and not stage.symmetric:
            return left, right, _Inverted(stage, before, after)
        if self._sparse or not stage.symmetric:
            return left, right, _Factorized(stage, _coefficients(stage.all_edges, before, after))
        return left, right, _Diagonalized(stage, before, after)


class NodeJacobi:
    """The same for an inner node of a tree, where each axis is a side and the blocks are numbers.

    Args:
        joined: contracts the operator's node with a channels × m matrix on each axis but one.
        sides: the matrix of each channel, for each axis.
        last: the axis that comes last in a core.
    """

    def __init__(
        self, joined: Callable[[int, Sequence[Tensor]], Tensor], sides: Sequence[Tensor], last: int
    ) -> None:
        self._joined, self._sides, self._last = joined, sides, last

    def __call__(self, core: Tensor) -> Tensor:
        bases, diagonal = self._parts
        turned = products(core.reshape(-1, 1), [basis.mH for basis in bases])
        return products(turned / diagonal, bases).reshape(core.shape)

    def of_mode(self, array: Tensor) -> Tensor:
        return array

    @cached_property
    def _parts(self) -> tuple[list[Tensor], Tensor]:
        means, found = [_mean_diagonal(side)[:, None] for side in self._sides], []
        for axis, side in enumerate(self._sides):
            weights = self._joined(axis, means[:axis] + means[axis + 1 :])[0]
            found.append(_diagonalize(side, weights))
        found.append(found.pop(self._last))
        bases, (*others, last) = zip(*found, strict=True)
        diagonal = self._joined(self._last, others) @ last
        return list(bases), _without_zeros(diagonal.reshape(-1, 1))


def by_channel(interface: Tensor) -> Tensor:
    """The square matrix of each channel."""
    return interface.reshape(len(interface), -1, len(interface)).transpose(0, 1)


def joined(stage: Stage, right: Tensor) -> Tensor:
    """For each source, the sum of factor ⊗ right[target] over its edges: sources × n × n × m."""
    size = stage.size
    if stage.matrix is not None:
        core = stage.matrix.to(right).reshape(size, stage.targets, -1, size).permute(2, 0, 3, 1)
        return core.contiguous() @ right
    identity = torch.eye(size, dtype=right.dtype, device=right.device)
    sums = right.new_zeros(stage.sources, size, size, right.shape[1])
    for source, target, factor in stage.edges:
        sums[source] += (factor @ identity if factor else identity)[:, :, None] * right[target]
    for block in stage.blocks:
        sums[block.sources] += block.matrices().to(right) @ right[block.targets]
    return sums


class _Inverted:
    """Blocks of a small mode, each with its own inverse."""

    def __init__(self, stage: Stage, before: Tensor, after: Tensor) -> None:
        blocks = torch.tensordot(before.T, joined(stage, after), dims=1).permute(0, 3, 1, 2)
        inverses, failures = torch.linalg.inv_ex(blocks)
        if failures.any():  # A block is singular, but the local system may well be regular.
            inverses[failures != 0] = before.new_ones(stage.size).diag() / (blocks.abs().max() or 1)
        self._inverses = inverses.permute(0, 2, 3, 1).contiguous()

    def solve(self, core: Tensor) -> Tensor:
        solved: Tensor = (self._inverses * core[:, None]).sum(2)
        return solved


class _Diagonalized:
    """Blocks of small symmetric factors, cut to their diagonals in the mean block's eigenbasis."""

    def __init__(self, stage: Stage, before: Tensor, after: Tensor) -> None:
        factors, ones = [edge.factor for edge in stage.edges], before.new_ones(stage.size)
        coefficients, self._basis = _coefficients(stage.edges, before, after), None
        plain = all(factor is None or isinstance(factor, Diagonal) for factor in factors)
        if plain and all(block.core.ndim == 3 for block in stage.blocks):
            of_edges = [f.diagonal.to(ones) if f else ones for f in factors]
            of_blocks = [block.core.to(ones) for block in stage.blocks]
        else:
            identity, weights = ones.diag(), torch.outer(before.mean(1), after.mean(1))
            matrices = [f @ identity if f else identity for f in factors]
            cores = [block.matrices().to(ones) for block in stage.blocks]
            mean = torch.zeros_like(identity)
            for (source, target, _), matrix in zip(stage.edges, matrices, strict=True):
                mean += weights[source, target] * matrix
            for block, core in zip(stage.blocks, cores, strict=True):
                mean += torch.einsum("st,sijt->ij", weights[block.sources, block.targets], core)
            basis = torch.linalg.eigh(_nearest_hermitian(mean).real).eigenvectors
            self._basis = basis = basis.to(mean)
            of_edges = [(matrix @ basis * basis).sum(0) for matrix in matrices]
            of_blocks = [torch.einsum("sijt,in,jn->snt", core, basis, basis) for core in cores]
        diagonal = ones.new_zeros(before.shape[1], stage.size, after.shape[1])
        if of_edges:
            diagonal += torch.einsum("eab,en->anb", coefficients, torch.stack(of_edges))
        for block, core in zip(stage.blocks, of_blocks, strict=True):
            joined = core @ after[block.targets]
            diagonal += torch.tensordot(before[block.sources].T, joined, dims=1)
        self._diagonal = _without_zeros(diagonal)

    def solve(self, core: Tensor) -> Tensor:
        if self._basis is None:
            return core / self._diagonal
        solved: Tensor = self._basis @ (self._basis.T @ core / self._diagonal)
        return solved


class _Factorized:
    """Blocks in a few groups, each of which shares one sparse factorisation up to a scale.

    Blocks such as K + λ M differ most on smooth vectors. So they are grouped by the ratio of their
    value on the mean block's lowest mode to the mean of their diagonal.
    """

    def __init__(self, stage: Stage, coefficients: Tensor) -> None:
        identity = scipy.sparse.eye_array(stage.size, format="csr")
        self._matrices = [f.to_scipy() if f else identity for *_, f in stage.all_edges]
        flat = coefficients.flatten(1)
        self.mean_inverse = self._inverse(flat.mean(1))
        smooth = flat.new_ones(stage.size, 1)
        for _ in range(2):
            smooth = self.mean_inverse @ smooth
            smooth = smooth / smooth.norm()
        vector = to_numpy(smooth[:, 0])
        low = flat.new_tensor([np.vdot(vector, m @ vector) for m in self._matrices]) @ flat
        means = flat.new_tensor([m.diagonal().mean() for m in self._matrices])
        self._scales = _without_zeros(means @ flat)
        ratios = _without_zeros(low / self._scales)
        levels = (ratios.abs() / ratios.abs().median()).log()
        width = max(np.log(4), float(levels.max() - levels.min()) / _MOST_GROUPS)
        labels = 2 * (levels / width).round() + (ratios.real < 0)
        members = [(labels == label).nonzero()[:, 0] for label in labels.unique()]
        self._groups = [(m, self._inverse((flat[:, m] / self._scales[m]).mean(1))) for m in members]

    def solve(self, core: Tensor) -> Tensor:
        columns = core.transpose(0, 1).flatten(1) / self._scales
        for members, inverse in self._groups:
            columns[:, members] = inverse @ columns[:, members]
        return columns.reshape(core.shape[1], len(core), -1).transpose(0, 1)

    def _inverse(self, weights: Tensor) -> Factor:
        matrix = sum(w * m for w, m in zip(weights.tolist(), self._matrices, strict=True))
        try:
            return spatial_inverse("a block", matrix, "direct", reused=False)
        except ValueError:
            # The block is singular, but the local system may well be regular.
            return Diagonal(weights.new_ones(self._matrices[0].shape[0]))


def _coefficients(edges: Sequence[Any], before: Tensor, after: Tensor) -> Tensor:
    sources, targets = [edge.source for edge in edges], [edge.target for edge in edges]
    return before[sources, :, None] * after[targets, None, :]


def _mean_diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2).mean(1)


def _diagonalize(matrices: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors of the weighted sum's Hermitian part, and each matrix's diagonal in them."""
    mean = torch.tensordot(weights, matrices, dims=1)
    vectors = torch.linalg.eigh(_nearest_hermitian(mean)).eigenvectors
    return vectors, (matrices @ vectors * vectors.conj()).sum(1)


def _nearest_hermitian(matrix: Tensor) -> Tensor:
    """Twice the Hermitian part, after the turn in the complex plane that makes that largest."""
    if matrix.is_complex():
        matrix = matrix * torch.exp(-0.5j * (matrix * matrix.T).sum().angle())
    return matrix + matrix.mH


def _without_zeros(values: Tensor) -> Tensor:
    largest = float(values.abs().max()) or 1.0
    return torch.where(values.abs() > 1e-14 * largest, values, largest)
