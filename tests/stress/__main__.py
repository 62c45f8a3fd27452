"""python -m tests.stress {cases,combinations,dynamics,readers,resumes,signals} COUNT [FIRST].

It fails if an answer is wrong.
"""

import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import numpy as np
import torch

from tests.stress import cases, combinations, dynamics, readers, resumes, signals

SUITES = {
    "cases": lambda number, _: cases.run(number),
    "combinations": lambda number, _: combinations.run(number),
    "dynamics": lambda number, _: dynamics.run(number),
    "readers": readers.run,
    "resumes": resumes.run,
    "signals": signals.run,
}


def outcome(suite, number):
    try:
        with tempfile.TemporaryDirectory() as folder:
            return SUITES[suite](number, Path(folder))
    except Exception:
        return cases.Outcome(suite, traceback.format_exc(limit=-2), "crashed")


def main(suite, count, first="0"):
    torch.set_num_threads(1)
    tally, bars = Counter(), []
    for number in range(int(first), int(first) + int(count)):
        found = outcome(suite, number)
        status = "WRONG" if found.wrong else found.status
        tally[found.kind, status] += 1
        bars += [found.bar] if found.bar else []
        if status in ("WRONG", "crashed") or (suite, status) == ("cases", "refused"):
            print(number, status, f"{found.excess:.3g}", found.settings, flush=True)
    for (kind, status), total in sorted(tally.items()):
        print(f"{kind:24} {status:16} {total}")
    if bars:
        errors, widths = np.array(bars).T
        print(
            f"{len(bars)} error bars: {np.mean(errors <= 3 * widths):.1%} cover the truth within "
            f"three, and their median is {np.median(widths / errors):.1f} times the true error"
        )
    return any(status in ("WRONG", "crashed") for _, status in tally)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
