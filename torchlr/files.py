"""`save` and `load`."""

import os
from typing import Any

from torchlr.registry import FORMATS
from torchlr.storage import (
    CHECKPOINT,
    COMPARISON,
    SURROGATE,
    as_path,
    read_parts,
    rebuild,
    write_parts,
)
from torchlr.surrogates.files import packed, unpacked
from torchlr.surrogates.surrogate import Surrogate
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor, check_tensor


def save(path: str | os.PathLike[str], x: LowRankTensor | Surrogate) -> None:
    """Write a tensor of any registered format, or a `Surrogate` with its parameters and its runs.
    If the write fails, an earlier file stays whole.

    >>> lr.save(folder / "x.safetensors", lr.ones((3, 4)))
    >>> lr.load(folder / "x.safetensors").shape
    (3, 4)
    """
    file = as_path(path)
    if isinstance(x, BlockTensor):
        raise TypeError("x is a BlockTensor: save each of its blocks")
    if isinstance(x, Surrogate):
        write_parts(file, SURROGATE, *packed(x))
    else:
        parts, structure = check_tensor("x", x)._parts()
        write_parts(file, FORMATS.name_of(type(x)), parts, structure)


def load(path: str | os.PathLike[str]) -> Any:
    """Read the tensor or the `Surrogate` that `save` wrote, onto the CPU. The file holds no code,
    and none is run."""
    file = as_path(path)
    name, parts, structure = read_parts(file)
    if name == CHECKPOINT:
        raise ValueError(
            f"{file} is a checkpoint: pass it to minimize, as a Checkpoint with resume=True"
        )
    if name == COMPARISON:
        raise ValueError(f"{file} holds the runs of a comparison: give its folder to compare")
    if name != SURROGATE:
        return rebuild(file, name, parts, structure)
    try:
        return unpacked(file, parts, structure)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{file} does not hold a valid surrogate: {error}") from error
