"""A `Posterior` as arrays and plain data. docs/calibration.md describes the layout."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchlr.calibration import law  # noqa: F401 (It registers its kind of joint law.)
from torchlr.calibration.posterior import Moments, Posterior
from torchlr.drivers.solution import Status, Step
from torchlr.parameters import files

_PLAIN = ("message", "residual", "error", "iterations", "evaluations", "method", "computed_in")
_ARRAYS = ("x", "points", "values")


def packed(found: Posterior) -> tuple[dict[str, Tensor], dict[str, Any]]:
    items = {name: getattr(found, name) for name in (*_PLAIN, "stats", "_law", "_moments")}
    items |= {name: getattr(found, name).numpy() for name in _ARRAYS}
    history = [(step.residual, step.max_rank, step.seconds) for step in found.history]
    parts: dict[str, Tensor] = {}
    return parts, files.packed(items | {"status": str(found.status), "history": history}, parts)


def unpacked(file: Path, parts: Mapping[str, Tensor], structure: Any) -> Posterior:
    items = files.unpacked(structure, parts)
    items |= {name: torch.from_numpy(items[name]) for name in _ARRAYS}
    return Posterior(
        **{name: items[name] for name in (*_PLAIN, *_ARRAYS, "_law")},
        status=Status(items["status"]),
        history=tuple(Step(k, *row) for k, row in enumerate(items["history"])),
        stats=items["stats"] | {"warnings": tuple(items["stats"]["warnings"])},
        _moments=Moments(*items["_moments"]),
    )
