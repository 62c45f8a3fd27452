"""The conformance kit for optimisers."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import pytest
import torch

import torchlr as lr
from torchlr.drivers.base import choose_solver
from torchlr.drivers.optimizer import Optimizer
from torchlr.drivers.solution import Solution, Step
from torchlr.registry import SOLVERS
from torchlr.tensors.interface import LowRankTensor
from torchlr.testing.base import FORMATS, dense, error, untouched_generators
from torchlr.testing.naming import formats_yielded
from torchlr.testing.statements import CASES


class _Interrupted(Exception):
    pass


def _is_of(name: str, kinds: tuple[type, ...]) -> bool:
    try:
        return issubclass(SOLVERS.get(name), kinds)
    except ImportError:  # Another plugin is broken, which is no fault of this one.
        return False


class OptimizerTests:
    """All tests of an optimiser, against a dense optimum. Subclass it in a test file.

    Attributes:
        solver: a registered name, or an instance.
        options: more arguments of every `minimize`.
        accuracy: the largest relative error of a solution that it calls converged.
    """

    solver: ClassVar[str | Optimizer]
    options: ClassVar[Mapping[str, Any]] = {}
    accuracy: ClassVar[float] = 1e-2

    def case(self) -> tuple[Any, Any]:
        """A small problem and its solution. Override it for a statement of your own."""
        statement = choose_solver("solver", self.solver, Optimizer)._statements()[0]
        assert statement in CASES, f"write a method case() that gives a {statement.__name__}"
        return CASES[statement]()

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_finds_the_optimum_in_every_format(self, format: str) -> None:
        problem, x = self.case()
        kinds = (lr.LinearSolver, lr.CrossSolver)
        inner = [name for name in lr.available("solvers") if _is_of(name, kinds)]
        with formats_yielded(*inner) as seen:
            solution = self._minimize(problem, format=format)
        assert solution.converged, solution.message
        assert solution.method
        seen -= {"ht"} if format == "tucker" else set()  # A cross's tree of two modes is both.
        possible = seen | {format} if seen else {format, "tt", "dense"}
        assert set((solution.computed_in or "").split("+")) <= possible
        assert not seen or seen & set((solution.computed_in or "").split("+")), f"it ran in {seen}"
        assert error(solution.x, x) <= self.accuracy
        for tensor in (solution.x, solution.state, solution.adjoint, solution.cost):
            if isinstance(tensor, LowRankTensor):
                assert type(tensor) is type(lr.ones((1,), format=format))

    @pytest.mark.parametrize("limit", [0, 1, 3])
    def test_a_run_that_is_cut_short_says_so(self, limit: int) -> None:
        problem, x = self.case()
        with warnings.catch_warnings(record=True, action="always") as caught:
            options = {**self.options, "max_iterations": limit}
            solution = lr.minimize(problem, solver=self.solver, **options)
        assert solution.iterations <= limit
        if solution.converged:
            assert error(solution.x, x) <= self.accuracy
        else:
            assert solution.status == "max_iterations"
            assert solution.message in [str(warning.message) for warning in caught]

    def test_a_callback_sees_every_iterate(self) -> None:
        steps: list[Step] = []
        solution = self._minimize(self.case()[0], callback=steps.append)
        assert [step.iteration for step in steps] == list(range(solution.iterations + 1))
        assert [step.residual for step in steps] == [step.residual for step in solution.history]

    def test_one_seed_gives_one_result(self) -> None:
        problem, _ = self.case()
        with untouched_generators():
            first, second = (self._minimize(problem).x for _ in range(2))
        assert torch.equal(dense(first), dense(second))

    def test_an_earlier_solution_is_a_start_and_is_left_as_it_was(self) -> None:
        problem, x = self.case()
        earlier = self._minimize(problem)
        before = dense(earlier.x).clone()
        again = self._minimize(problem, x0=earlier)
        assert again.converged, again.message
        assert error(again.x, x) <= self.accuracy
        assert again.iterations < max(earlier.iterations, 2), "iterate does not start from x0"
        assert torch.equal(before, dense(earlier.x))

    def test_an_interrupted_run_resumes(self, tmp_path: Path) -> None:
        problem, x = self.case()
        checkpoint = lr.Checkpoint(tmp_path / "run.safetensors", resume=True)
        middle = self._minimize(problem).iterations // 2

        def interrupt(step: Step) -> None:
            if step.iteration == middle:
                raise _Interrupted

        with pytest.raises(_Interrupted):
            self._minimize(problem, checkpoint=checkpoint, callback=interrupt)
        steps: list[Step] = []
        resumed = self._minimize(problem, checkpoint=checkpoint, callback=steps.append)
        assert steps[0].iteration == middle
        assert resumed.converged, resumed.message
        assert error(resumed.x, x) <= self.accuracy

    def _minimize(self, problem: Any, **options: Any) -> Solution:
        with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
            return lr.minimize(problem, solver=self.solver, **{**self.options, **options})
