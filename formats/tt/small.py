"""Rounding of small trains by LAPACK itself. Through torch, the calls cost more than their work."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.linalg import get_lapack_funcs
from torch import Tensor

from torchlr.linalg.differentiation import varies
from torchlr.linalg.scaling import spread
from torchlr.linalg.truncation import ErrorBudget, Truncation, roundoff

# Larger cores would wake the threads of numpy's BLAS, which then compete with torch's.
_LARGEST_CORE = 8192


def round_small(cores: Sequence[Tensor], truncation: Truncation) -> list[Tensor] | None:
    """`orthogonalize` and `truncate` in one. None if the train is unsuitable: too large, not on the
    CPU, in need of gradients, or of extreme scale."""
    small = all(c.is_cpu and not varies(c) and c.numel() <= _LARGEST_CORE for c in cores)
    if len(cores) < 2 or not small:
        return None
    arrays = [core.numpy(force=True) for core in cores]
    geqrf, orgqr, gesdd = get_lapack_funcs(("geqrf", "orgqr", "gesdd"), arrays[:1])
    upper = np.tri(max(map(len, arrays)), dtype=arrays[0].dtype).T

    # From left to right, a QR of each core but the last, which ends up in `matrix`.
    bases: list[Any] = []
    left, exponent = upper[:1, :1], 0
    with np.errstate(all="ignore"):
        for array in arrays:
            matrix = (left @ array.reshape(len(array), -1)).reshape(-1, array.shape[2])
            largest = float(np.abs(matrix).max())
            if not 1e-30 < largest < 1e30:
                return None
            shift = math.frexp(largest)[1]
            matrix = matrix * 2.0**-shift
            exponent += shift
            if len(bases) < len(arrays) - 1:
                reflectors, scales, *_ = geqrf(matrix)
                left = reflectors[: len(scales)] * upper[: len(scales), : array.shape[2]]
                bases.append(orgqr(reflectors[:, : len(scales)], scales, overwrite_a=True)[0])
    sizes = np.linalg.norm(left, axis=0) * np.linalg.norm(arrays[-1][:, :, 0], axis=1).astype(float)
    noise = roundoff(cores[0].dtype) * math.ldexp(float(np.linalg.norm(sizes)), -shift)
    budget = ErrorBudget(truncation, float(np.linalg.norm(matrix)), len(bases), noise)

    # From right to left, an SVD of each bond.
    rounded = []
    rank = 1
    for basis, array in zip(bases[::-1], arrays[:0:-1], strict=True):
        unfolding = matrix.reshape(basis.shape[1], -1).T
        vectors, values, rows, failed = gesdd(unfolding, full_matrices=False)
        if failed:
            return None
        kept = budget.rank(values)
        core = np.ascontiguousarray(vectors[:, :kept].T)
        rounded.append(core.reshape(kept, array.shape[1], rank))
        matrix = basis @ (rows[:kept].T * values[:kept])
        rank = kept
    return spread([torch.from_numpy(array) for array in (matrix[None], *rounded[::-1])], exponent)
