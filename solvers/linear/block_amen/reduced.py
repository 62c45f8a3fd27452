"""The sweep over the cores after the first, with the block index in the core that is solved."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr import BlockOperator
from torchlr.solvers.linear.block_amen.frames import from_right, operator_from_right
from torchlr.solvers.linear.block_amen.local import solve_core
from torchlr.toolkit import Truncation
from torchlr.toolkit.linalg import choose_rank, left_singular, unfold_core, unfold_operator

_PINNED = 0.25


class Group(NamedTuple):
    """Blocks of one size, which share their bases so that projection keeps the block structure."""

    blocks: list[int]
    multipliers: bool
    """Whether they only enforce constraints on other blocks, as a pressure does."""


def groups_of(A: BlockOperator) -> list[Group]:
    members = [[k for k, n in enumerate(A.sizes) if n == size] for size in dict.fromkeys(A.sizes)]
    empty = [all(_is_empty(A.entries[i][j]) for i, j in itertools.product(m, m)) for m in members]
    return [Group(m, zero and not all(empty)) for m, zero in zip(members, empty, strict=True)]


def _is_empty(entry: Any) -> bool:
    """Whether a block is zero, except in a few rows such as that of a pinned pressure."""
    return entry is None or (abs(entry.mean_matrix()).sum(1) > 0).mean() < _PINNED


def sweep(
    A: BlockOperator,
    load: Sequence[Tensor],
    first: Tensor,
    frames: Sequence[Tensor],
    goal: Truncation,
) -> dict[int, list[Tensor]]:
    """From the stacked spatial core `first`, better cores for each block that is no multiplier.

    The solution keeps its constraints, and so does a basis of it. Multipliers then drop out of the
    projected systems, but for the few that the constraints' right-hand sides need. That is the
    elimination of the pressure.
    """
    groups, sizes = groups_of(A), list(A.sizes)
    rights, loads = operator_from_right(A.stages, frames), from_right(load, frames)
    left = left_load = first.new_ones(1, 1)
    core = first[None]
    bases: list[list[Tensor]] = [[] for _ in sizes]
    for mode, stage in enumerate(A.stages):
        unfolded = unfold_core(left_load, load[mode])
        rhs = unfolded @ loads[mode].T
        if mode:
            core = solve_core(stage, left, rights[mode], rhs, core, groups, sizes, goal.rtol / 10)
        rows = [size * (stage.size if mode else 1) for size in sizes]
        parts, sources = (array.flatten(0, 1).split(rows) for array in (core, rhs))
        if mode == len(frames):
            break
        shared: dict[int, Tensor] = {}
        for blocks, multipliers in groups:
            spanned = sources if multipliers else parts
            basis = _basis([spanned[k] for k in blocks], goal, multipliers)
            shared |= dict.fromkeys(blocks, basis)
        test = torch.block_diag(*(shared[k] for k in range(len(sizes))))
        test = test.reshape(*core.shape[:2], -1)
        sizes = [shared[k].shape[1] for k in range(len(sizes))]
        for k, basis in shared.items():
            bases[k].append(basis)
        left = unfold_operator(stage, left, test).project(test)
        left_load = test.flatten(0, 1).T @ unfolded.flatten(0, 1)
        core = unfold_core(test.flatten(0, 1).T @ core.flatten(0, 1), frames[mode])
    found = {}
    for k in (k for blocks, multipliers in groups if not multipliers for k in blocks):
        modes = (A.sizes[k], *A.shape[1:])
        matrices = zip([*bases[k], parts[k]], modes, strict=True)
        found[k] = [m.reshape(-1, n, m.shape[1]) for m, n in matrices]
    return found


def _basis(parts: Sequence[Tensor], goal: Truncation, may_be_empty: bool) -> Tensor:
    nonzero = [part / part.norm() for part in parts if part.any()]
    if not nonzero:
        return torch.eye(
            len(parts[0]), 0 if may_be_empty else 1, dtype=parts[0].dtype, device="cpu"
        )
    vectors, values = left_singular(torch.cat(nonzero, dim=1))
    return vectors[:, : choose_rank(values, goal.rtol, goal.max_rank)]
