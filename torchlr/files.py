"""`save` and `load`."""

import os
from typing import Any

from torchlr.calibration import files as posterior_files
from torchlr.calibration.posterior import Posterior
from torchlr.drivers.solution import Solution
from torchlr.operators import files as operator_files
from torchlr.operators.operator import Operator
from torchlr.registry import FORMATS
from torchlr.storage import (
    CHECKPOINT,
    COMPARISON,
    FOR_JOINT_LAWS,
    OPERATOR,
    POSTERIOR,
    SURROGATE,
    as_path,
    read_parts,
    rebuild,
    write_parts,
)
from torchlr.surrogates import files as surrogate_files
from torchlr.surrogates.surrogate import Surrogate
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor, check_tensor


def save(path: str | os.PathLike[str], x: LowRankTensor | Operator | Surrogate | Posterior) -> None:
    """Write a tensor, an operator or a result. If that fails, an earlier file stays whole.

    Args:
        path: the name of the file, which by custom ends in .safetensors.
        x: a tensor of any registered format, an `Operator`, or a `Surrogate` or a `Posterior` with
            its parameters and its runs.

    Raises:
        OSError: if the file cannot be written, is read-only, or is a pipe.
        TypeError: for a `BlockTensor`, whose blocks have to be saved one by one, and for an
            operator of a weighted field.

    >>> lr.save(folder / "x.safetensors", lr.ones((3, 4)))
    >>> lr.load(folder / "x.safetensors").shape
    (3, 4)
    """
    file = as_path(path)
    if isinstance(x, BlockTensor):
        raise TypeError("x is a BlockTensor: save each of its blocks")
    if isinstance(x, Surrogate):
        version = FOR_JOINT_LAWS if x.grid.distributions._joints else 1
        write_parts(file, SURROGATE, *surrogate_files.packed(x), version)
    elif isinstance(x, Posterior):
        write_parts(file, POSTERIOR, *posterior_files.packed(x), FOR_JOINT_LAWS)
    elif isinstance(x, Operator):
        write_parts(file, OPERATOR, *operator_files.packed(x))
    elif isinstance(x, Solution):
        raise TypeError(
            f"x is a {type(x).__name__}, which has no file format: pickle it, or save each of its "
            "low-rank tensors"
        )
    else:
        parts, structure = check_tensor("x", x, allow_complex=True)._parts()
        write_parts(file, FORMATS.name_of(type(x)), parts, structure)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a file that `save` wrote. The file holds no code, and none is run.

    Args:
        path: the name of the file.

    Returns:
        The tensor, the `Operator`, the `Surrogate` or the `Posterior`, on the CPU.

    Raises:
        OSError: if the file cannot be read.
        ValueError: if it is damaged, of a later version, or of a format that is not installed.
    """
    file = as_path(path)
    name, parts, structure = read_parts(file)
    if name == CHECKPOINT:
        raise ValueError(
            f"{file} is a checkpoint: pass it to minimize, as a Checkpoint with resume=True"
        )
    if name == COMPARISON:
        raise ValueError(f"{file} holds the runs of a comparison: give its folder to compare")
    readers: Any = {
        OPERATOR: operator_files,
        SURROGATE: surrogate_files,
        POSTERIOR: posterior_files,
    }
    if name not in readers:
        return rebuild(file, name, parts, structure)
    try:
        return readers[name].unpacked(file, parts, structure)
    except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        kind = name.removeprefix("torchlr ")
        raise ValueError(f"{file} does not hold a valid {kind}: {error}") from error
