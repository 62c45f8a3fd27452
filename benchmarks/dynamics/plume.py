"""The mean and the variance of a plume over time, beside Sobol points with Crank–Nicolson steps.

Sampling is told how many steps and points suffice: the points are the median of five seeds. The
reference is a far tighter `evolve`, which is itself compared with fine steps at some points.
"""

import argparse

import numpy as np

import torchlr as lr
from benchmarks.dynamics.examples import plume, sobol
from benchmarks.pde_control.baseline import factorized
from benchmarks.toolbox.timing import show, timed

TIMES, TOLERANCE = np.linspace(0, 1, 17), 1e-3


def stepped(A, start, mass, points, steps):
    """The states at the later times, with so many steps between two."""
    half, found = TIMES[1] / steps / 2, np.empty((len(points), len(TIMES) - 1, len(start)))
    for point, states in zip(points, found, strict=True):
        matrix, y = A(point), start
        factors, forward = factorized(mass - half * matrix), mass + half * matrix
        for k in range(len(states) * steps):
            states[k // steps] = y = factors.solve(forward @ y)
    return found


def moments(states_at, points):
    sums = np.zeros((2, 1, 1))
    for part in np.split(points, max(1, len(points) // 64)):
        states = states_at(part)
        sums = sums + np.array([states.sum(0), np.square(states).sum(0)]) / len(points)
    return np.array([sums[0], sums[1] - sums[0] ** 2])


def errors(found, exact):
    """Those of the mean and of the variance, each at its worst time."""
    return (np.linalg.norm(found - exact, axis=2) / np.linalg.norm(exact, axis=2)).max(1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=64)
    A, start, mass = problem = plume(parser.parse_args().cells)
    tight = lr.evolve(A, start, TIMES, mass=mass, rtol=TOLERANCE / 10)
    exact = np.array([tight.mean()[1:], tight.variance()[1:]])

    def reference(points):
        return np.stack([tight.grid.evaluate(x, points) for x in tight.states[1:]], axis=1)

    few = sobol(16, 99)
    fine = (4 * stepped(*problem, few, 32) - stepped(*problem, few, 16)) / 3
    print(
        f"The reference is off by {errors(moments(reference, few), moments(lambda _: fine, few))}"
    )
    rows = []
    for seed in range(3):
        path, seconds = timed(lr.evolve, A, start, TIMES, mass=mass, seed=seed, repeats=1)
        found = errors(np.array([path.mean()[1:], path.variance()[1:]]), exact)
        rows.append([f"evolve, {path.status}", path.evaluations, found, seconds])

    def bias(steps):
        coarse = stepped(*problem, few, steps)
        return errors(moments(lambda _: coarse, few), moments(lambda _: fine, few)).max()

    def needed(seed):
        counts = (64 * 2**k for k in range(9))
        return next(
            n for n in counts if errors(moments(reference, sobol(n, seed)), exact).max() < TOLERANCE
        )

    steps = next(n for n in range(1, 64) if bias(n) < TOLERANCE)
    count, seed = sorted((needed(seed), seed) for seed in range(5))[2]
    points = sobol(count, seed)
    found, seconds = timed(moments, lambda p: stepped(*problem, p, steps), points, repeats=1)
    rows.append([f"Sobol, {16 * steps} steps", count, errors(found, exact), seconds])
    table = [[name, str(n), *(f"{e:.0e}" for e in pair), f"{t:.1f}"] for name, n, pair, t in rows]
    show("A plume", ["method", "trajectories", "mean", "variance", "seconds"], table)
    print(f"Ratio {seconds / np.median([row[-1] for row in rows[:-1]]):.1f}")


if __name__ == "__main__":
    main()
