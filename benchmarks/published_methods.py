"""The algorithms of Garreis and Ulbrich beside our defaults, by time and true error.

Run it as `python benchmarks/published_methods.py [disk-control] [obstacle]`. The error is the mean
one against direct solves at random points of the grid.
"""

import sys

import torchlr as lr

TABLES = {
    "disk-control": {"linear_solvers": ["amen", "als-cross"], "parameters": 10},
    # The tolerance is the paper's mean error.
    "obstacle": {
        "solvers": [lr.solvers.InteriorPoint(method="barrier"), "cross-of-exact-solves"],
        "parameters": 5,
        "tol": 3.3e-3,
    },
}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        print(name, lr.compare(name, time_limit=900, memory_limit=8, **TABLES[name]), sep="\n")
