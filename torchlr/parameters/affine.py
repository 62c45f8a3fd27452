"""Operators that are affine in the parameters."""

from functools import partial
from typing import Any

import numpy as np

from torchlr.linalg.arrays import as_list
from torchlr.linalg.factors import Matrix, as_square


def checked_matrices(constant: Any, factors: Any, count: int) -> tuple[Matrix | None, list[Matrix]]:
    """Check the constant matrix, which may be None, and the matrices of `count` parameters."""
    given = as_list("factors", factors, "matrices")
    if len(given) != count:
        raise ValueError(f"factors has {len(given)} matrices for {count} parameters")
    square = partial(as_square, allow_complex=True)
    first = None if constant is None else square("constant", constant)
    present = {k: square(f"factors[{k}]", f) for k, f in enumerate(given) if f is not None}
    named = [("constant", first), *((f"factors[{k}]", matrix) for k, matrix in present.items())]
    name, shape = next(((n, m.shape) for n, m in named if m is not None), ("", None))
    if shape is None:
        raise ValueError("constant and all factors are None, so there is no matrix")
    zero = as_square("zero", np.zeros(shape[0]))
    found = [present.get(k, zero) for k in range(count)]
    for k, matrix in enumerate(found):
        if matrix.shape != shape:
            raise ValueError(f"factors[{k}] has shape {matrix.shape}, but {name} {shape}")
    return first, found
