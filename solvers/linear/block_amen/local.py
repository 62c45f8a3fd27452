"""The projected block system of one core after the first."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchlr.toolkit.linalg import Stage, gmres, to_numpy, unfold_operator

Groups = Sequence[tuple[list[int], bool]]

# Up to this many unknowns the whole system is factorised. That costs more than the Jacobi
# preconditioner, but is exact in one step.
_LARGEST_WHOLE = 1000
_STEPS = 20  # The most steps in one cycle of GMRES.
# The most cycles, each of which rescales the blocks. The next sweep continues from the result.
_CYCLES = 3


def solve_core(
    stage: Stage,
    left: Tensor,
    right: Tensor,
    rhs: Tensor,
    guess: Tensor,
    groups: Groups,
    sizes: list[int],
    rtol: float,
) -> Tensor:
    """Solve for one core by GMRES, to a tolerance relative to each block's own norm.

    The core's left index runs over the blocks, which have these `sizes`.
    """
    lefts, rights = (m.reshape(len(m), -1, len(m)).transpose(0, 1) for m in (left, right))
    whole = guess.numel() <= _LARGEST_WHOLE
    try:
        inverse = _jacobi(stage, lefts, rights, groups, sizes, whole=whole)
    except RuntimeError:
        return guess  # The projection is singular. The next one has other frames.

    def apply(core: Tensor) -> Tensor:
        return unfold_operator(stage, left, core).times(right)

    def scaled(scale: Tensor, core: Tensor) -> Tensor:
        return inverse(apply(core * scale)) / scale

    for _ in range(_CYCLES):
        step = inverse(rhs - apply(guess))
        pairs = zip(guess.split(sizes), step.split(sizes), strict=True)
        norms = [max(float(a.norm()), float(b.norm())) or 1.0 for a, b in pairs]
        scale = guess.new_tensor(norms).repeat_interleave(torch.tensor(sizes, device="cpu"))[
            :, None, None
        ]
        step, missed = gmres(partial(scaled, scale), step / scale, error=rtol, steps=_STEPS)
        guess = guess + step * scale
        if missed <= rtol:
            break
    return guess


def _jacobi(
    stage: Stage, lefts: Tensor, rights: Tensor, groups: Groups, sizes: list[int], *, whole: bool
) -> Callable[[Tensor], Tensor]:
    """The inverse of the system, or of its diagonal in the eigenbases of both sides.

    That leaves a sparse system in the block index and this mode for each pair of eigenvectors. It
    is exact where the spatial matrices are combinations of two, such as mass and stiffness.
    """
    turn, spin = (torch.eye(m.shape[1], dtype=m.dtype, device="cpu") for m in (lefts, rights))
    if not whole:
        ends = itertools.accumulate(sizes, initial=0)
        ranges = [slice(*pair) for pair in itertools.pairwise(ends)]
        turn, labels = _left_basis(lefts, groups, ranges)
        lefts = turn.T @ lefts @ turn * (labels[:, None] == labels)
        spin = _right_basis(stage, lefts, rights, ranges)
        rights = torch.diag_embed((rights @ spin * spin).sum(1))
    matrix = _assembled(stage, lefts, rights)
    # Blocks differ by many orders of magnitude, which would mislead the choice of pivots.
    rows = 1 / abs(matrix).max(1).toarray().ravel().clip(1e-300)
    balanced = scipy.sparse.csc_array(scipy.sparse.diags_array(rows) @ matrix)
    factors = scipy.sparse.linalg.splu(balanced, relax=1, panel_size=1)

    def inverse(core: Tensor) -> Tensor:
        turned = torch.tensordot(turn.T, core, dims=1) @ spin
        solved = torch.from_numpy(factors.solve(rows * to_numpy(turned).ravel()))
        return torch.matmul(torch.tensordot(turn, solved.reshape(core.shape), dims=1), spin.T)

    return inverse


def _assembled(stage: Stage, lefts: Tensor, rights: Tensor) -> Any:
    def term(source: int, target: int, factor: Any) -> Any:
        left, right = (scipy.sparse.coo_array(to_numpy(m)) for m in (lefts[source], rights[target]))
        middle = factor.to_scipy() if factor else scipy.sparse.eye_array(stage.size)
        return scipy.sparse.kron(scipy.sparse.kron(left, middle, "coo"), right, "csr")

    of_edges = sum(term(*edge) for edge in stage.edges)
    of_blocks = sum(_of_block(lefts[b.sources], b, rights[b.targets]) for b in stage.blocks)
    return scipy.sparse.csc_array(of_edges + of_blocks)


def _of_block(lefts: Tensor, block: Any, rights: Tensor) -> Any:
    """Σ lefts[s] ⊗ block[s, t] ⊗ rights[t], summed before it is spread over its pattern."""
    middles = block.matrices().permute(1, 2, 0, 3)
    masks = (lefts.any(0), middles.any(3).any(2), rights.any(0))
    nonzeros = lefts[:, masks[0]], middles[masks[1]], rights[:, masks[2]]
    values = torch.einsum("sa,bst,tc->abc", *nonzeros)
    a, b, c = (mask.nonzero().T for mask in masks)
    m, n, r = map(len, masks)
    places = ((a[:, :, None] * n + b[:, None])[..., None] * r + c[:, None, None]).flatten(1)
    entries = to_numpy(values).ravel(), tuple(places.numpy())
    return scipy.sparse.csr_array(entries, (m * n * r,) * 2)


def _left_basis(lefts: Tensor, groups: Groups, ranges: Sequence[slice]) -> tuple[Tensor, Tensor]:
    """One basis for all blocks of a group, and one label for columns that stay coupled.

    Multipliers and the directions that they constrain all have the label −1.
    """
    held = [ranges[k] for blocks, multipliers in groups if multipliers for k in blocks]
    turn = torch.eye(lefts.shape[1], dtype=lefts.dtype, device="cpu")
    labels = torch.full(lefts.shape[1:2], -1, device="cpu")
    for number, (blocks, multipliers) in enumerate(groups):
        own = [ranges[k] for k in blocks]
        definite = [] if multipliers else sorted(_definite(lefts, own), key=lambda pair: pair[0])
        if not definite:
            continue
        root = torch.linalg.inv(torch.linalg.cholesky(definite[0][1])).T
        couplings = [lefts[:, rows, columns].flatten(0, 1) for rows in held for columns in own]
        count, rotation = 0, torch.eye(len(root), dtype=root.dtype, device="cpu")
        if couplings and torch.cat(couplings).any():
            _, values, rotation = torch.linalg.svd(torch.cat(couplings) @ root)
            count = int((values > 1e-8 * values[0]).sum())
        constrained, free = (root @ rotation.T).tensor_split([count], dim=1)
        stiffness = sum(matrix for _, matrix in definite)
        modes = torch.linalg.eigh(free.T @ stiffness @ free).eigenvectors
        basis = torch.cat([constrained, free @ modes], dim=1)
        for columns in own:
            turn[columns, columns] = basis
            labels[columns][count:] = (
                torch.arange(free.shape[1], device="cpu") * len(groups) + number
            )
    return turn, labels


def _definite(lefts: Tensor, ranges: Sequence[slice]) -> Iterator[tuple[float, Tensor]]:
    """Yield the condition number and the symmetric part, scaled to trace 1, of each block whose
    symmetric part is definite."""
    for rows, columns in itertools.product(ranges, repeat=2):
        for block in lefts[:, rows, columns]:
            if block.trace():
                matrix = (block + block.T) / (2 * block.trace())
                values = torch.linalg.eigvalsh(matrix)
                if values[0] > 1e-13:
                    yield float(values[-1] / values[0]), matrix


def _right_basis(stage: Stage, lefts: Tensor, rights: Tensor, ranges: Sequence[slice]) -> Tensor:
    """The eigenvectors of the sum of the matrix logarithms of all blocks' means.

    The block that varies most dominates that sum.
    """
    total = torch.zeros_like(rights[0])
    for rows, columns in itertools.product(ranges, repeat=2):
        traces = lefts[:, rows, columns].diagonal(dim1=1, dim2=2).sum(1)
        mean = torch.tensordot(traces @ stage.traces, rights, dims=1)
        values, vectors = torch.linalg.eigh(mean + mean.T)
        if values.any():
            logarithms = values.abs().clamp(min=1e-8 * float(values.abs().max())).log()
            total += vectors * logarithms @ vectors.T
    found: Tensor = torch.linalg.eigh(total).eigenvectors
    return found
