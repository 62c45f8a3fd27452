"""An optimiser's last iterate on disk. docs/optimization.md describes the layout."""

import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlr.drivers.fingerprints import DETAILS, agree, describe, describe_setting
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

_OURS = ("settings", "format", "problem", "solver")  # The names that describe any run start so.


class Checkpoint:
    """A file that `minimize` rewrites after every iteration, whole or not at all.

    Args:
        path: the name of the file. A relative one refers to the present working directory.
        resume: whether to go on from the file, if it exists. It is refused if the statement, the
            format, the solver or its options differ, but for limits such as `max_iterations`.
        settings: more names and values that must be the same, such as those of a model's function,
            which cannot be compared. A value may be nested, and a function counts by its name.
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


def settings_of(checkpoint: Checkpoint, format: str, problem: Any, solver: Any) -> dict[str, Any]:
    """The description of a run, which has to agree with that in the file."""
    pairs = [("settings" + DETAILS, {"keys": sorted(map(repr, checkpoint.settings))})]
    for key, value in checkpoint.settings.items():
        plain = isinstance(key, str) and re.split(r"[.\[]", key)[0] not in _OURS
        pairs += describe_setting(key if plain else f"settings[{key!r}]", value)
    for name, value in (("format", format), ("problem", problem), ("solver", solver)):
        pairs += describe(name, value)
    return dict(pairs)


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
    stored = _comparable(structure["settings"], settings)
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
        raise ValueError(
            f"the checkpoint {path} is of other settings: {name.removesuffix(DETAILS)} "
            f"{_change(name, stored[name], value)}. Restore that, or do not resume"
        )


def _change(name: str, old: Any, new: Any) -> str:
    if isinstance(old, dict) and isinstance(new, dict):
        added, removed = (
            [k for k in a["keys"] if k not in b["keys"]] for a, b in ((new, old), (old, new))
        )
        changes = (("gained", added), ("lost", removed))
        return " and ".join(f"has {verb} {', '.join(keys[:5])}" for verb, keys in changes if keys)
    if isinstance(old, list | dict) or isinstance(new, list | dict):
        return "differs"  # The fingerprint of an array would tell the user nothing.
    if name.endswith(DETAILS) and isinstance(old, int):
        return f"had a length of {old}, and now has {new}"
    return f"was {old!r}, and now is {new!r}"


def _comparable(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The stored settings, as they can be compared with those of this release."""
    grids = tuple(n.removesuffix(".corner") for n in stored if n.endswith(".corner") and n in given)
    # A grid's mapped rules have fewer digits than are compared, so they count only without others.
    kept = {name: value for name, value in stored.items() if name not in grids}
    if "settings" + DETAILS in stored:
        return kept
    # Releases 0.1 and 0.2 integrated torch's laws in their own precision, often float32.
    for name in kept.keys() & given.keys():
        if name.startswith(grids) and agree(kept[name], given[name], rtol=1e-5):
            del kept[name]
    # They did not store the number of constraints, but their names show it.
    count = sum(bool(re.fullmatch(r"problem\.constraints\[\d+\]", name)) for name in stored)
    return {"problem.constraints" + DETAILS: count, **kept}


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
