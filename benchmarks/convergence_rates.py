"""How the optimal control depends on the penalty of a bound, and on the smoothing of sparsity.

Each row has the relative distances from the solution at the last value.
"""

import torchlr as lr
from torchlr.problems.poisson import BoundedPoisson, SparsePoisson


def distance(a, b):
    return f"{float((a - b).norm() / b.norm()):.1e}"


def penalties():
    def solved(penalty):
        return lr.minimize(BoundedPoisson(penalty=penalty).statement(), checks=65536)

    limit = solved(1e4)
    for penalty in (10.0, 30.0, 100.0, 300.0, 1000.0, 3000.0):
        found = solved(penalty)
        print(
            f"penalty {penalty:5g}: violation {found.violation:.1e}, "
            f"objective {found.objective:.4f}, control {distance(found.x, limit.x)}, "
            f"{found.iterations} steps"
        )


def smoothings():
    def solved(smoothing):
        return lr.minimize(SparsePoisson(smoothing=smoothing).statement(), tol=1e-7)

    limit, grid = solved(1e-6), SparsePoisson().equation.grid
    for smoothing in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):
        found = solved(smoothing)
        print(
            f"smoothing {smoothing:.0e}: control {distance(found.x, limit.x)}, "
            f"mean {distance(grid.mean(found.x), grid.mean(limit.x))}, "
            f"variance {distance(grid.variance(found.x), grid.variance(limit.x))}, "
            f"objective {found.objective / limit.objective - 1:.1e}, {found.iterations} steps"
        )


if __name__ == "__main__":
    penalties()
    smoothings()
