"""A solver of your own, which runs in every format. The folder "plugin" shows how to ship one."""

from dataclasses import dataclass

import scipy.sparse

import torchlr as lr


@dataclass(frozen=True, kw_only=True)
class SteepestDescent(lr.LinearSolver):
    """For a positive definite operator. The fields are its options."""

    margin: float = 100.0  # How much finer than the tolerance the iterates are rounded.

    def iterate(self, system, x0):
        # Yield each iterate. `lr.solve` stops asking once it has checked that one is good enough.
        A, b, rtol = system.A, system.b, system.truncation.rtol / self.margin
        x = 0 * b if x0 is None else x0
        while True:
            residual = (b - A @ x).round(rtol=0.01)
            yield x, float(residual.norm() / b.norm())
            length = residual.dot(residual) / residual.dot(A @ residual)
            x = lr.combine([1, length], [x, residual], rtol=rtol)


lr.register_solver("steepest-descent", SteepestDescent)

K = scipy.sparse.diags_array([-1.0, 4.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
A = lr.KroneckerOperator([{k: K} for k in range(4)], (20,) * 4)
for format in ("tt", "ht", "tucker"):
    solution = lr.solve(A, lr.ones(A.shape, format=format), solver="steepest-descent", rtol=1e-6)
    print(solution.message, solution.x)
    assert solution.converged
