"""Ten posteriors within 500 runs, and then a control and a portfolio under laws from data.

A hit has its means within 0.1 deviations, its deviations within 10%, and its log-evidence within
0.2. A peer is told the first of its settings that hits, and only the runs of that one count.
"""

import argparse
import warnings

import numpy as np

import torchlr as lr
from benchmarks.calibration import decisions
from benchmarks.calibration.peers import PEERS
from benchmarks.calibration.problems import PROBLEMS
from benchmarks.calibration.reference import TARGETS, figures, reference
from benchmarks.toolbox.timing import show, timed

BUDGETS = 40, 80, 160, 500


def posteriors(names, seeds):
    rows = []
    for name in names:
        problem = PROBLEMS[name]()
        exact, _ = reference(problem)
        trials = [timed(problem.calibrated, max_runs=500, seed=s, repeats=1) for s in range(seeds)]
        errors = np.max([exact.errors(figures(found)) for found, _ in trials], axis=0)
        converged = sum(found.converged for found, _ in trials)
        runs, seconds = np.median([(found.evaluations, t) for found, t in trials], axis=0)
        rows.append(
            [
                name,
                str(len(problem.prior)),
                str(converged),
                *(f"{e:.3f}" for e in errors),
                f"{runs:.0f}",
                f"{seconds:.1f}",
            ]
        )
    header = [
        "problem",
        "parameters",
        "converged",
        "mean",
        "deviation",
        "evidence",
        "runs",
        "seconds",
    ]
    show(f"The worst errors of {seeds} seeds", header, rows)


def budgets(names, seeds):
    rows = []
    for name in names:
        problem, row = PROBLEMS[name](), [name]
        exact, _ = reference(problem)
        for budget in BUDGETS:
            with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
                found = problem.calibrated(max_runs=budget, seed=seeds - 1)
            row.append(
                f"{(exact.errors(figures(found)) / TARGETS).max():.2f}" + " *" * found.converged
            )
        rows.append(row)
    show(
        "The worst error over its target, by max_runs. A star has converged",
        ["problem", *map(str, BUDGETS)],
        rows,
    )


def peers(names, seeds):
    for name in names:
        problem = PROBLEMS[name]()
        exact, _ = reference(problem)
        ours, row = problem.calibrated(max_runs=500).evaluations, [name]
        for peer in PEERS.values():
            for found, runs in peer(problem, seeds):  # noqa: B007 (The last one is shown.)
                if hit := exact.hit(found):
                    break
            row.append(f"{'' if hit else 'misses at '}{runs:,} ({runs / ours:.0f})")
        show("Runs, with their ratio to ours", ["problem", *PEERS], [row])


def main():
    parts = {
        "posteriors": posteriors,
        "budgets": budgets,
        "peers": peers,
        "decisions": lambda *_: decisions.main(),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    for name in given.parts:
        parts[name](given.problems, given.seeds)


if __name__ == "__main__":
    main()
