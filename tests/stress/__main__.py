"""python -m tests.stress {cases,readers,signals} COUNT [FIRST]. It fails if an answer is wrong."""

import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import torch

from tests.stress import cases, readers, signals

SUITES = {
    "cases": lambda number, _: cases.run(number),
    "readers": readers.run,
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
    tally = Counter()
    for number in range(int(first), int(first) + int(count)):
        found = outcome(suite, number)
        status = "WRONG" if found.wrong else found.status
        tally[found.kind, status] += 1
        if status in ("WRONG", "crashed") or (suite, status) == ("cases", "refused"):
            print(number, status, f"{found.excess:.3g}", found.settings, flush=True)
    for (kind, status), total in sorted(tally.items()):
        print(f"{kind:24} {status:16} {total}")
    return any(status in ("WRONG", "crashed") for _, status in tally)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
