"""The conformance kit for completion solvers."""

import warnings
from typing import Any, ClassVar

import numpy as np
import pytest
import torch
from torch import Tensor

import torchlr as lr
from torchlr.drivers.base import CompletionSolver, choose_solver
from torchlr.drivers.solution import Solution, Step
from torchlr.testing.base import FORMATS, dense, error, gaussian, outer_sum, untouched_generators
from torchlr.testing.naming import check_names, formats_yielded

_SHAPE = (8, 7, 9, 6)


class CompletionSolverTests:
    """All tests of a completion solver, against a dense array. Subclass it in a test file.

    Attributes:
        solver: a registered name, or an instance.
    """

    solver: ClassVar[str | CompletionSolver]

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_finds_the_missing_entries_and_the_ranks_in_every_format(self, format: str) -> None:
        solution = self._complete(_array(), format=format, rtol=1e-6)
        assert solution.converged, solution.message
        assert type(solution.x) is type(lr.ones(_SHAPE, format=format))
        assert error(solution.x, _array()) <= 1e-6
        assert max(solution.x.ranks) == 2

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_says_what_ran(self, format: str) -> None:
        with formats_yielded(self.solver) as seen:
            solution = self._complete(_array(), format=format, rtol=1e-2)
        check_names(solution, self.solver, seen)

    def test_it_takes_complex_values_or_refuses_them_by_name(self) -> None:
        array = _array() * torch.exp(1j * gaussian(_SHAPE[-1]))
        if not choose_solver("solver", self.solver, CompletionSolver).takes_complex:
            with pytest.raises(TypeError, match="real numbers only"):
                self._complete(array)
            return
        solution = self._complete(array, rtol=1e-5)
        assert solution.converged, solution.message
        assert error(solution.x, array) <= 1e-5

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    def test_the_scale_does_not_matter(self, scale: float) -> None:
        solution = self._complete(scale * _array(), rtol=1e-3)
        assert solution.converged, solution.message
        assert error(solution.x, scale * _array()) <= 1e-3

    def test_float32_is_kept(self) -> None:
        solution = self._complete(_array().float())
        assert (solution.converged, solution.x.dtype) == (True, torch.float32)

    def test_noise_is_not_fitted(self) -> None:
        noise = gaussian(*_SHAPE, seed=7)
        noisy = _array() + noise * (1e-2 * _array().norm() / noise.norm())
        solution = self._complete(noisy, rtol=1e-6, max_iterations=30)
        assert not solution.converged
        assert error(solution.x, _array()) < 1e-2

    def test_a_rank_cap_is_kept_and_named(self) -> None:
        solution = self._complete(_array(), max_rank=1, max_iterations=60)
        assert (solution.status, max(solution.x.ranks)) == ("max_rank", 1)

    def test_a_start_is_used(self) -> None:
        noise = lr.randn(_SHAPE, 1, seed=5)
        x0 = lr.from_dense(_array(), rtol=1e-12)
        x0 = x0 + noise * (1e-5 * x0.norm() / noise.norm())
        cold, warm = (self._complete(_array(), rtol=1e-6, x0=start) for start in (None, x0))
        assert warm.converged
        assert warm.iterations < max(cold.iterations, 3), "iterate does not start from x0"

    def test_one_seed_gives_one_result(self) -> None:
        with untouched_generators():
            first, second = (self._complete(_array(), rtol=1e-2, seed=3).x for _ in range(2))
        assert torch.equal(dense(first), dense(second))

    def test_a_callback_sees_every_iterate(self) -> None:
        steps: list[Step] = []
        solution = self._complete(_array(), rtol=1e-2, callback=steps.append)
        assert [step.iteration for step in steps] == list(range(solution.iterations + 1))

    def _complete(self, array: Tensor, **options: Any) -> Solution:
        """From two fifths of the entries."""
        places = np.random.default_rng(0).permutation(array.numel())[: 2 * array.numel() // 5]
        indices = np.column_stack(np.unravel_index(places, _SHAPE))
        with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
            values = array.flatten()[places]
            return lr.complete(indices, values, _SHAPE, solver=self.solver, **options)


def _array() -> Tensor:
    return outer_sum([gaussian(n, 2, seed=n) for n in _SHAPE])
