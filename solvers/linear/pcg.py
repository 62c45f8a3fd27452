"""Truncated preconditioned conjugate gradients."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from torchlr import LinearSolver, LowRankTensor
from torchlr.solvers.linear.krylov import KrylovState, check_hermitian, size
from torchlr.toolkit import LazySum, LinearSystem, Summand, max_rank


@dataclass(frozen=True, kw_only=True)
class PCG(LinearSolver):
    """Conjugate gradients for Hermitian positive definite operators, in any format.

    After Kressner and Tobler, "Low-rank tensor Krylov subspace methods for parametrized linear
    systems". Rounding breaks the textbook's recurrences, so each step starts from the true
    residual and minimises the energy along its direction. So the energy falls at every step, up to
    rounding, however coarse the direction is.

    A step costs one rounded product with the operator. Parametric PDEs need
    `preconditioner="mean"`.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.

    >>> A = lr.KroneckerOperator([{0: [1.0, 2.0, 3.0]}, {1: [1.0, 2.0]}], (3, 2))
    >>> lr.solve(A, lr.ones((3, 2)), solver="pcg").converged
    True
    """

    takes_complex: ClassVar[bool] = True

    max_iterations: int = 500

    def check(self, system: LinearSystem) -> None:
        check_hermitian("pcg", system)

    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        A, b, state = system.A, system.b, KrylovState(system, x0)
        residual = system.weight(b) if x0 is None else state.measure()
        direction, curvature = None, 0.0
        while True:
            search = state.search(residual)
            if direction is not None:
                conjugacy = -A.bilinear(search, direction).conj().item() / curvature
                summands = [Summand(1.0, search), Summand(conjugacy, direction)]
                search = LazySum(summands).round(state.for_direction())
            if (norm := size(search)) == 0:
                return
            direction = search / norm
            curvature = float(A.bilinear(direction, direction).real)
            if curvature <= 0:
                raise ValueError(
                    f"A is not positive definite: pcg found a unit tensor p with ⟨p, A p⟩ = "
                    f'{curvature:.3g}. Check its sign and boundary conditions, or use "minres"'
                )
            if system.preconditioned or max_rank(residual) >= (state.for_direction().max_rank or 0):
                slope = (direction.dot(b) - A.bilinear(direction, state.x)).item()
            else:
                slope = direction.dot(residual).item()
            length = slope / curvature
            terms = [Summand(1.0, state.x), Summand(length, direction)]
            state.move(terms, state.share() * abs(length))
            residual = state.measure()
            yield state.x, state.residual
            if state.stagnated():
                return
