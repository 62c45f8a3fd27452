"""The start of a local solve in a growing subspace, for the problems that have a mass matrix."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.solvers.sweeps.local import Projected
from torchlr.solvers.sweeps.parts import Inverse
from torchlr.toolkit.linalg import Subspace

_SMALL = 40  # A site of up to this many unknowns is solved in its whole space.


def local_subspace(operator: Projected, mass: Projected | None, block: Tensor) -> Subspace:
    """One that holds the block's cores, as flat rows."""
    shape = block.shape[1:]

    def flat(term: Projected) -> Callable[[Tensor], Tensor]:
        return lambda rows: term.times(rows.reshape(-1, *shape)).flatten(1)

    rows = block.flatten(1)
    if rows.shape[1] <= _SMALL:
        rows = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    return Subspace(flat(operator), mass and flat(mass), rows)


def on_rows(inverse: Inverse, shape: torch.Size) -> Callable[[Tensor], Tensor]:
    return lambda rows: torch.stack([inverse(row.reshape(shape)).flatten() for row in rows])
