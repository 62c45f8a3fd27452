"""Checks of the arrays that models and statements have in common."""

import math
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchlr import checks
from torchlr.errors import warn
from torchlr.linalg import arrays
from torchlr.linalg.factors import Matrix, as_matrix, as_square
from torchlr.linalg.scaling import shrinking_huge_rows
from torchlr.linalg.truncation import Truncation
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor, check_tensor

_NO_PAIRS = (
    "bounds must be (lower, upper), not a list of pairs: give scipy.optimize.Bounds(*zip(*pairs)), "
    "with an infinity for each None"
)


def control_matrix(value: Any, size: int) -> Matrix:
    matrix = as_matrix("control_matrix", value)
    if matrix.shape[0] != size:
        raise ValueError(
            f"control_matrix has shape {matrix.shape}, but needs {size} rows, one for each spatial "
            f"unknown{checks.transposed(matrix.shape, 0, size)}"
        )
    return matrix


def mass_matrix(name: str, value: Any, size: int, *, definite: bool) -> Matrix:
    matrix = as_square(name, value)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}, but ({size}, {size}) is needed")
    if not matrix.symmetric:
        raise ValueError(f"{name} must be symmetric")
    least = float(matrix.diagonal.min())
    if least < 0 or (definite and least == 0):
        raise ValueError(
            f"{name} must be positive {'definite' if definite else 'semidefinite'}, but has "
            f"{least:g} on its diagonal at index {int(matrix.diagonal.argmin())}"
        )
    return matrix


def field(
    name: str, value: Any, shape: tuple[int, ...], *, allow_complex: bool = False
) -> Tensor | LowRankTensor:
    if isinstance(value, LowRankTensor):
        return check_tensor(name, value, shape, allow_complex=allow_complex).detach()
    return arrays.as_vector(name, value, shape[0], allow_complex=allow_complex).detach().clone()


def pair(given: Any) -> tuple[Any, Any]:
    if given is None:
        return None, None
    if isinstance(given, scipy.optimize.Bounds):
        return np.squeeze(given.lb).copy(), np.squeeze(given.ub).copy()  # They are broadcast.
    if _is_pairs(given) and (len(given) != 2 or any(None in item for item in given)):
        raise ValueError(_NO_PAIRS)
    if not hasattr(given, "__len__") or len(given) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {given!r}")
    return given[0], given[1]


def length(bound: Any) -> int:
    return 1 if bound is None else arrays.as_numbers("bounds", bound).numel()


def bounds(given: Any, size: int) -> tuple[Tensor, Tensor]:
    if isinstance(given, list) and given and all(isinstance(item, tuple) for item in given):
        raise TypeError(_NO_PAIRS)
    vectors = []
    for k, (bound, default) in enumerate(zip(pair(given), (-math.inf, math.inf), strict=True)):
        name = f"bounds[{k}]"
        values = arrays.as_real(name, default if bound is None else bound, allow_infinite=True)
        values = values.expand(size) if values.ndim == 0 else values
        vector = arrays.as_vector(name, values, size, allow_infinite=True)
        vectors.append(vector.detach().to("cpu", torch.float64).clone())
    lower, upper = vectors
    crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if crossed.any():
        k = int(crossed.nonzero()[0])
        raise ValueError(
            f"bounds are crossed: nothing lies between the lower bound {lower[k]:g} and the "
            f"upper bound {upper[k]:g} at index {k}"
            + (f". {_NO_PAIRS}" if _is_pairs(given) else "")
        )
    if _is_pairs(given) and _may_mean_pairs(given, lower, upper):
        warn(
            f"bounds is read as the lower bounds {lower.tolist()} and the upper bounds "
            f"{upper.tolist()}, not as scipy's pair for each entry. To leave no doubt, give "
            "scipy.optimize.Bounds(lower, upper)",
            UserWarning,
        )
    return lower, upper


def _is_pairs(given: Any) -> bool:
    """Whether it has the form of scipy's bounds, with a pair of numbers for each entry."""
    if isinstance(given, np.ndarray):
        return given.ndim == 2 and given.shape[1] == 2
    return isinstance(given, list | tuple) and all(
        isinstance(item, list | tuple) and len(item) == 2 for item in given
    )


def _may_mean_pairs(given: Any, lower: Tensor, upper: Tensor) -> bool:
    """Whether 2 × 2 bounds are other intervals in scipy's reading, and there is a sign of that:
    they are tuples, as scipy's are by custom, or our reading fixes an entry."""
    intervals = lower[0] < lower[1] and upper[0] < upper[1] and lower[1] != upper[0]
    return bool(intervals and (isinstance(given[0], tuple) or (lower == upper).any()))


def lumped(mass: Matrix) -> Tensor:
    """Lump a mass matrix.

    Args:
        mass: a `Matrix`.

    Returns:
        Its row sums, or its diagonal if some of those vanish, as they can for elements of higher
        order.
    """
    row_sums = (mass @ torch.ones_like(mass.diagonal)[:, None])[:, 0]
    return row_sums if (row_sums > 0.1 * mass.diagonal).all() else mass.diagonal


def as_tensor(
    value: Tensor | LowRankTensor, shape: tuple[int, ...], format: str = "tt"
) -> LowRankTensor:
    """Bring a field into the form that solvers compute with.

    Args:
        value: a tensor, or a spatial vector that is the same at all parameters.
        shape: that of the result.
        format: the name of the result's format.

    Returns:
        A tensor in double precision on the CPU.
    """
    cls: type[LowRankTensor] = FORMATS.get(format)
    if isinstance(value, LowRankTensor):
        value = value.to("cpu", arrays.double(value.dtype))
        if (scales := _evening_scales(value)) is None:
            return cls._converted(value, Truncation())
        return cls._converted(value._scale_rows(scales), Truncation())._scale_rows(1 / scales)
    column = value.to("cpu", arrays.double(value.dtype))[:, None]
    return cls._from_factors([column, *(column.new_ones(n, 1) for n in shape[1:])])


def _evening_scales(x: LowRankTensor) -> Tensor | None:
    """Factors that shrink huge rows on mode 0, such as the load of a boundary penalty, or None.

    Even an exact conversion would take all other rows for rounding errors.
    """
    if x.ndim < 2 or x._max_rank() == 1:
        return None
    last = torch.tensor(x.shape[1:], device="cpu") - 1
    sizes = x.detach()._fibres(torch.stack([0 * last, last // 2, last])).abs().amax(0)
    return shrinking_huge_rows(sizes, sizes[sizes > 0].median())


def sample_of(value: Tensor | LowRankTensor) -> Tensor:
    """An array with the field's dtype and device."""
    return value if isinstance(value, Tensor) else value._any_part()
