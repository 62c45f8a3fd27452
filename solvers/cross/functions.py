"""`cross`, `surrogate` and `apply`."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import Indices, as_indices, to_numpy
from torchlr.models.evaluator import Evaluator
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.registry import FORMATS
from torchlr.solvers.cross.measure import Measure
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.cross.sources import ModelSource, TensorSource
from torchlr.solving.monitor import warn_if_short
from torchlr.solving.solution import Solution
from torchlr.solving.solver import resolve
from torchlr.tensors.interface import LowRankTensor, check_tensor

_LARGE_MODE = 200


def cross(
    f: Callable[[Tensor], Any],
    shape: Sequence[int],
    *,
    rtol: float = 1e-8,
    max_rank: int | None = None,
    seed: int = 0,
    format: str = "tt",
    pivots: Any = None,
    x0: LowRankTensor | None = None,
    executor: Executor | None = None,
    max_evaluations: int = 10**6,
    batch_size: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Solution:
    """Approximate a tensor from few of its entries, with ranks that adapt to `rtol`.

    It takes about 2 d n r² entries, each computed once. `solution.error` is the relative Frobenius
    error on fresh entries, and the cross has converged only if that, with twice its standard
    error, is within `rtol`. No sample can rule out a feature on a tiny part of the grid: name an
    index of each such feature in `pivots`.

    Args:
        f: maps an N × d int64 tensor of indices to N values, or to N × q. The result then has the
            shape (q, *shape). It is float32 if the values are.
        pivots: N × d indices that the cross must see.
        x0: a start, which is returned if it passes the check, and else guides the first pass.
        executor: runs the calls of `f`. The result does not depend on its workers.
        max_evaluations: the most entries to compute.
        batch_size: the most points for one call. By default a request is cut into 16 calls if there
            is an executor or a cache, and else is not.
        cache: a file that keeps every value as it arrives. A later run of the same `f` reads it.
        **options: `max_iterations`, `callback`, `progress`, and `checks`, the least number of
            fresh entries that confirm convergence (256).

    A fault of `f` raises `ModelError`, which names the index.

    >>> solution = lr.cross(lambda index: index.sum(1), (10,) * 30)
    >>> solution.converged, max(solution.x.ranks), solution.evaluations < 5000
    (True, 2, True)
    """
    sizes = checks.shape("shape", shape)
    method = _options(options, rtol, max_rank, seed, format, x0)
    given = _pivots(pivots, sizes)
    model = Evaluator(
        "f",
        f,
        sizes,
        executor=executor,
        max_evaluations=max_evaluations,
        batch_size=batch_size,
        cache=cache,
    )
    measure = Measure([np.ones(n) for n in sizes])
    return warn_if_short(method.run(ModelSource(model), measure, format, given, x0))


def surrogate(
    model: Callable[[Tensor], Any],
    grid: ParameterGrid,
    *,
    rtol: float = 1e-6,
    max_rank: int | None = None,
    seed: int = 0,
    format: str = "tt",
    pivots: Any = None,
    x0: LowRankTensor | None = None,
    executor: Executor | None = None,
    max_evaluations: int = 10**6,
    batch_size: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Solution:
    """The `cross` of a model on a grid, with the error in the root mean square under its weights.

    `model` maps an N × d float64 tensor of parameters to N values, or to N × q. `pivots` are
    indices of nodes. The error is that at the nodes: between them, it also depends on their number.

    >>> grid = lr.ParameterGrid([scipy.stats.norm()] * 20, nodes=7)
    >>> y = lr.surrogate(lambda points: (points.sum(1) / 10).exp(), grid).x
    >>> round(float(grid.mean(y).log()), 6)
    0.1
    """
    check_grid(grid)
    method = _options(options, rtol, max_rank, seed, format, x0)
    given = _pivots(pivots, grid.shape)
    evaluator = Evaluator(
        "model",
        model,
        grid.shape,
        nodes=[to_numpy(nodes) for nodes in grid.nodes],
        executor=executor,
        max_evaluations=max_evaluations,
        batch_size=batch_size,
        cache=cache,
    )
    measure = Measure([to_numpy(weights) for weights in grid.weights])
    return warn_if_short(method.run(ModelSource(evaluator), measure, format, given, x0))


def apply(
    f: Callable[..., Any],
    *tensors: LowRankTensor,
    rtol: float = 1e-8,
    max_rank: int | None = None,
    seed: int = 0,
    weights: Mapping[int, Any] | None = None,
    pivots: Any = None,
    x0: LowRankTensor | None = None,
    max_evaluations: int = 10**7,
    **options: Any,
) -> LowRankTensor:
    """An elementwise function of tensors of one shape, by `cross`, in the first one's format.

    `f` gets one float64 vector of entries for each tensor. `weights` sets the norm of the error as
    in `round`. If the tolerance is not met, the best tensor comes with a `ConvergenceWarning` that
    gives its error. The result has no gradient.

    >>> x = lr.from_dense([[1.0, 4.0], [9.0, 16.0]])
    >>> round(float(lr.apply(torch.sqrt, x).sum()), 6)
    10.0
    """
    method = _options(options, rtol, max_rank, seed, "tt", x0)
    solution = elementwise(f, tensors, method, weights, pivots, x0, max_evaluations)
    result: LowRankTensor = warn_if_short(solution).x
    return result


def elementwise(
    f: Callable[..., Any],
    tensors: Sequence[LowRankTensor],
    method: Cross,
    weights: Mapping[int, Any] | None = None,
    pivots: Any = None,
    x0: LowRankTensor | None = None,
    max_evaluations: int = 10**7,
) -> Solution:
    """`apply`, with the whole solution and no warning."""
    if not callable(f):
        raise TypeError(f"f must be a function, got {type(f).__name__}; it comes first")
    if not tensors:
        raise TypeError("apply needs at least one tensor")
    first = check_tensor("tensors[0]", tensors[0])
    for k, tensor in enumerate(tensors):
        check_tensor(f"tensors[{k}]", tensor, first.shape)
    vectors = first._weights(weights)
    fibres = first.ndim > 1 and first.shape[0] > _LARGE_MODE and 0 not in vectors
    budget = checks.integer("max_evaluations", max_evaluations)
    source = TensorSource(f, tensors, budget, fibres=fibres)
    laws = [to_numpy(vectors[k]) if k in vectors else np.ones(n) for k, n in enumerate(first.shape)]
    given = _pivots(pivots, first.shape)
    given = None if given is None else given[:, fibres:]
    return method.run(source, Measure(laws[fibres:]), first, given, x0)


def _options(
    options: Mapping[str, Any],
    rtol: float,
    max_rank: int | None,
    seed: int,
    format: str,
    x0: object,
) -> Cross:
    FORMATS.get(format)
    if x0 is not None:
        check_tensor("x0", x0)
    return resolve("solver", Cross(rtol=rtol, max_rank=max_rank, seed=seed), Cross, options)


def _pivots(pivots: Any, shape: Sequence[int]) -> Indices | None:
    if pivots is None:
        return None
    single = np.ndim(pivots) == 1 and len(pivots) > 0
    return as_indices("pivots", [pivots] if single else pivots, shape).cpu().numpy()
