"""The optimisers of nonlinear models, against L-BFGS-B on an average over Sobol points.

    python benchmarks/sample_average.py [case ...]

Both minimise the same smoothed function. Each gets its cheapest setting at which the figure that it
reports is within the goal, in the root mean square over the seeds. Sampling is also told when to
stop: at the iterate from which its figure stays within a third of the goal of its limit. The
reference is an average over far more points. Our final check of violations is not counted, since
sampling makes none. Where the default takes over five times the runs, `tensors="always"` is tried.
"""

import functools
import sys
import time
import warnings

import numpy as np

import torchlr as lr
from torchlr.problems.baselines.sample_average import iterates
from torchlr.running.settings import make_problem

# The problem, its settings, the relative goals, the points of the reference, and the seeds.
CASES = {
    "cvar": ("cvar-elliptic", {}, (1e-4, 1e-5), 2**16, 3),
    "line": ("state-constraints", {}, (2e-4,), 2**17, 3),
    "square": ("state-constraints", {"dimension": 2}, (5e-4,), 2**14, 1),
    "obstacle": ("obstacle-control", {}, (1e-8,), 2**13, 2),
    "epidemic": ("epidemic-constraints", {}, (1e-3,), 2**10, 2),
}
TOLERANCES = (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 3e-6, 1e-6)


def by_sampling(statement, count, seed, goal, start=None):
    """The figure, the runs and the seconds."""
    ftol = 1e-5 * goal if start is None else goal / 100
    rows = np.array([step[2:] for step in iterates(statement, count, seed, ftol, start)])
    far = np.flatnonzero(abs(rows[:, 0] / rows[-1, 0] - 1) > goal / 3)
    return rows[-1 if start is not None else far.max(initial=-1) + 1]


def by_minimize(statement, tol, seed, tensors):
    options = {} if isinstance(statement, lr.RiskControl) else {"checks": 32}
    begin = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        found = lr.minimize(statement, tol=tol, seed=seed, tensors=tensors, **options)
    runs = found.evaluations - found.stats.get("violation_evaluations", 0)
    return found.risk or found.penalized, runs, time.perf_counter() - begin


def cheapest(method, settings, reference, goal, seeds):
    for setting in settings:
        rows = np.array([method(setting, seed) for seed in range(1, 1 + seeds)])
        if (error := np.sqrt(np.mean((rows[:, 0] / reference - 1) ** 2))) <= goal:
            break
    runs, seconds = rows[:, 1:].mean(0)
    reached = f"error {error:.1e}" + ("" if error <= goal else ", which MISSES the goal")
    return f"{setting:g}: {reached}, {runs:.0f} runs, {seconds:.2f} s", runs, seconds


def compare(name, settings, goals, most, seeds):
    problem = make_problem(name, settings, small=False)
    statement = problem.statement()
    start = lr.minimize(statement, tol=problem.tol).x
    reference = by_sampling(statement, most, 0, goals[-1], start)[0]
    counts = [2**k for k in range(most.bit_length() - 2)]
    for goal in goals:
        theirs = cheapest(
            lambda count, seed, goal=goal: by_sampling(statement, count, seed, goal),
            counts,
            reference,
            goal,
            seeds,
        )
        print(
            f"{name} {settings or ''} to {goal:g} of {reference:.10g}\n  Sobol points {theirs[0]}"
        )
        for tensors in ("auto", "always"):
            method = functools.partial(by_minimize, statement, tensors=tensors)
            ours = cheapest(method, TOLERANCES, reference, goal, seeds)
            print(f"  ours with tensors={tensors} at tol {ours[0]}")
            runs, seconds = theirs[1] / ours[1], theirs[2] / ours[2]
            print(f"  ratio of runs {runs:.2g}, of time {seconds:.2g}", flush=True)
            if runs > 1 / 5:
                break


if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        compare(*CASES[case])
