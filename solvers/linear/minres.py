"""Truncated preconditioned MINRES."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from torchlr import LinearSolver, LowRankTensor
from torchlr.solvers.linear.krylov import Cycle, KrylovState, check_hermitian, restarted, size
from torchlr.toolkit import LazySum, LinearSystem, Summand, Truncation, ones_like


@dataclass(frozen=True, kw_only=True)
class MINRES(LinearSolver):
    """The minimal residual method for Hermitian operators, definite or not, in any format.

    After Paige and Saunders, "Solution of sparse indefinite systems of linear equations". The
    preconditioner P must be Hermitian and positive definite. Each step minimises ⟨r, P r⟩ over
    one more dimension, at the cost of a rounded product with the operator and two rounded sums.
    The true residual is checked after each factor of 10, and the method restarts from it if
    rounding has made the recurrence drift.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.

    >>> A = lr.KroneckerOperator([{0: [1.0, -2.0, 3.0]}, {1: [0.5, 0.25]}], (3, 2))
    >>> lr.solve(A, lr.ones((3, 2)), solver="minres").converged
    True
    """

    takes_complex: ClassVar[bool] = True

    max_iterations: int = 500

    def check(self, system: LinearSystem) -> None:
        check_hermitian("minres", system)

    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        return restarted(system, x0, partial(_cycle, system))


def _cycle(system: LinearSystem, state: KrylovState, cycle: Cycle) -> Iterator[None]:
    """Lanczos gives A z_j = β_j v_{j−1} + α_j v_j + β_{j+1} v_{j+1} with z = P v. Givens rotations
    make that tridiagonal matrix a triangular R, and x moves along the columns w of Z R⁻¹."""
    v, z, first = _normalized(system, system.residual_sum(state.x), cycle.truncation)
    v_old = w = w_old = ones_like(v) * 0.0
    beta, residual = 0.0, first
    cosine, sine, cosine_old, sine_old = 1.0, 0.0, 1.0, 0.0
    while residual:
        alpha = float(system.A.bilinear(z, z).real)
        lanczos = LazySum([Summand(1.0, z, system.A), Summand(-alpha, v), Summand(-beta, v_old)])
        v_new, z_new, beta_new = _normalized(system, lanczos, cycle.truncation)

        far, near = sine_old * beta, sine * alpha + cosine_old * cosine * beta
        unrotated = cosine * alpha - cosine_old * sine * beta
        pivot = math.hypot(unrotated, beta_new)
        if pivot <= 1e-14 * math.hypot(alpha, beta):
            return  # A is singular on the Krylov space.
        cosine_old, sine_old, cosine, sine = cosine, sine, unrotated / pivot, beta_new / pivot

        terms = [Summand(1 / pivot, z), Summand(-near / pivot, w), Summand(-far / pivot, w_old)]
        w_old, w = w, LazySum(terms).round(cycle.truncation)
        length, residual = cosine * residual, -sine * residual
        allowed = cycle.truncation.rtol * abs(length) * size(w)
        state.move([Summand(1.0, state.x), Summand(length, w)], allowed)
        cycle.follow(abs(residual) / first, last=not residual)
        yield
        v_old, v, z, beta = v, v_new, z_new, beta_new


def _normalized(
    system: LinearSystem, total: LazySum[LowRankTensor], truncation: Truncation
) -> tuple[LowRankTensor, LowRankTensor, float]:
    """The rounded sum v and z = P v, both divided by √⟨v, z⟩, and that length."""
    v, z = system.preconditioner.paired(total.round(truncation), truncation)
    square = float(v.dot(z).real)
    if square < 0:
        raise ValueError(
            "the preconditioner is not positive definite, as minres needs it to be: "
            'use another, or solver="gmres"'
        )
    length = math.sqrt(square)
    return v / (length or 1.0), z / (length or 1.0), length
