"""The two preconditioners of the full-space method on `cvar-elliptic`, as the regularization falls.

    python benchmarks/kkt_preconditioners.py

The table has the products with the KKT matrix in all spatial solves, and the time.
"""

import time
from dataclasses import dataclass, field

import torchlr as lr
from torchlr.problems.cvar_elliptic import CVaRElliptic


@dataclass(frozen=True, kw_only=True)
class Counted(lr.solvers.BlockAMEn):
    tallies: list = field(default_factory=list)

    def iterate(self, system, x0):
        self.tallies.append(system.tally)
        return super().iterate(system, x0)


def main():
    for regularization in (1e-2, 1e-4, 1e-6, 1e-8):
        problem = CVaRElliptic(cells=32, parameters=4, nodes=3, regularization=regularization)
        statement = problem.statement(equation=True)
        for name in ("control", "matching"):
            solver, start = Counted(enrichment=4), time.perf_counter()
            found = lr.minimize(
                statement, solver="full-space", preconditioner=name, linear_solver=solver, tol=1e-4
            )
            products = sum(tally.count for tally in solver.tallies)
            print(
                f"{regularization:g} {name}: {found.status} in {found.iterations} steps, "
                f"{products} products, {time.perf_counter() - start:.1f} s"
            )


if __name__ == "__main__":
    main()
