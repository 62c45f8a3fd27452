"""Numbers from a table: a data frame, one of its rows or columns, a dict or a structured array."""

from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor


def named_columns(table: Any) -> dict[Any, Any] | None:
    """The columns by name, or None if it has no names. For one row of a frame, they are numbers."""
    if isinstance(table, np.ndarray) and table.dtype.names:
        return {name: table[name].copy() for name in table.dtype.names}
    if not hasattr(table, "keys") or isinstance(table, Tensor) or scipy.sparse.issparse(table):
        return None
    keys = list(table.keys())
    if repeated := [
        key for key, count in Counter(keys).items() if count > 1 and isinstance(key, str)
    ]:
        raise ValueError(f"the table has several columns of the name {repeated[0]!r}")
    if getattr(table, "ndim", 2) == 1 and not any(isinstance(key, str) for key in keys):
        return None  # It is one column of a frame, and these are the numbers of its rows.
    return {key: table[key] for key in keys}


def row_labels(table: Any) -> list[Any] | None:
    """Those of a data frame or of one of its columns, and else None."""
    index = getattr(table, "index", None)
    return index.tolist() if index is not None and hasattr(index, "tolist") else None


def parsed(name: str, given: Any, *, text_fails: bool = False) -> Any:
    """Read cells that are text or other objects as numbers. Anything else is returned as it is.

    Args:
        text_fails: whether a cell that is no number stands for a failed run, and becomes NaN.
    """
    if not isinstance(given, list | tuple | np.ndarray | str) and not hasattr(given, "to_numpy"):
        return given
    try:
        cells = np.asarray(given.to_numpy() if hasattr(given, "to_numpy") else given)
    except (ValueError, TypeError, RuntimeError):  # Its rows differ in length, or are tensors.
        return given
    if cells.dtype.kind not in "OUS":
        return cells.copy() if hasattr(given, "to_numpy") else given
    found, columns = np.full(cells.shape, np.nan), getattr(given, "columns", None)
    for index, cell in np.ndenumerate(cells.astype(object)):
        try:
            found[index] = float(cell)
        except (TypeError, ValueError):
            if text_fails:
                continue
            labels = row_labels(given) or range(len(np.atleast_1d(cells)))
            places = [f" in row {labels[row]!r}" for row in index[:1]]
            places += [f" of column {k if columns is None else columns[k]!r}" for k in index[1:2]]
            kind = ValueError if index else TypeError
            raise kind(f"{name} has {cell!r}{''.join(places)}, which is no number") from None
    return found
