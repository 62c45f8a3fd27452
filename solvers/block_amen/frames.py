"""The cores after the first, which all blocks share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr.formats.tt import TT
from torchlr.formats.tt.rounding import orthogonalize, truncate
from torchlr.formats.tt.trains import Applied, Plain, Train, flip
from torchlr.linalg.truncation import Truncation, compress_rows
from torchlr.operators.channels import Stage
from torchlr.tensors.blocks import BlockTensor


def spanning(trains: Sequence[Sequence[Tensor]], truncation: Truncation) -> list[Tensor]:
    """Cores, orthogonal from the right, that hold the rows of each train relative to its own
    norm."""
    parts = []
    for first, *cores in trains:
        part = TT._of([compress_rows(first[0])[None], *cores])
        if (size := float(part.norm())) > 0:
            parts.append(part / size)
    stacked = BlockTensor._of(parts)._to_cores(Truncation())
    return flip(truncate(orthogonalize(Plain(stacked)), truncation).cores)[1:]


def from_right(train: Train, frames: Sequence[Tensor]) -> list[Tensor]:
    """Entry k is all that follows mode k of a train, projected onto the frames."""
    flipped, found = train.flipped(), [train.end]
    for step, core in enumerate(flip(frames)):
        found.append(flipped.unfold(step, found[-1]).project(core))
    return found[::-1]


def operator_from_right(stages: Sequence[Stage], frames: Sequence[Tensor]) -> list[Tensor]:
    return from_right(Applied(stages, [frames[0].new_zeros(1, 1, len(frames[0])), *frames]), frames)


def coordinates(cores: Sequence[Tensor], frames: Sequence[Tensor]) -> Tensor:
    """The first core, n × r, of a train's projection onto the frames."""
    return torch.mm(cores[0][0], from_right(Plain(cores), frames)[0].T)
