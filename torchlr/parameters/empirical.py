"""A table of scenarios, as the law of the parameters."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, as_numbers, as_vector, to_numpy
from torchlr.parameters.joint import Parameters
from torchlr.parameters.joint_laws import Table
from torchlr.parameters.tables import named_columns, parsed, row_labels


class Empirical(Parameters):
    """Parameters that take the rows of a table, and no other values.

    It goes wherever a list of distributions does, or into such a list beside independent ones.

    Args:
        points: N × d values, or N values of one parameter. A data frame or a dict of columns gives
            the parameters their names.
        weights: the N probabilities of the rows, up to a factor. By default they are equal.

    Raises:
        ValueError: if a value is missing or infinite, or a weight is negative.

    >>> days = lr.Empirical({"demand": [3.0, 4.0, 8.0], "price": [1.0, 1.0, 2.0]}, [2, 1, 1])
    >>> round(float(lr.surrogate(lambda p: p.prod(1), days).mean()), 6)
    6.5
    """

    def __new__(cls, points: Any, weights: Any = None) -> Self:
        values, names = as_table("points", points)
        shares = np.ones(len(values))
        if weights is not None:
            shares = to_numpy(
                as_vector("weights", parsed("weights", weights), len(values)).double()
            )
            if shares.min() < 0:
                row = int(shares.argmin())
                raise ValueError(f"weights must not be negative, and has {shares[row]:g} at {row}")
            if not shares.any():
                raise ValueError("weights are all zero")
        return cls._of_joint(Table(values, shares / shares.max()), names)

    @property
    def points(self) -> Tensor:
        """The rows that have any weight."""
        return torch.tensor(self._own.points, device="cpu")

    @property
    def weights(self) -> Tensor:
        """Their probabilities."""
        return torch.tensor(self._own.weights, device="cpu")

    def __repr__(self) -> str:
        return f"Empirical({len(self._own.points):,} rows of {len(self)} parameters)"

    @property
    def _own(self) -> Table:
        assert self._table is not None
        return self._table


def as_table(name: str, given: Any) -> tuple[Array, list[str] | None]:
    """A copy of N × d finite values, and the names of the columns if they have any."""
    names = None
    if (columns := named_columns(given)) is None:
        values = to_numpy(as_numbers(name, parsed(name, given)).double())
        values = values[:, None] if values.ndim == 1 else values
    else:
        labels = [f"{name}[{key!r}]" for key in columns]
        parts = [as_numbers(n, parsed(n, c)) for n, c in zip(labels, columns.values(), strict=True)]
        if len({part.shape for part in parts}) != 1 or parts[0].ndim != 1:
            shapes = [tuple(part.shape) for part in parts]
            raise ValueError(f"{name} must have columns of one length, and has the shapes {shapes}")
        values = np.column_stack([to_numpy(part.double()) for part in parts])
        names = list(columns) if all(isinstance(key, str) for key in columns) else None
    if values.ndim != 2 or not values.size:
        raise ValueError(f"{name} must have shape (N, d), a row for each case; got {values.shape}")
    if (missing := np.argwhere(~np.isfinite(values))).size:
        row, k = missing[0].tolist()
        label, column = (row_labels(given) or range(len(values)))[row], names[k] if names else k
        raise ValueError(
            f"{name} has {values[row, k]} in row {label!r} of column {column!r}, and "
            f"{len(set(missing[:, 0]))} such rows in all: drop them, or fill them in"
        )
    return values.copy(), names
