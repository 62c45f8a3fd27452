"""The lowest eigenpairs by a block method that needs only the tensor interface."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchlr import EigenSolver, LowRankTensor
from torchlr.toolkit import Eigenproblem, LazySum, Stall, Summand, Truncation, max_rank
from torchlr.toolkit.linalg import Array

# The tolerance of a search direction. The step along it is optimal all the same.
_DIRECTION_RTOL = 0.05
_MOST_RISES = 4  # The most times that the rank cap rises in one step.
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
        basis, residual, spread, stall = list(start), 1.0, 0.0, Stall(_PATIENCE)
        cap, before = max(map(max_rank, start)) + 1, np.inf
        while True:
            values, weights = problem.ritz_pairs(basis)
            if len(values) < count:
                raise ValueError("the tensors of x0 must be linearly independent")
            # A rounding error grows by the spread of the spectrum, as it turns into a residual.
            scale = problem.scale(values[:count])
            spread = max(spread, values[-1] - values[0], scale)
            rtol = _DIRECTION_RTOL * min(max(residual, goal.rtol), 1.0) * scale / spread
            # The ranks grow only if they cost half of the step's gain. From a random start, the
            # exact iterates have far higher ones than the eigenvectors.
            least, noise = values[:count].sum(), 1e-14 * count * spread
            for _ in range(_MOST_RISES):
                accurate = Truncation(rtol, min(cap, goal.max_rank or cap), goal.seed)
                vectors = [_combined(row, basis, accurate) for row in weights[:count]]
                found = problem.ritz_pairs(vectors)[0]
                total = found.sum() if len(found) == count else np.inf
                if total + noise < (before + least) / 2 or all(cap not in x.ranks for x in vectors):
                    break
                cap += 1 + cap // 4
            yield vectors, (residual := problem.residual(vectors))
            gain, before = before - total, min(before, total)
            if stall(residual, progress=gain > noise + 0.01 * (residual * scale) ** 2 / spread):
                return
            rough, new = Truncation(_DIRECTION_RTOL, cap + 2, goal.seed), basis[count:]
            changes = [_combined(row[count:], new, rough) for row in weights[: count * bool(new)]]
            defects = [
                LazySum([Summand(1.0, x, pencil.A), Summand(-value, x, pencil.mass)])
                for x, value in zip(vectors, problem.values(vectors).tolist(), strict=True)
            ]
            directions = [problem.preconditioner.apply_to_sum(defect, rough) for defect in defects]
            basis = [*vectors, *directions, *changes]


def _combined(weights: Array, basis: Sequence[LowRankTensor], goal: Truncation) -> LowRankTensor:
    summands = [Summand(w, x) for w, x in zip(weights.tolist(), basis, strict=True)]
    return LazySum(summands).round(goal)
