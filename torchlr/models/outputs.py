"""Outputs that have names, from a dict or a data frame, as the columns of one array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import as_numbers
from torchlr.parameters.tables import named_columns, parsed

Names = tuple[tuple[str, int | None], ...]
"""Each name, with the length of its vector or None for a number."""


def joined(
    name: str, result: Any, *, rows: bool, allow_complex: bool = False, text_fails: bool = False
) -> tuple[Any, Names | None]:
    """A result with names as an array, which has `rows` or is for one point. Any other is returned
    as it is."""
    columns = None if isinstance(result, Tensor | float) else named_columns(result)
    if not columns or not all(isinstance(key, str) for key in columns):
        return result, None
    parts, names = list[Tensor](), []
    for key, column in columns.items():
        label = f"{name}[{key!r}]"
        given = parsed(label, column, text_fails=text_fails)
        part = as_numbers(label, given, allow_complex=allow_complex).detach().cpu()
        if part.ndim - rows not in (0, 1) or (rows and parts and len(part) != len(parts[0])):
            raise TypeError(
                f"{label} has shape {tuple(part.shape)}, where a number or a vector is needed"
                + " for each point" * rows
            )
        names.append((key, part.shape[-1] if part.ndim > rows else None))
        parts.append(part if part.ndim > rows else part[..., None])
    return torch.cat(parts, dim=-1), tuple(names)


def places(names: Names) -> dict[str, int | slice]:
    """The column or the columns of each name."""
    starts = np.cumsum([0, *(size or 1 for _, size in names)]).tolist()
    pairs = zip(names, starts, strict=False)
    return {
        key: start if size is None else slice(start, start + size) for (key, size), start in pairs
    }


def restored(plain: Sequence[Sequence[Any]] | None) -> Names | None:
    """From JSON."""
    return None if plain is None else tuple((str(key), size) for key, size in plain)


def in_order(name: str, given: Any, names: Names | None, missing: float) -> Any:
    """Values by name as an array with a column for each output. Any others are returned as they
    are."""
    if (columns := named_columns(given)) is None or not all(isinstance(k, str) for k in columns):
        return given
    if names is None:
        if hasattr(given, "to_numpy"):  # Its columns are then taken in their order.
            return parsed(name, given)
        raise TypeError(f"{name} has names, and the model's outputs have none: return a dict")
    for key in columns:
        checks.choice("output", key, [key for key, _ in names])
    parts = []
    for key, size in names:
        part = as_numbers(f"{name}[{key!r}]", parsed(name, columns.get(key, missing))).double()
        parts.append(
            part[..., None] if size is None else part.expand(size) if not part.ndim else part
        )
        if parts[-1].shape[-1] != (size or 1):
            raise ValueError(
                f"{name}[{key!r}] has shape {tuple(part.shape)}, and that output {size}"
            )
    count = max(part.shape[:-1] for part in parts)
    filled = [
        part.expand(*count, -1) if key not in columns or not count else part
        for part, (key, _) in zip(parts, names, strict=True)
    ]
    if len({part.shape[:-1] for part in filled}) > 1:
        raise ValueError(f"{name} must have as many repetitions of each output: fill up with NaN")
    return torch.cat(filled, dim=-1).numpy()
