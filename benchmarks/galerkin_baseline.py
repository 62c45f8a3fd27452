"""The Galerkin problems, against the same preconditioned Krylov methods without truncation.

The baselines are CG and scipy's MINRES on full arrays, with the same sparse products and
factorisations on the same threads. `true_error` is the distance from their solutions.
"""

import sys

import torchlr as lr
from torchlr.problems.random_diffusion import EllipticControl, HeatControl, RandomHeat

CASES = {
    "random-heat": RandomHeat(cells=157),
    "elliptic-control": EllipticControl(),
    "heat-control": HeatControl(steps=32),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        found = lr.compare(CASES[name], reference="full-rank")
        ours, theirs = (row["solve_seconds"] for row in found.rows)
        print(f"{name}: {theirs / ours:.1f} times as fast\n{found}", flush=True)
