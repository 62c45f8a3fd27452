"""`lr.minimize` with the defaults, beside a sample average, on one thread.

    python -m benchmarks.pde_control [targets | developed | held-out | scaling | name ...]

The sample average has to reach our true gap, but no less than the reference can resolve: 1e-4 under
a CVaR, and 1e-6 under the mean. Our own gap is usually far below that. Sampling has luck on some
seeds, so the targets take the median of three.
"""

import sys
import time
import warnings

import numpy as np
import psutil
import threadpoolctl
import torch

import torchlr as lr
from benchmarks.pde_control import problems
from benchmarks.pde_control.baseline import factorized, sampled, true_gap

GROUPS = {
    "targets": problems.TARGETS,
    "developed": problems.DEVELOPED,
    "held-out": problems.HELD_OUT,
}
PROBLEMS = {name: make for group in GROUPS.values() for name, make in group.items()}


def timed(case, statement=None):
    begin = time.process_time()
    with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
        solution = lr.minimize(statement or case.statement())
    return solution, time.process_time() - begin


def compare(name, case, statement=None, seeds=1):
    solution, seconds = timed(case, statement)
    few = len(solution.x) <= 130 and not case.power
    count = (4096 if few else 1024) // (1 if case.level else 2)
    gap = true_gap(case, count, solution.x.numpy())
    ours = gap(solution.x)
    wanted = max(ours, 1e-4 if case.level else 1e-6)
    trials = [sampled(case, gap, wanted, count // 2, seed) for seed in range(seeds)]
    points, theirs = sorted(trials, key=lambda trial: trial[1])[seeds // 2]
    print(
        f"{name:16} {solution.status} by {solution.method}: gap {ours:.0e}, "
        f"{solution.stats['full_solves']} full solves, {seconds:.2f} s. Sampling: "
        f"{'over ' * (points < 0)}{abs(points)} points, {theirs:.2f} s. "
        f"Ratio {theirs / seconds:.1f}",
        flush=True,
    )
    return theirs / seconds


def scaling():
    for cells in (64, 202):
        case, process = problems.heated_edge(cells), psutil.Process()
        begin, before, peak = time.process_time(), process.memory_info().rss, []
        factors = factorized(case.at("operator", np.zeros(6)))
        one, statement = time.process_time() - begin, case.statement()
        begin = time.process_time()
        solution = lr.minimize(
            statement, callback=lambda _, p=peak, m=process: p.append(m.memory_info().rss)
        )
        print(
            f"{case.mass.shape[0]} unknowns: {solution.stats['full_solves']} full solves, "
            f"{time.process_time() - begin:.1f} s and {(max(peak) - before) / 1e6:.0f} MB. "
            f"One factorisation: {one:.3f} s and {12 * factors.nnz / 1e6:.1f} MB"
        )


def main(choices):
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)
    timed(problems.heated_edge(4))  # Starts the libraries.
    for choice in choices or GROUPS:
        if choice == "scaling":
            scaling()
            continue
        ratios = [
            compare(name, PROBLEMS[name](), seeds=3 if name in problems.TARGETS else 1)
            for name in GROUPS.get(choice, [choice])
        ]
        if len(ratios) > 1:
            print(f"{choice}: {np.exp(np.log(ratios).mean()):.1f} times as fast as sampling")


if __name__ == "__main__":
    main(sys.argv[1:])
