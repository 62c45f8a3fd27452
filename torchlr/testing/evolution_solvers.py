"""The conformance kit for evolution solvers."""

import warnings
from typing import Any, ClassVar

import numpy as np
import pytest
import scipy.linalg
import torch

import torchlr as lr
from torchlr.drivers.base import EvolutionSolver, choose_solver
from torchlr.drivers.evolution_run import Trajectory
from torchlr.drivers.solution import Step
from torchlr.linalg.arrays import Array
from torchlr.operators.operator import Operator
from torchlr.tensors.interface import LowRankTensor
from torchlr.testing.base import FORMATS, dense, untouched_generators
from torchlr.testing.naming import check_names, formats_yielded
from torchlr.testing.pencils import SHAPE, chain, flat, mass, matrix

_TIMES, _RTOL = (1.0, 1.05, 1.3), 1e-2


class EvolutionSolverTests:
    """All tests of an evolution solver, against dense exponentials. Subclass it in a test file.

    Attributes:
        solver: a registered name, or an instance.
    """

    solver: ClassVar[str | EvolutionSolver]

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_follows_a_decay_in_every_format(self, format: str) -> None:
        path = self._evolved(-chain(), start := _start(format))
        _check(path, _course(-matrix(chain()), flat(start)))
        assert {type(x) for x in path.states} == {type(start)}

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_says_what_ran(self, format: str) -> None:
        with formats_yielded(self.solver) as seen:
            solution = self._evolved(-chain(), _start(format))
        check_names(solution, self.solver, seen)

    def test_it_takes_a_stiff_equation(self) -> None:
        A = -chain() - lr.KroneckerOperator([{1: np.array([0, 1, 1e3, 1e6])}], SHAPE)
        _check(self._evolved(A, _start()), _course(matrix(A), flat(_start())))

    def test_it_takes_a_mass_and_a_source(self) -> None:
        A, M, ones = -matrix(chain()), matrix(mass()), lr.ones(SHAPE)
        path = self._evolved(-chain(), _start(), mass=mass(), source=ones)
        rest = np.linalg.solve(-A, flat(ones))
        _check(path, rest + _course(np.linalg.solve(M, A), flat(_start()) - rest))

    def test_a_source_may_depend_on_time(self) -> None:
        A, x = -chain(), _start()
        path = self._evolved(A, x, source=lambda t: 2 * t * x - t**2 * (A @ x))
        _check(path, np.outer(np.square(_TIMES), flat(x)))

    def test_it_keeps_the_norm_of_a_wave_or_refuses_it_by_name(self) -> None:
        if not choose_solver("solver", self.solver, EvolutionSolver).takes_complex:
            with pytest.raises(TypeError, match="real numbers only"):
                self._evolved(1j * chain(), _start())
            return
        path = self._evolved(1j * chain(), _start())
        _check(path, _course(1j * matrix(chain()), flat(_start())))
        assert float(path.x.norm()) == pytest.approx(float(_start().norm()), rel=1e-12)

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    def test_the_units_do_not_matter(self, scale: float) -> None:
        path = self._evolved(-scale * chain(), scale * _start(), np.array(_TIMES) / scale)
        _check(path, scale * _course(-matrix(chain()), flat(_start())))

    def test_a_rank_cap_is_kept_and_named(self) -> None:
        path = self._evolved(-chain(), _start(), max_rank=1)
        assert (path.status, max(path.x.ranks)) == ("max_rank", 1)

    def test_a_run_that_is_cut_short_says_so(self) -> None:
        path = self._evolved(-chain(), _start(), max_iterations=0)
        assert (path.status, path.times) == ("max_iterations", _TIMES[:1])

    def test_one_seed_gives_one_result_and_a_callback_sees_every_step(self) -> None:
        steps: list[Step] = []
        with untouched_generators():
            first = self._evolved(-chain(), _start(), seed=3, callback=steps.append)
            second = self._evolved(-chain(), _start(), seed=3)
        assert torch.equal(dense(first.x), dense(second.x))
        assert [step.iteration for step in steps] == list(range(first.iterations + 1))

    def _evolved(
        self, A: Operator, x0: LowRankTensor, times: Any = _TIMES, **options: Any
    ) -> Trajectory:
        with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
            return lr.evolve(A, x0, times, solver=self.solver, rtol=_RTOL, **options)


def _start(format: str = "tt") -> LowRankTensor:
    return lr.from_factors([np.cos(np.arange(n) + n) for n in SHAPE], format=format)


def _course(A: Any, start: Array) -> Array:
    return np.array([scipy.linalg.expm((time - _TIMES[0]) * A) @ start for time in _TIMES])


def _check(path: Trajectory, exact: Array) -> None:
    assert path.converged, path.message
    errors = np.linalg.norm(np.array([*map(flat, path.states)]) - exact, axis=1)
    assert (errors <= _RTOL * np.linalg.norm(exact, axis=1)).all()
