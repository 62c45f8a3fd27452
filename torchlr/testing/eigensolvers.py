"""The conformance kit for eigensolvers."""

import warnings
from typing import Any, ClassVar

import numpy as np
import pytest
import scipy.linalg
import torch

import torchlr as lr
from torchlr.drivers.base import EigenSolver, choose_solver
from torchlr.drivers.eigen_run import Eigenpairs
from torchlr.drivers.solution import Step
from torchlr.operators.operator import Operator
from torchlr.testing.base import FORMATS, dense, untouched_generators
from torchlr.testing.naming import check_names, formats_yielded
from torchlr.testing.pencils import SHAPE, chain, flat, mass, matrix


class EigenSolverTests:
    """All tests of an eigensolver, against dense matrices. Subclass it in a test file.

    Attributes:
        solver: a registered name, or an instance.
    """

    solver: ClassVar[str | EigenSolver]

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_finds_the_lowest_pairs_in_every_format(self, format: str) -> None:
        pairs = self._checked(chain(), 2, format=format)
        assert {type(x) for x in pairs.vectors} == {type(lr.ones(SHAPE, format=format))}

    @pytest.mark.parametrize("format", FORMATS)
    def test_it_says_what_ran(self, format: str) -> None:
        with formats_yielded(self.solver) as seen:
            solution = self._checked(chain(), 1, format=format)
        check_names(solution, self.solver, seen)

    def test_it_takes_a_mass(self) -> None:
        self._checked(chain(), 2, mass=mass())

    def test_a_multiple_eigenvalue_counts_as_often_as_it_occurs(self) -> None:
        values = self._checked(lr.laplacian((3, 3, 3)), 4).values
        assert float(values[3]) == pytest.approx(float(values[1]))

    def test_it_takes_a_complex_operator_or_refuses_it_by_name(self) -> None:
        if choose_solver("solver", self.solver, EigenSolver).takes_complex:
            self._checked(chain(turn=1j))
            return
        with pytest.raises(TypeError, match="real numbers only"):
            self._solved(chain(turn=1j))

    @pytest.mark.parametrize("scale", [1e-30, -1e30])
    def test_the_scale_does_not_matter(self, scale: float) -> None:
        self._checked(scale * chain())

    def test_a_rank_cap_is_kept_and_named(self) -> None:
        pairs = self._solved(chain(), max_rank=1)
        assert (pairs.status, max(pairs.x.ranks)) == ("max_rank", 1)

    def test_a_start_is_used(self) -> None:
        cold = self._solved(chain(), starts=1)
        noise = lr.randn(SHAPE, 1, seed=5)
        warm = self._solved(chain(), starts=1, x0=cold.x + noise * (1e-5 / noise.norm()))
        assert warm.converged
        assert warm.iterations < max(cold.iterations, 3), "iterate does not begin at its start"

    def test_a_start_at_a_higher_eigenvector_is_left(self) -> None:
        second = np.linalg.eigh(matrix(chain())).eigenvectors[:, 1].reshape(SHAPE)
        self._checked(chain(), x0=lr.from_dense(second, rtol=1e-14))

    def test_a_run_that_is_cut_short_says_so(self) -> None:
        assert self._solved(chain(), max_iterations=0).status == "max_iterations"

    def test_one_seed_gives_one_result(self) -> None:
        with untouched_generators():
            first, second = (self._solved(chain(), rtol=1e-2, seed=3).x for _ in range(2))
        assert torch.equal(dense(first), dense(second))

    def test_a_callback_sees_every_iterate(self) -> None:
        steps: list[Step] = []
        pairs = self._solved(chain(), rtol=1e-2, callback=steps.append)
        assert [step.iteration for step in steps] == list(range(pairs.iterations + 1))

    def _solved(self, H: Operator, k: int = 1, **options: Any) -> Eigenpairs:
        with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
            return lr.eigsh(H, k, solver=self.solver, **options)

    def _checked(self, H: Operator, k: int = 1, **options: Any) -> Eigenpairs:
        pairs = self._solved(H, k, rtol=1e-5, **options)
        assert pairs.converged, pairs.message
        A, M = matrix(H), matrix(options["mass"]) if "mass" in options else np.eye(len(matrix(H)))
        exact, vectors = scipy.linalg.eigvalsh(A, M)[:k], np.array([*map(flat, pairs.vectors)]).T
        assert pairs.values.cpu().numpy() == pytest.approx(exact, abs=1e-7 * np.abs(exact).max())
        assert vectors.conj().T @ M @ vectors == pytest.approx(np.eye(k), abs=1e-5)
        defects = np.linalg.norm(A @ vectors - M @ vectors * exact, axis=0)
        assert (defects <= 1.1e-5 * np.abs(exact).max() * np.linalg.norm(M @ vectors, axis=0)).all()
        return pairs
