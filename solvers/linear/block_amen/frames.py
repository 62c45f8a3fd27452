"""The cores after the first, which all blocks share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr import BlockTensor
from torchlr.toolkit import Truncation, from_cores, rounded, to_cores
from torchlr.toolkit.linalg import Stage, flip, orthogonalize, unfold_core, unfold_operator


def spanning(trains: Sequence[Sequence[Tensor]], truncation: Truncation) -> list[Tensor]:
    """Right-orthogonal cores for the modes after the first, shared by all the trains.

    They represent each train to the tolerance, relative to its own norm.
    """
    parts = []
    for first, *cores in trains:
        part = from_cores([torch.linalg.qr(first[0], mode="r").R[None], *cores])
        if (size := float(part.norm())) > 0:
            parts.append(part / size)
    stacked = rounded(from_cores(to_cores(BlockTensor(parts))), truncation)
    return flip(orthogonalize(flip(to_cores(stacked))))[1:]


def from_right(cores: Sequence[Tensor], frames: Sequence[Tensor]) -> list[Tensor]:
    """Entry k is all that follows mode k of a train, projected onto the frames."""
    found = [cores[0].new_ones(1, 1)]
    for core, frame in zip(flip(cores), flip(frames), strict=False):
        found.append(frame.flatten(0, 1).T @ unfold_core(found[-1], core).flatten(0, 1))
    return found[::-1]


def operator_from_right(stages: Sequence[Stage], frames: Sequence[Tensor]) -> list[Tensor]:
    """Entry k is the operator's part after mode k, projected onto the frames on both sides."""
    found = [frames[0].new_ones(1, 1)]
    for stage, frame in zip(reversed(stages), flip(frames), strict=False):
        found.append(unfold_operator(stage.flipped, found[-1], frame).project(frame))
    return found[::-1]


def coordinates(cores: Sequence[Tensor], frames: Sequence[Tensor]) -> Tensor:
    """The first core, n × r, of a train's projection onto the frames."""
    return torch.mm(cores[0][0], from_right(cores, frames)[0].T)
