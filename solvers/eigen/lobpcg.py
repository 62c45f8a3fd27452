"""The lowest eigenpairs by a block method that needs only the tensor interface."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchlr import EigenSolver, LowRankTensor
from torchlr.toolkit import Eigenproblem, LazySum, Stall, Summand, Truncation
from torchlr.toolkit.linalg import Array

_DIRECTIONS = (
    0.05  # The tolerance of a search direction. The step along it is optimal all the same.
)
_PATIENCE = 30  # Without a preconditioner, the residual may rise for many steps.


@dataclass(frozen=True, kw_only=True)
class LOBPCG(EigenSolver):
    """The locally optimal block preconditioned conjugate gradient method, in any format.

    Each step minimises over the vectors, their preconditioned residuals and their last changes.
    After Knyazev, "Toward the optimal preconditioned eigensolver", with the truncations of Kressner
    and Tobler, "Preconditioned low-rank methods for high-dimensional elliptic PDE eigenvalue
    problems". For a stiff operator, give `eigsh` a `preconditioner`.

    Attributes:
        max_iterations, time_limit, callback, progress, starts: as for an `EigenSolver`.
    """

    takes_complex: ClassVar[bool] = True

    max_iterations: int = 500

    def iterate(
        self, problem: Eigenproblem, start: Sequence[LowRankTensor]
    ) -> Iterator[tuple[Sequence[LowRankTensor], float]]:
        pencil, goal, count = problem.pencil, problem.truncation, len(start)
        rough, stall = Truncation(_DIRECTIONS, seed=goal.seed), Stall(_PATIENCE)
        basis, residual, spread, total = list(start), 1.0, 0.0, np.inf
        while True:
            values, weights = problem.ritz_pairs(basis)
            if len(values) < count:
                raise ValueError("the tensors of x0 must be linearly independent")
            # A rounding error grows by the spread of the spectrum, as it turns into a residual.
            scale = np.abs(values[:count]).max() or 1e-300
            spread = max(spread, values[-1] - values[0], scale)
            accurate = goal.at(_DIRECTIONS * min(max(residual, goal.rtol), 1.0) * scale / spread)
            vectors = [_combined(row, basis, accurate) for row in weights[:count]]
            new = basis[count:]
            changes = [_combined(row[count:], new, rough) for row in weights[: count * bool(new)]]
            defects = [
                LazySum([Summand(1.0, x, pencil.A), Summand(-value, x, pencil.mass)])
                for x, value in zip(vectors, values.tolist(), strict=False)
            ]
            yield vectors, (residual := problem.residual(vectors))
            gained = values[:count].sum() < total - 0.01 * residual**2 * scale * scale / spread
            if stall(residual, progress=bool(gained) and residual > 1e-7):
                return
            total = min(total, values[:count].sum())
            directions = [problem.preconditioner.apply_to_sum(defect, rough) for defect in defects]
            basis = [*vectors, *directions, *changes]


def _combined(weights: Array, basis: Sequence[LowRankTensor], goal: Truncation) -> LowRankTensor:
    return LazySum([Summand(w, x) for w, x in zip(weights.tolist(), basis, strict=True)]).round(
        goal
    )
