"""python -m tests.stress {cases,readers} [COUNT [FIRST]]. It fails if any answer is wrong."""

import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

import torch

from tests.stress import cases, readers


def outcome(suite, number):
    try:
        if suite == "cases":
            return cases.run(number)
        with tempfile.TemporaryDirectory() as folder:
            return readers.run(number, Path(folder))
    except Exception:
        return cases.Outcome(suite, traceback.format_exc(limit=-2), "crashed")


def main(suite, count="10000", first="0"):
    torch.set_num_threads(1)
    tally = Counter()
    for number in range(int(first), int(first) + int(count)):
        found = outcome(suite, number)
        status = "WRONG" if found.wrong else found.status
        tally[found.kind, "read" if (suite, status) == ("readers", "converged") else status] += 1
        if status in ("WRONG", "crashed") or (suite, status) == ("cases", "refused"):
            print(number, status, f"{found.excess:.3g}", found.settings, flush=True)
    for (kind, status), total in sorted(tally.items()):
        print(f"{kind:10} {status:16} {total}")
    return any(status in ("WRONG", "crashed") for _, status in tally)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
