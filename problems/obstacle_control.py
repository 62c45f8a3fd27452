"""Control of a variational inequality with a random load."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
import scipy.stats
from numpy.typing import NDArray
from torch import Tensor

import torchlr as lr
from torchlr.problems.baselines import sample_average
from torchlr.problems.sizes import check_mesh

Array = NDArray[np.float64]

_NEWTON_STEPS, _NEWTON_RTOL = 100, 1e-12
# Table 1 of the paper: the number of solves, keyed by the numbers of parameters and nodes.
_PUBLISHED = {(10, 5): 44584, (20, 3): 18153, (20, 5): 76243}


@dataclass(frozen=True, kw_only=True)
class ObstacleControl(lr.Problem):
    """Control of a membrane under an obstacle, with a random load.

    From §6.3 of Antil, Dolgov and Onwunta, "State-constrained optimization problems under
    uncertainty: a tensor train approach". Each sample solves −Δy + log(1 + exp(y / ε)) = f + u.
    `evaluations` counts those solves, without the ones for the tensor of the state.
    """

    small: ClassVar[dict[str, Any]] = {"cells": 12, "parameters": 3, "nodes": 3}
    headline: ClassVar[tuple[str, ...]] = ("objective", "control_norm", "evaluations")
    baselines: ClassVar[dict[str, Any]] = {"sobol": sample_average.sobol}

    cells: int = lr.setting(32, "cells along each side", least=3, most=1024)
    parameters: int = lr.setting(10, "terms of the random load", least=1, most=1000)
    nodes: int = lr.setting(5, "Gauss nodes for each parameter", least=1, most=200)
    smoothing: float = lr.setting(1e-6, "ε, the softness of the obstacle", above=0)
    regularization: float = lr.setting(1.0, "weight of the control's cost", above=0)
    tol: float = lr.setting(1e-4, "optimality to reach", above=0)
    max_iterations: int = lr.setting(100, "most steps", least=0)
    seed: int = lr.setting(0, "seed of all samples", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_mesh("cells", self.cells, self.cells**2, self.parameters)

    @cached_property
    def grid(self) -> lr.ParameterGrid:
        return lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * self.parameters, nodes=self.nodes)

    def statement(self) -> lr.StateConstraints:
        """The problem, as `lr.minimize` takes it. The equation itself keeps the state in bounds."""
        masses = np.full(len(self._points), self.cells**-2.0)
        model = lr.Model(
            lambda u, p: self._adjoint(u, p)[0],
            self.grid,
            start=0 * masses,
            control_mass=masses,
            adjoint=self._adjoint,
        )
        return lr.StateConstraints(model=model, bounds=None, regularization=self.regularization)

    def states(self, control: Any, points: Any) -> Array:
        loads = self._load + np.asarray(control) + np.asarray(points) @ self._modes
        return np.array([self._solved(load, self._nominal)[0] for load in loads])

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement()
        start = time.perf_counter()
        solution = lr.minimize(
            statement, tol=self.tol, max_iterations=self.max_iterations, seed=self.seed, **choices
        )
        seconds = time.perf_counter() - start
        shared = {k: choices[k] for k in ("format", "executor") if k in choices}
        # The state varies very little, so approximate its deviation from the nominal state. The
        # tolerance is then relative to that deviation.
        centre = self.states(solution.x, np.zeros((1, self.parameters)))[0]
        deviation = lr.surrogate(
            lambda p: self.states(solution.x, p) - centre, self.grid, rtol=5e-2, checks=64, **shared
        ).x
        state = deviation + lr.from_factors([centre, *map(np.ones, self.grid.shape)])
        as_published = self == ObstacleControl(parameters=self.parameters, nodes=self.nodes)
        solves = _PUBLISHED.get((self.parameters, self.nodes)) if as_published else None
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "control_norm": float(solution.x.norm()) / self.cells,
                "optimality": solution.residual,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            published={"objective": 1.261333069, "evaluations": solves} if solves else {},
            tensors={"state": state},
            points=self._points,
            fields={
                "control": solution.x,
                "state_mean": self.grid.mean(state),
                "state_std": self.grid.variance(state).sqrt(),
            },
            measure="optimality",
            tol=self.tol,
        )

    def _adjoint(self, controls: Tensor, points: Tensor) -> tuple[Array, Callable[[Tensor], Array]]:
        costs, gradients = np.zeros(len(points)), np.zeros(controls.shape)
        for s, load in enumerate(self._load + controls.numpy() + points.numpy() @ self._modes):
            y, factors = self._solved(load, self._nominal)
            costs[s] = ((y - self._target) ** 2).sum() / 2
            gradients[s] = scipy.linalg.cho_solve_banded((factors, True), y - self._target)
        squares = self.cells**2
        return costs / squares, lambda weights: weights.numpy()[:, None] * gradients / squares

    def _solved(self, load: Array, y: Array) -> tuple[Array, Array]:
        """The state for one load, from the start `y`, and the Cholesky factor of the Jacobian.

        The equation is convex, with an M-matrix, so Newton's method converges from any start.
        """
        for _ in range(_NEWTON_STEPS):
            scaled = y / self.smoothing
            bands = self._bands.copy(order="F")
            bands[0] += scipy.special.expit(scaled) / self.smoothing
            factors = scipy.linalg.cholesky_banded(
                bands, overwrite_ab=True, lower=True, check_finite=False
            )
            residual = self._stiffness @ y + np.logaddexp(0, scaled) - load
            step = scipy.linalg.cho_solve_banded((factors, True), residual, check_finite=False)
            y = y - step
            if np.abs(step).max() <= max(_NEWTON_RTOL * np.abs(y).max(), 1e-5 * self.smoothing):
                return y, factors
        raise ValueError(f"Newton's method has not converged after {_NEWTON_STEPS} steps")

    @cached_property
    def _points(self) -> Array:
        return np.array(list(itertools.product(np.arange(1, self.cells) / self.cells, repeat=2)))

    @cached_property
    def _stiffness(self) -> Any:
        n = self.cells - 1
        second = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
        return self.cells**2 * scipy.sparse.kronsum(second, second).tocsr()

    @cached_property
    def _bands(self) -> Array:
        diagonals = [np.pad(self._stiffness.diagonal(k), (0, k)) for k in range(self.cells)]
        return np.array(diagonals, order="F")

    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        """The paper's Δŷ, and ŷ + ζ̂."""
        points = self._points
        x, y = points.T
        bump = 160 * (points * (points - 0.5) ** 2 * (points < 0.5)).prod(1)
        zeta = (0.5 - 2 * abs(x - 0.8) - 2 * abs(x * y - 0.3)).clip(0)
        return -self._stiffness @ bump, bump + zeta

    @cached_property
    def _load(self) -> Array:
        return self._parts[0] + self._parts[1]

    @cached_property
    def _target(self) -> Array:
        return self._parts[0] - self._parts[1]

    @cached_property
    def _modes(self) -> Array:
        pairs = itertools.product(range(1, self.parameters + 1), repeat=2)
        lowest = sorted(pairs, key=lambda jk: jk[0] ** 2 + jk[1] ** 2)[: self.parameters]
        j, k = np.array(lowest).T[:, :, None]
        x, y = self._points.T
        amplitudes = 0.2 * np.exp(-np.pi / 8 * (j**2 + k**2))
        return np.asarray(amplitudes * np.cos(np.pi * j * y) * np.cos(np.pi * k * x) * (x < 0.5))

    @cached_property
    def _nominal(self) -> Array:
        """The state without control or noise, from which every solve starts."""
        return self._solved(self._load, 0 * self._load)[0]
