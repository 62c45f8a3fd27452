"""Truncated flexible GMRES."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from torchlr import LinearSolver, LowRankTensor
from torchlr.solvers.linear.krylov import Cycle, KrylovState, restarted, size
from torchlr.toolkit import LazySum, LinearSystem, Summand, checks
from torchlr.toolkit.linalg import Array


@dataclass(frozen=True, kw_only=True)
class GMRES(LinearSolver):
    """The generalised minimal residual method, for any square operator, in any format.

    After Saad, "A flexible inner-outer preconditioned GMRES algorithm": the preconditioner may
    change from step to step, as an inner iteration does. With `norm="preconditioned"` it is applied
    from the left instead, and must be linear. Step j costs a rounded product with the operator and
    two rounded sums of j tensors. The true residual is checked after each factor of 10, and the
    method restarts from it if rounding has made the recurrence drift.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        restart: the most steps between restarts. It doubles after a cycle that does not halve the
            residual, since short cycles can stall for good.

    >>> A = lr.KroneckerOperator([{k: [[2.0, 1.0], [0.0, 3.0]]} for k in range(6)], (2,) * 6)
    >>> lr.solve(A, lr.ones(A.shape), solver="gmres").converged
    True
    """

    takes_complex: ClassVar[bool] = True

    max_iterations: int = 500
    restart: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("restart", self.restart)

    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        steps, before = self.restart, np.inf

        def run(state: KrylovState, cycle: Cycle) -> Iterator[None]:
            nonlocal steps, before
            steps, before = steps * (2 if state.residual > before / 2 else 1), state.residual
            return _cycle(system, state, cycle, steps)

        return restarted(system, x0, run)


def _cycle(system: LinearSystem, state: KrylovState, cycle: Cycle, steps: int) -> Iterator[None]:
    start, basis, directions = state.x, _Basis(system.b.dtype.is_complex), []
    first = basis.extend(
        system.weight.apply_to_sum(system.residual_sum(start), cycle.truncation), cycle
    )
    lengths = np.zeros(0)
    while not basis.complete:
        z = basis.vectors[-1]
        if not system.preconditioned:
            z = system.preconditioner.apply(z, cycle.truncation)
        directions.append(z / (size(z) or 1.0))
        image = LazySum([Summand(1.0, directions[-1], system.A)])
        basis.extend(system.weight.apply_to_sum(image, cycle.truncation), cycle)

        previous, (lengths, residual) = np.append(lengths, 0.0), basis.least_squares()
        allowed = cycle.truncation.rtol * float(np.linalg.norm(lengths - previous))
        state.move([Summand(1.0, start), *map(Summand, lengths.tolist(), directions)], allowed)
        cycle.follow(residual / first, last=basis.complete or len(directions) == steps)
        yield


class _Basis:
    """Arnoldi's vectors. Rounding spoils their orthogonality, so their Gram matrix is kept."""

    def __init__(self, is_complex: bool) -> None:
        self.vectors: list[LowRankTensor] = []
        self._gram: Array = np.zeros((0, 0), complex if is_complex else float)
        # Each column holds the coordinates of one tensor that was passed to `extend`.
        self._coordinates: Array = np.zeros_like(self._gram)
        self.complete = False

    def extend(self, x: LowRankTensor, cycle: Cycle) -> float:
        """Orthogonalise x against the basis and append it. Return its norm before normalising."""
        known = np.linalg.solve(self._gram, self._overlaps(x))
        rest = LazySum([Summand(1.0, x), *map(Summand, (-known).tolist(), self.vectors)])
        new = rest.round(cycle.truncation) if self.vectors else x
        length = size(new)
        self._coordinates = np.pad(self._coordinates, (0, 1))
        self._coordinates[:, -1] = *known, length
        new, self.complete = new / (length or 1.0), length <= 1e-13 * size(x)
        self._gram = np.pad(self._gram, (0, 1))
        overlaps = 0 * known if self.complete else self._overlaps(new)
        self._gram[:, -1] = *overlaps, 1
        self._gram[-1] = self._gram[:, -1].conj()
        self.vectors.append(new)
        return length

    def least_squares(self) -> tuple[Array, float]:
        """The combination of the later tensors that is nearest to the first, and its distance."""
        values, vectors = np.linalg.eigh(self._gram)
        columns = (vectors * np.sqrt(values.clip(0))).conj().T @ self._coordinates
        weights = np.linalg.lstsq(columns[:, 1:], columns[:, 0], rcond=1e-13)[0]
        return weights, float(np.linalg.norm(columns[:, 1:] @ weights - columns[:, 0]))

    def _overlaps(self, x: LowRankTensor) -> Array:
        return np.array([vector.dot(x).item() for vector in self.vectors])
