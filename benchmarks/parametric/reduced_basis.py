"""python -m benchmarks.parametric.reduced_basis [blocks ...]

The mean and the variance of the thermal block, beside pyMOR: snapshots at Sobol points, their POD,
and the reduced model at more Sobol points. Each side gets its fastest setting whose error is within
the goal, in the root mean square over three seeds. Times include all set-up but the assembly.

pyMOR's `rom.solve` takes one point a call. The second figure solves its reduced systems in batches
with numpy instead.
"""

import itertools
import sys
import time
import warnings

import numpy as np
import scipy.stats
from pymor.algorithms.pod import pod
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.reductors.basic import StationaryRBReductor

import torchlr as lr
from benchmarks.parametric.problems import thermal_matrices

LAW, GOALS, SEEDS = scipy.stats.uniform(0.1, 0.9), (1e-3, 1e-4), (1, 2, 3)
SIZES, MOST_POINTS = (6, 8, 12, 16, 24, 32, 48, 64, 96), 2**17


def timed(function, *arguments):
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def by_tensor(parts, load, nodes, rtol, seed):
    grid = lr.ParameterGrid([LAW] * len(parts), nodes=nodes)
    with warnings.catch_warnings(action="ignore"):
        A, b = grid.operator(None, parts), grid.constant(load)
        x = lr.solve(A, b, grid=grid, rtol=rtol, seed=seed).x
    return grid.mean(x).numpy(), grid.variance(x).numpy()


def sobol(dimension, count, seed):
    return LAW.ppf(scipy.stats.qmc.Sobol(dimension, rng=seed).random(count))


def reduce(parts, load, size, seed):
    """From half as many snapshots again as it has functions."""
    weights = [ProjectionParameterFunctional("a", len(parts), k) for k in range(len(parts))]
    operator = LincombOperator([NumpyMatrixOperator(part.tocsc()) for part in parts], weights)
    model = StationaryModel(operator, NumpyMatrixOperator(load[:, None]))
    snapshots = model.solution_space.empty()
    for point in sobol(len(parts), 256, seed + 100)[: 3 * size // 2]:
        snapshots.append(model.solve(point))
    basis = pod(snapshots, modes=size)[0]
    return StationaryRBReductor(model, basis).reduce(), basis.to_numpy()


def statistics(rom, basis, points):
    matrices = np.array([operator.matrix for operator in rom.operator.operators])
    load = rom.rhs.as_range_array().to_numpy()
    batches = np.array_split(points, 1 + len(points) // 256)
    found = np.vstack(
        [np.linalg.solve(np.tensordot(p, matrices, 1), load)[..., 0] for p in batches]
    )
    return basis @ found.mean(0), (basis @ np.cov(found.T, bias=True) * basis).sum(1)


def errors(results, reference):
    """Of the mean and of the variance."""
    squares = np.square(np.array(results) - reference).sum(2).mean(0)
    return np.sqrt(squares) / np.linalg.norm(reference, axis=1)


def tensor_settings(parts, load, reference):
    for nodes, rtol in itertools.product((7, 10, 13), (3e-2, 1e-2, 3e-3, 1e-3, 3e-4)):
        results, times = zip(
            *(timed(by_tensor, parts, load, nodes, rtol, s) for s in SEEDS), strict=True
        )
        yield errors(results, reference), np.median(times), f"{nodes} nodes, rtol {rtol:g}"


def reduced_settings(parts, load, reference):
    """With the times of `rom.solve`, and then of the batches."""
    for size in SIZES:
        models, times = zip(*(timed(reduce, parts, load, size, s) for s in SEEDS), strict=True)
        rom, count, before = models[0][0], 64, np.inf
        one = timed(list, map(rom.solve, sobol(len(parts), 256, 0)))[1] / 256
        while count <= MOST_POINTS:
            pairs = zip(models, SEEDS, strict=True)
            runs = [timed(statistics, *model, sobol(len(parts), count, s)) for model, s in pairs]
            found = errors([result for result, _ in runs], reference)
            seconds = np.median(times) + np.array([one * count, np.median([t for _, t in runs])])
            yield found, seconds, f"{size} functions, {count} points"
            if count >= 4096 and (found > 0.9 * before).all():
                break  # The basis is the limit.
            before, count = found, 2 * count
        if (found <= min(GOALS)).all():
            return


def compare(blocks):
    parts, load = thermal_matrices(blocks)
    reference = np.array(by_tensor(parts, load, 17, 3e-5, 0))
    ours = list(tensor_settings(parts, load, reference))
    theirs = list(reduced_settings(parts, load, reference))
    for (k, name), goal in itertools.product(enumerate(["mean", "variance"]), GOALS):
        seconds, setting = min((t, words) for error, t, words in ours if error[k] <= goal)
        print(f"{blocks} × {blocks}, {name} to {goal:g}: {seconds:.2f} s with {setting}")
        for way, label in enumerate(["pyMOR", "in batches"]):
            met = [(t[way], words) for error, t, words in theirs if error[k] <= goal]
            other, words = min(met, default=(np.inf, "out of reach"))
            print(f"  {label}: {other / seconds:.2g} times as long, with {words}", flush=True)


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    for blocks in map(int, sys.argv[1:] or (2, 3)):
        compare(blocks)
