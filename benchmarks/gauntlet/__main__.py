"""Every problem in every disguise, with the defaults.

    python -m benchmarks.gauntlet [--seeds N] [developed | held-out | name ...]

A row has the verdicts, the largest true gap of those that converged, and the median runs and time.
A gap far below zero would show a poor reference.
"""

import argparse
import statistics
import sys
from collections import Counter

from benchmarks.gauntlet import designs, developed, equations, held_out
from benchmarks.gauntlet.variants import VARIANTS, attempt

HALVES = {
    "developed": developed.PROBLEMS | designs.DEVELOPED | equations.DEVELOPED,
    "held-out": held_out.PROBLEMS | designs.HELD_OUT | equations.HELD_OUT,
}
PROBLEMS = HALVES["developed"] | HALVES["held-out"]


def main(choices, seeds):
    total = Counter()
    for name in [name for choice in choices or HALVES for name in HALVES.get(choice, [choice])]:
        trials = {
            f"{label}, seed {seed}": attempt(PROBLEMS[name], variant, seed=seed)
            for label, variant in VARIANTS.items()
            for seed in range(seeds)
        }
        verdicts = Counter(trial.verdict for trial in trials.values())
        gaps = [trial.gap for trial in trials.values() if trial.solution.converged]
        gap = max(gaps, key=abs, default=0)
        runs = statistics.median(trial.solution.evaluations or 0 for trial in trials.values())
        seconds = statistics.median(trial.seconds for trial in trials.values())
        right = f"{verdicts['right']} of {len(trials)} right"
        print(f"{name:16} {right} {gap:8.0e} {runs:8.0f} runs {seconds:6.1f} s", flush=True)
        for label, trial in trials.items():
            if trial.verdict != "right":
                print(
                    f"    {label}: {trial.verdict}, gap {trial.gap:.1e}. {trial.solution.message}"
                )
        total += verdicts
    print(", ".join(f"{total[verdict]} {verdict}" for verdict in ("right", "gave up", "FALSE")))
    return bool(total["FALSE"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("choices", nargs="*")
    parser.add_argument("--seeds", type=int, default=1)
    sys.exit(main(**vars(parser.parse_args())))
