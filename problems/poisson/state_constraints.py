"""The state is to stay below zero."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import torch
from torch import Tensor

import torchlr as lr
from torchlr.problems.baselines import sample_average
from torchlr.problems.poisson.equation import Poisson

Pair = tuple[Tensor, Tensor]

_PUBLISHED_2D = {"objective": 0.222634, "violation": 0.0139223, "iterations": 37}


@dataclass(frozen=True, kw_only=True)
class BoundedPoisson(lr.Problem):
    """Control of Poisson's equation whose state stays below a bound almost surely, in 1D or 2D.

    From §6.1 and §6.2 of Antil, Dolgov and Onwunta, "State-constrained optimization problems under
    uncertainty: a tensor train approach".
    """

    small: ClassVar[dict[str, Any]] = {"cells": 16, "nodes": 5, "penalty": 100.0, "checks": 1024}
    headline: ClassVar[tuple[str, ...]] = ("objective", "penalized", "violation")
    baselines: ClassVar[dict[str, Any]] = {"sobol": sample_average.sobol}

    dimension: int = lr.setting(1, "of the domain", least=1, below=3)
    cells: int = lr.setting(64, "cells along each side", least=2, most={1: 16384, 2: 2048})
    nodes: int = lr.setting(
        33, "Gauss nodes for each parameter", least=1, by_dimension={2: 17}, most=1000
    )
    penalty: float = lr.setting(1000.0, "weight of the violation", above=0, by_dimension={2: 100.0})
    regularization: float = lr.setting(1e-2, "weight of the control's cost", above=0)
    lower: float = lr.setting(-0.75, "lower bound of the control", infinite=True)
    upper: float = lr.setting(0.75, "upper bound of the control", infinite=True)
    bound: float = lr.setting(0.0, "upper bound of the state")
    gradients: str = lr.setting("model", "model or surrogate")
    tol: float = lr.setting(1e-4, "optimality to reach", above=0, by_dimension={2: 1e-3})
    checks: int = lr.setting(
        16384, "fresh samples for the violation", least=32, by_dimension={2: 4096}, most=10**7
    )
    max_iterations: int = lr.setting(100, "most steps", least=0)
    seed: int = lr.setting(0, "seed of all samples", least=0)

    @cached_property
    def equation(self) -> Poisson:
        return Poisson(self.dimension, self.cells, self.nodes)

    def statement(self) -> lr.StateConstraints:
        """The problem, as `lr.minimize` takes it."""
        masses = self.equation.masses
        model = lr.Model(
            self._misfit,
            self.equation.grid,
            start=0 * masses,
            bounds=(self.lower, self.upper),
            control_mass=masses,
            adjoint=self._with_adjoint,
        )
        return lr.StateConstraints(
            model=model,
            bounds=(None, self.bound),
            penalty=self.penalty,
            mass=masses,
            regularization=self.regularization,
        )

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement()
        start = time.perf_counter()
        solution = lr.minimize(
            statement,
            gradients=self.gradients,
            checks=self.checks,
            tol=self.tol,
            max_iterations=self.max_iterations,
            seed=self.seed,
            **choices,
        )
        seconds = time.perf_counter() - start
        equation, format = self.equation, choices.get("format", "tt")
        state = lr.surrogate(partial(equation.state, solution.x), equation.grid, format=format).x
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "penalized": solution.penalized,
                "violation": solution.violation,
                "optimality": solution.residual,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            published=dict(_PUBLISHED_2D) if self == BoundedPoisson(dimension=2) else {},
            tensors={"state": state},
            points=equation.points,
            fields={
                "control": solution.x,
                "state_mean": equation.grid.mean(state),
                "state_std": equation.grid.variance(state).sqrt(),
            },
            plots={
                "state_band": lambda: self._band(solution.x),
                "violation": lambda: self._violations(solution),
            },
            measure="optimality",
            tol=self.tol,
        )

    def _misfit(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._with_adjoint(controls, points)[0]

    def _with_adjoint(
        self, controls: Tensor, points: Tensor
    ) -> tuple[Pair, Callable[[Pair], Tensor]]:
        equation, same = self.equation, controls[1:].equal(controls[:-1])
        y = equation.state(controls[0] if same else controls, points)
        forces = (errors := y - equation.target) * equation.masses

        def vjp(weights: Pair) -> Tensor:
            loads = torch.addcmul(weights[1], weights[0][:, None], forces)
            return equation.solved(loads).mul_(equation.factors(points))

        return (torch.linalg.vecdot(errors, forces) / 2, y), vjp

    def _band(self, control: Tensor) -> Any:
        """Plot the spread of the state over random parameters; in 2D, along the middle line."""
        points = self.equation.points
        generator = torch.Generator().manual_seed(self.seed)
        uniforms = torch.rand(
            1000, len(self.equation.grid.shape), generator=generator, device="cpu"
        ).double()
        states = self.equation.state(control, 2 * uniforms - 1)
        line = (points[:, 1:] == points[len(points) // 2, 1:]).all(1)
        return lr.plots.band(points[line, 0], states[:, line], title="state", bound=self.bound)

    def _violations(self, solution: lr.Solution) -> Any:
        found = {self.penalty: solution.violation}
        for penalty in (self.penalty / 3, self.penalty / 10, self.penalty / 30):
            solution = lr.minimize(
                replace(self, penalty=penalty).statement(),
                x0=solution.x,
                tol=10 * self.tol,
                checks=self.checks,
                seed=self.seed,
            )
            found[penalty] = solution.violation
        figure = lr.plots.field(list(found), list(found.values()), title="probability of violation")
        figure.axes[0].set(xlabel="penalty", xscale="log", ylim=(0, None))
        figure.axes[0].lines[0].set_marker("o")
        return figure
