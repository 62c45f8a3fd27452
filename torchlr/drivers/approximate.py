"""`cross` and `apply`."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from torch import Tensor

from torchlr import checks, limits
from torchlr.drivers.base import CrossSolver, choose_solver
from torchlr.drivers.cross_run import run_cross
from torchlr.drivers.solution import Solution
from torchlr.drivers.verdict import warn_if_short
from torchlr.linalg.arrays import Indices, as_indices
from torchlr.linalg.truncation import Truncation
from torchlr.models.elementwise import Elementwise
from torchlr.models.grid_functions import ModelOnGrid
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.layout import Layout

TT = checks.DefaultName("tt")
RTOL = checks.Default(1e-8)
_LARGEST_MODE = 2**62  # Indices are int64.


def cross(
    f: Callable[[Tensor], Any],
    shape: Sequence[int],
    *,
    solver: str | CrossSolver = "pca-cross",
    rtol: float = RTOL,
    max_rank: int | None = None,
    seed: int = 0,
    format: str = TT,
    tree: Any = None,
    pivots: Any = None,
    x0: LowRankTensor | None = None,
    executor: Executor | None = None,
    max_evaluations: int = 10**6,
    batch_size: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Solution:
    """Approximate a tensor from few of its entries, with ranks that adapt to a tolerance.

    This is called a cross approximation. It takes about 2 d n r² entries, and computes each only
    once. No sample can rule out a feature on a tiny part of the grid: name an index of each such
    feature in `pivots`. Jumps and kinks are found by bisection, also if the modes are digits.

    Args:
        f: maps an N × d int64 tensor of indices to N values, or to N × q. The result then has the
            shape (q, *shape). It has the values' dtype, which may be complex.
        shape: the size of each of the d modes.
        solver: the name of a cross solver, or an instance. The default, `solvers.PCACross`, is
            Nouy's higher-order principal component analysis.
        rtol: the error that is allowed, relative to the Frobenius norm of the result. The default
            is 1e-5 in single precision.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.
        format: the name of the result's format. In "qtt" the cross computes on the digits, so that
            a mode may have 2⁶² indices. It goes over to whole modes if ranks make those cheaper.
        tree: for "ht", which is then the default format: "balanced", "linear", nested pairs of
            modes, or "auto", which spends 2 d² entries on finding one. Modes keep their order.
        pivots: N × d indices that the cross must see.
        x0: a start. It is returned if it passes the check, and else guides the first sweep.
        executor: runs the calls of `f`. The result does not depend on its workers.
        max_evaluations: the most entries to compute.
        batch_size: the most points for one call. By default a request is cut into 16 calls if there
            is an executor or a cache, and else is not.
        cache: a file that keeps every value as it arrives. A later run of the same `f` reads it.
        **options: options of the solver: `max_iterations`, `time_limit`, `callback`, `progress`,
            and `checks`, the least number of fresh entries that confirm convergence (256).
            "tt-cross" also has `enrichment`.

    Returns:
        A `Solution` with the tensor as `x`. Its `error` is the relative Frobenius error on fresh
        entries. It has converged only if that, with twice its standard error, is within `rtol`, and
        else a `ConvergenceWarning` gives the cause.

    Raises:
        ModelError: if f raises, or returns NaN or a wrong shape. It names the index.

    >>> solution = lr.cross(lambda index: index.sum(1), (10,) * 30)
    >>> solution.converged, max(solution.x.ranks), solution.evaluations < 5000
    (True, 2, True)
    """
    sizes = _checked_shape(shape, format)
    method, goal = checked_solver(solver, options, format, x0), checked_goal(rtol, max_rank, seed)
    given, layout = checked_pivots(pivots, sizes), Layout.checked(format, tree, len(sizes))
    function = ModelOnGrid(
        f,
        sizes,
        name="f",
        executor=executor,
        max_evaluations=max_evaluations,
        batch_size=batch_size,
        cache=cache,
        allow_complex=True,
    )
    function._may_be_digits = True
    default = isinstance(rtol, checks.Default)
    return warn_if_short(run_cross(function, method, goal, layout, x0, given, default_rtol=default))


def apply(
    f: Callable[..., Any],
    *tensors: LowRankTensor,
    solver: str | CrossSolver = "pca-cross",
    rtol: float = RTOL,
    max_rank: int | None = None,
    seed: int = 0,
    weights: Mapping[int, Any] | None = None,
    pivots: Any = None,
    x0: LowRankTensor | None = None,
    max_evaluations: int = 10**7,
    **options: Any,
) -> LowRankTensor:
    """Apply a function to each entry of some tensors, by a `cross`.

    Args:
        f: gets one vector of entries for each tensor, in double precision, and returns a vector.
            Any of them may be complex.
        *tensors: one or more, all of one shape.
        solver: the name of a cross solver, or an instance.
        rtol: the error that is allowed, relative to the Frobenius norm of the result. The default
            is 1e-5 in single precision.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.
        weights: the norm of the error, as in `LowRankTensor.round`.
        pivots, x0, max_evaluations: as in `cross`.
        **options: options of the solver: `max_iterations`, `time_limit`, `callback`, `progress` and
            `checks`.

    Returns:
        A tensor in the first one's format, without a gradient. If it misses the tolerance, a
        `ConvergenceWarning` gives its error.

    Raises:
        ModelError: if f returns NaN, infinity or a wrong shape. It names the index.

    >>> x = lr.from_dense([[1.0, 4.0], [9.0, 16.0]])
    >>> round(float(lr.apply(torch.sqrt, x).sum()), 6)
    10.0
    """
    method, goal = checked_solver(solver, options, "tt", x0), checked_goal(rtol, max_rank, seed)
    function = Elementwise(
        f, tensors, weights=weights, max_evaluations=max_evaluations, allow_complex=True
    )
    given = checked_pivots(pivots, tensors[0].shape)
    given = None if given is None else given[:, function.vector :]
    default = isinstance(rtol, checks.Default)
    solution = run_cross(function, method, goal, tensors[0], x0, given, default_rtol=default)
    result: LowRankTensor = warn_if_short(solution).x
    return result


def _checked_shape(shape: Sequence[int], format: str) -> tuple[int, ...]:
    """A mode may be huge if the format splits it into small digits."""
    cls = FORMATS.get(format)
    splits = len(cls._digits_of(_LARGEST_MODE)) > 1
    sizes = checks.shape("shape", shape, _LARGEST_MODE if splits else limits.MODE_SIZE)
    for k, size in enumerate(sizes):
        if (digit := max(cls._digits_of(size))) > limits.MODE_SIZE:
            raise ValueError(
                f"shape[{k}] has the factor {digit:,}, above {limits.MODE_SIZE:,}, which the "
                "format does not split: take a size with small factors, such as a power of two"
            )
    return sizes


def checked_solver(
    solver: object, options: Mapping[str, Any], format: str, x0: object
) -> CrossSolver:
    FORMATS.get(format)
    if x0 is not None:
        check_tensor("x0", x0, allow_complex=True)
    also = "rtol", "max_rank", "seed", "max_evaluations"
    return choose_solver("solver", solver, CrossSolver, also, **options)


def checked_goal(rtol: float, max_rank: int | None, seed: int) -> Truncation:
    return Truncation(checks.number("rtol", rtol), max_rank, seed)


def checked_pivots(pivots: Any, shape: Sequence[int]) -> Indices | None:
    if pivots is None:
        return None
    single = np.ndim(pivots) == 1 and len(pivots) > 0
    return as_indices("pivots", [pivots] if single else pivots, shape).cpu().numpy()
