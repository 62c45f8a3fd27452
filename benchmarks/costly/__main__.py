"""Designs as black boxes, on a budget of runs.

    python -m benchmarks.costly [developed | held-out | name ...] [--seeds N] [--max-runs 500]
    python -m benchmarks.costly references [developed | held-out | name ...]

A hit is at most 1% above the least objective, and fails at most 1.3 times as often as it may. A
risk that is bounded may be a tenth of a deviation too high. Where there is no solution, a hit has
the right status. A miss that says that it converged is FALSE.

Each error is shown as reported, and then as it is. That of the objective is relative to the least
one, and that of a probability to its target. The time is CPU time outside the model.

The second command computes the least objectives again, and shows them beside the stored ones.
"""

import argparse
import statistics
import sys
from collections import Counter

import numpy as np

from benchmarks.costly import developed, held_out, references
from benchmarks.costly.trial import attempt

HALVES = {"developed": developed.PROBLEMS, "held-out": held_out.PROBLEMS}
PROBLEMS = developed.PROBLEMS | held_out.PROBLEMS
HEADING = (
    f"{'':18} seed {'status':15} {'runs':>6} {'gap':>8} {'limit':>8} "
    f"{'objective error':>17} {'limit error':>17} {'s/run':>6}"
)


def row(name, seed, trial):
    status = trial.solution.status if trial.error is None else type(trial.error).__name__
    figures, truth, remark = "", trial.judgement, trial.error or ""
    if truth:
        limit = f"{truth.ratio:.2f}" if trial.problem.probability else ""
        limit = f"{truth.excess:.2f} sd" if trial.problem.limit_risk else limit
        errors = (*trial.objective_errors, *trial.constraint_errors)
        figures = f"{truth.gap:8.2%} {limit:>8} "
        figures += " ".join(" " * 8 if np.isnan(error) else f"{error:8.1e}" for error in errors)
        if not truth.admissible:
            remark = f"the control violates a constraint by {truth.violation:.1e}"
    return (
        f"{name:18} {seed:4} {status:15} {trial.runs:6} {figures:53} "
        f"{trial.seconds / max(trial.runs, 1):6.3f} {trial.verdict} {remark}"
    ).rstrip()


def benchmark(names, seeds, max_runs):
    print(HEADING)
    trials = []
    for name in names:
        for seed in range(seeds):
            trials.append(attempt(PROBLEMS[name], seed, max_runs=max_runs))
            print(row(name, seed, trials[-1]), flush=True)
    verdicts, runs = Counter(trial.verdict for trial in trials), [trial.runs for trial in trials]
    print(
        f"{verdicts['hit']} hits of {len(trials)} ({verdicts['hit'] / len(trials):.0%}), "
        f"{verdicts['FALSE']} false verdicts, a median of {statistics.median(runs):.0f} runs, "
        f"{sum(trial.seconds for trial in trials) / max(sum(runs), 1):.3f} s a run"
    )
    return bool(verdicts["FALSE"])


def show_references(names):
    for name in names:
        problem = PROBLEMS[name]
        if problem.status != "converged":
            print(f"{name:18} {problem.status}")
            continue
        control = references.optimum(problem)
        truth = problem.judge(control)
        print(
            f"{name:18} {truth.objective:.7g} (stored {problem.least:.7g}), "
            f"ratio {truth.ratio:.3f}, at [{', '.join(f'{x:.5g}' for x in control)}]",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("choices", nargs="*")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--max-runs", type=int, default=500)
    arguments = parser.parse_args()
    choices = [choice for choice in arguments.choices if choice != "references"]
    names = [name for choice in choices or HALVES for name in HALVES.get(choice, [choice])]
    if unknown := [name for name in names if name not in PROBLEMS]:
        parser.error(f"there is no {unknown[0]!r}: choose from {', '.join([*HALVES, *PROBLEMS])}")
    if "references" in arguments.choices:
        return show_references(names)
    return benchmark(names, arguments.seeds, arguments.max_runs)


if __name__ == "__main__":
    sys.exit(main())
