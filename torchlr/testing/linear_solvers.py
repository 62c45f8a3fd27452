"""The conformance kit for linear solvers."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import pytest
import torch

import torchlr as lr
from torchlr.drivers.base import LinearSolver, choose_solver
from torchlr.drivers.solution import Solution, Step
from torchlr.linalg.arrays import double
from torchlr.tensors.interface import LowRankTensor
from torchlr.testing.base import FORMATS, dense, error, untouched_generators
from torchlr.testing.naming import check_names, formats_yielded
from torchlr.testing.systems import COMPLEX_SYSTEMS, SYSTEMS, System


class LinearSolverTests:
    """All tests of a linear solver, against dense matrices. Subclass it in a test file.

    Attributes:
        solver: a registered name, or an instance.
        options: more arguments of every `solve`, such as a `preconditioner`.
        systems: the kinds that it must solve, of which the first serves most tests. They are
            "parametric" (positive definite, and diagonal in all modes but the first), "definite",
            "indefinite" (both symmetric), "nonsymmetric" and "saddle" (a `BlockOperator`). Any
            other kind it may refuse or fail on, but must not call solved when it is not. A
            solver that `takes_complex` must solve their complex forms too, in which Hermitian
            takes the place of symmetric.
    """

    solver: ClassVar[str | LinearSolver]
    options: ClassVar[Mapping[str, Any]] = {}
    systems: ClassVar[Sequence[str]] = ("parametric", "definite")

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_solves_its_systems_in_every_format(self, format: str) -> None:
        for kind in self.systems:
            system, b = self._given(kind, format)
            solution = self._solve(system, b, rtol=1e-7)
            assert solution.converged, f"on the {kind} system: {solution.message}"
            assert type(solution.x) is type(b)
            _check_residual(system, b, solution, 1e-7)

    @pytest.mark.parametrize("format", ["tt", "ht"])
    def test_it_solves_complex_systems_or_refuses_them_by_name(self, format: str) -> None:
        for kind in self.systems:
            system, b = self._given(kind, format)
            b_complex = b + 1j * lr.randn(b.shape, 1, format=format, seed=1)
            self._check_complex(COMPLEX_SYSTEMS[kind](), b_complex, 1e-6)
        self._check_complex(system, b_complex, 1e-3)

    def test_a_complex_operator_keeps_the_precision_of_a_real_load(self) -> None:
        b = self._given()[1].to(torch.float32)
        self._check_complex(COMPLEX_SYSTEMS[self.systems[0]](), b, 1e-3)

    @pytest.mark.parametrize("kind", SYSTEMS)
    def test_its_verdict_is_true_on_any_system(self, kind: str) -> None:
        system, b = self._given(kind)
        try:
            solution = self._solve(system, b, rtol=1e-3, max_iterations=20)
        except (ValueError, TypeError):
            if kind in self.systems:
                raise
        else:
            _check_residual(system, b, solution, 1e-3)

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    def test_the_scale_does_not_matter(self, scale: float) -> None:
        (A, matrix), b = self._given()
        for system, rhs in [(System(A, matrix), scale * b), (System(A * scale, scale * matrix), b)]:
            solution = self._solve(system, rhs, rtol=1e-3)
            assert solution.converged, solution.message
            _check_residual(system, rhs, solution, 1e-3)

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_says_what_ran(self, format: str) -> None:
        with formats_yielded(self.solver) as seen:
            solution = self._solve(*self._given(self.systems[0], format), rtol=1e-2)
        check_names(solution, self.solver, seen)

    def test_zero_gives_zero(self) -> None:
        system, b = self._given()
        solution = self._solve(system, 0 * b, x0=b)
        assert (solution.converged, solution.residual) == (True, 0)
        assert not dense(solution.x).any()

    def test_a_start_is_used_and_left_as_it_was(self) -> None:
        system, b = self._given()
        cold = self._solve(system, b, rtol=1e-6)
        x0 = (1 + 1e-5) * cold.x
        before = dense(x0).clone(), dense(b).clone()
        warm = self._solve(system, b, rtol=1e-6, x0=x0)
        assert warm.converged
        assert warm.iterations < max(cold.iterations, 3), "iterate does not start from x0"
        assert all(map(torch.equal, before, (dense(x0), dense(b))))

    def test_one_seed_gives_one_result(self) -> None:
        with untouched_generators():
            first, second = (self._solve(*self._given(), rtol=1e-2, seed=3).x for _ in range(2))
        assert torch.equal(dense(first), dense(second))

    def test_float32_is_kept(self) -> None:
        system, b = self._given()
        solution = self._solve(system, b.to(torch.float32), rtol=1e-4)
        assert (solution.converged, solution.x.dtype) == (True, torch.float32)

    def test_a_rank_cap_is_kept_and_named(self) -> None:
        system, b = self._given()
        solution = self._solve(system, b, max_rank=1, max_iterations=20)
        assert (solution.status, max(solution.x.ranks)) == ("max_rank", 1)
        _check_residual(system, b, solution, 1e-8)

    def test_a_tolerance_out_of_reach_ends_with_the_best_iterate(self) -> None:
        system, b = self._given()
        solution = self._solve(system, b, rtol=1e-30, max_iterations=8)
        assert not solution.converged
        assert solution.residual < 1

    def test_a_callback_sees_every_iterate(self) -> None:
        steps: list[Step] = []
        solution = self._solve(*self._given(), rtol=1e-2, callback=steps.append)
        assert [step.iteration for step in steps] == list(range(solution.iterations + 1))
        assert error(steps[-1].x, solution.x) == 0

    def _check_complex(self, system: System, b: LowRankTensor, rtol: float) -> None:
        if not choose_solver("solver", self.solver, LinearSolver).takes_complex:
            with pytest.raises(TypeError, match="real numbers only"):
                self._solve(system, b, rtol=rtol)
            return
        solution = self._solve(system, b, rtol=rtol)
        assert solution.converged, solution.message
        assert solution.x.dtype == torch.promote_types(b.dtype, torch.complex64)
        _check_residual(system, b, solution, rtol)

    def _given(self, kind: str | None = None, format: str = "tt") -> tuple[System, LowRankTensor]:
        system = SYSTEMS[kind or self.systems[0]]()
        return system, lr.randn(system.operator.shape, 2, format=format)

    def _solve(self, system: System, b: LowRankTensor, **options: Any) -> Solution:
        with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
            found: Solution = lr.solve(
                system.operator, b, solver=self.solver, **{**self.options, **options}
            )
        return found


def _check_residual(system: System, b: LowRankTensor, solution: Solution, rtol: float) -> None:
    x, load = (dense(y.to(double(y.dtype))).flatten() for y in (solution.x, b))
    residual = error(system.matrix.to(x) @ x, load)
    assert solution.residual == pytest.approx(residual, rel=0.02, abs=1e-12)
    assert not solution.converged or residual <= 1.01 * rtol
