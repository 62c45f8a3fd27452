"""The settings and the figures."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch

import torchlr as lr
from torchlr.problems.baselines import sample_average
from torchlr.problems.cvar_elliptic.domains import Line, Square
from torchlr.problems.sizes import check_mesh


@dataclass(frozen=True, kw_only=True)
class CVaRElliptic(lr.Problem):
    """Control of random diffusion that minimises the CVaR of the misfit, in 1D or 2D.

    From §5.1 and §5.4 of Antil, Dolgov and Onwunta, "TTRISK: Tensor train decomposition algorithm
    for risk averse optimization". The default solver is reduced-newton in 1D and reduced-basis in
    2D, where the paper takes full-space.
    """

    small: ClassVar[dict[str, Any]] = {"cells": 16, "parameters": 3, "nodes": 5}
    headline: ClassVar[tuple[str, ...]] = ("cvar", "cvar_corrected", "control_norm", "evaluations")
    baselines: ClassVar[dict[str, Any]] = {"sobol": sample_average.sobol}

    dimension: int = lr.setting(1, "of the domain", least=1, below=3)
    cells: int = lr.setting(
        128, "cells along each side", least=4, by_dimension={2: 42}, most={1: 16384, 2: 1024}
    )
    parameters: int = lr.setting(10, "terms of the random coefficient", least=1, most=500)
    nodes: int = lr.setting(9, "Gauss nodes for each parameter", least=2, most=200)
    level: float = lr.setting(0.5, "level of the CVaR", above=0, below=1, by_dimension={2: 0.8})
    smoothing: float = lr.setting(3e-3, "width over which its kink is rounded", above=0)
    regularization: float = lr.setting(2e-6, "weight of the control's cost", above=0)
    coefficient: float = lr.setting(10.0, "median coefficient", above=0, by_dimension={2: 1.0})
    sigma: float = lr.setting(
        1.0, "standard deviation of the field", above=0, by_dimension={2: 0.05**0.5}
    )
    length: float = lr.setting(0.25, "its correlation length", above=0, by_dimension={2: 0.5})
    tol: float = lr.setting(1e-3, "optimality to reach", above=0, by_dimension={2: 3e-3})
    max_iterations: int = lr.setting(100, "most steps", least=0)
    seed: int = lr.setting(0, "seed of all samples", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_mesh("cells", self.cells, self.cells**self.dimension, self.parameters)

    @cached_property
    def domain(self) -> Line | Square:
        kind = Line if self.dimension == 1 else Square
        return kind(
            self.cells, self.parameters, self.nodes, self.coefficient, self.sigma, self.length
        )

    def statement(self, risk: Any = None, *, equation: bool = False) -> lr.RiskControl:
        """The problem, as `lr.minimize` takes it."""
        return lr.RiskControl(
            model=self.domain.equation() if equation else self.domain.black_box(),
            risk=risk or lr.CVaR(self.level, self.smoothing),
            regularization=self.regularization,
        )

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement(
            equation=choices.get("solver") in ("full-space", "reduced-basis")
        )
        start = time.perf_counter()
        solution = lr.minimize(
            statement, tol=self.tol, max_iterations=self.max_iterations, seed=self.seed, **choices
        )
        seconds = time.perf_counter() - start
        corrected = lr.corrected_cvar(
            self.domain.black_box(),
            solution.x,
            self.level,
            rtol=max(self.tol, 1e-4),
            seed=self.seed,
            executor=choices.get("executor"),
        )
        control = self.domain.source(solution.x)
        assert solution.cost is not None
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "cvar": solution.risk,
                "cvar_corrected": corrected.value,
                "cvar_error": corrected.error,
                "value_at_risk": solution.value_at_risk,
                "control_norm": float(control.square().mean().sqrt()),
                "optimality": solution.residual,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            tensors={"cost": solution.cost},
            points=self.domain.points,
            triangles=self.domain.triangles,
            fields={"control": control},
            plots={"distribution": lambda: self._distributions(solution)},
            measure="optimality",
            tol=self.tol,
        )

    def _distributions(self, averse: lr.Solution) -> Any:
        statement = self.statement(lr.Expectation())
        neutral = lr.minimize(statement, x0=averse.x, tol=1e-2, seed=self.seed)
        draws = self.domain.law.rvs((50_000, self.parameters), random_state=self.seed)
        grid, points = statement.model.grid, torch.from_numpy(draws)
        costs = {"risk-averse": averse.cost, "risk-neutral": neutral.cost}
        samples = {name: grid.evaluate(cost, points) for name, cost in costs.items() if cost}
        return lr.plots.distributions(samples, label="misfit")
