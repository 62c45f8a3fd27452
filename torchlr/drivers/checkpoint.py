"""An optimiser's last iterate on disk. docs/optimization.md describes the layout."""

import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlr.drivers.fingerprints import agree
from torchlr.drivers.solution import Restart, Step
from torchlr.storage import (
    CHECKPOINT,
    COMPARISON,
    SURROGATE,
    as_path,
    pack,
    read_parts,
    unpack,
    write_parts,
)
from torchlr.tensors.blocks import BlockTensor


class Checkpoint:
    """A file that `minimize` rewrites after every iteration, whole or not at all.

    Args:
        path: the name of the file. A relative one refers to the present working directory.
        resume: whether to go on from the file, if it exists. It is refused if the statement, the
            format, the solver or its options differ, but for limits such as `max_iterations`.
        settings: more names and values that must be the same, such as those of a model's function,
            which cannot be compared.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        resume: bool = False,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(settings, Mapping | None):
            raise TypeError(f"settings must map names to values, got {type(settings).__name__}")
        self.path = as_path(path).absolute()  # A model may change the working directory.
        self.resume = bool(resume)
        self.settings = dict(settings or {})

    def __repr__(self) -> str:
        return f"Checkpoint({str(self.path)!r}, resume={self.resume})"


def write(path: Path, settings: Mapping[str, Any], history: Sequence[Step], start: Any) -> None:
    rows = [
        (s.residual, s.max_rank, s.seconds, math.nan if s.objective is None else s.objective)
        for s in history
    ]
    parts = {"history": torch.tensor(rows, dtype=torch.float64, device="cpu")}
    structure = {"settings": settings, "start": _packed(start, "start", parts)}
    write_parts(path, CHECKPOINT, parts, structure)


def read(
    path: Path, settings: Mapping[str, Any], unresolved: Mapping[str, Any] | None = None
) -> tuple[list[Step], Any]:
    """The history, and the start from which its last step is made again.

    Release 0.1 stored a solver's options before the defaults that depend on the problem were
    filled in. So a stored value may also be the `unresolved` one.
    """
    kind, parts, structure = read_parts(path)
    if kind != CHECKPOINT:
        held = {SURROGATE: "a surrogate", COMPARISON: "a comparison"}.get(kind, "a tensor")
        raise ValueError(f"{path} holds {held}, and is no checkpoint")
    stored = structure["settings"]
    kept = {k: v for k, v in (unresolved or {}).items() if k in stored and agree(stored[k], v)}
    check_settings(path, stored, {**settings, **kept})
    try:
        history = [
            Step(k, residual, int(rank), seconds, None if math.isnan(objective) else objective)
            for k, (residual, rank, seconds, objective) in enumerate(parts["history"].tolist())
        ]
        return history, _unpacked(structure["start"], "start", parts, path)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks its part {error}") from None


def solver_of(path: Path) -> str | None:
    """The name of the class of the solver that wrote a checkpoint."""
    kind, _, structure = read_parts(path)
    return structure["settings"].get("solver") if kind == CHECKPOINT else None


def check_settings(path: Path, stored: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    for name, value in json.loads(json.dumps(given)).items():
        if name not in stored or agree(stored[name], value):
            continue
        change = f"was {stored[name]!r}, and now is {value!r}"
        if isinstance(value, list):  # The fingerprint of an array would tell the user nothing.
            change = "differs"
        raise ValueError(
            f"the checkpoint {path} is of other settings: {name} {change}. Restore that, or do "
            "not resume"
        )


def _packed(value: Any, name: str, parts: dict[str, Tensor]) -> Any:
    """JSON for the value. Its arrays go to `parts`, under names that start with `name`."""

    def items(pairs: Iterable[tuple[Any, Any]]) -> dict[str, Any]:
        return {str(key): _packed(item, f"{name}/{key}", parts) for key, item in pairs}

    if isinstance(value, Restart):
        return {"kind": "restart", "items": items({"x": value.x, **value.state}.items())}
    if isinstance(value, BlockTensor):
        return {"kind": "blocks", "items": items(enumerate(value.blocks))}
    return pack(value, name, parts)


def _unpacked(entry: Any, name: str, parts: Mapping[str, Tensor], path: Path) -> Any:
    items = {k: _unpacked(v, f"{name}/{k}", parts, path) for k, v in entry.get("items", {}).items()}
    match entry["kind"]:
        case "restart":
            return Restart(items.pop("x"), items)
        case "blocks":
            return BlockTensor(list(items.values()))
    return unpack(entry, name, parts, path)
