"""Operators that are affine in the parameters."""

from typing import Any

from torchlr.linalg.arrays import as_list
from torchlr.linalg.factors import Matrix, as_square


def checked_matrices(constant: Any, factors: Any, count: int) -> tuple[Matrix | None, list[Matrix]]:
    """Check the constant matrix, which may be None, and the matrices of `count` parameters."""
    given = as_list("factors", factors, "matrices")
    if len(given) != count:
        raise ValueError(f"factors has {len(given)} matrices for {count} parameters")
    first = None if constant is None else as_square("constant", constant)
    found = [as_square(f"factors[{k}]", factor) for k, factor in enumerate(given)]
    name, shape = ("factors[0]", found[0].shape) if first is None else ("constant", first.shape)
    for k, matrix in enumerate(found):
        if matrix.shape != shape:
            raise ValueError(f"factors[{k}] has shape {matrix.shape}, but {name} {shape}")
    return first, found
