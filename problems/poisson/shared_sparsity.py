"""The control may follow the parameters, but only on one small support."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch

import torchlr as lr
from torchlr.problems.poisson.equation import Poisson

_ZERO = 1e-4
# The misfit, the sparsity and the iterations, by dimension and weight.
_PUBLISHED = {
    (1, 0.0): (0.0645, 0.0, 2),
    (1, 0.01): (0.0798, 0.108, 75),
    (1, 0.1): (0.1763, 0.575, 341),
    (1, 1.0): (0.4246, 0.890, 1370),
    (2, 0.0): (0.0925, 0.0),
    (2, 0.1): (0.1843, 0.681),
}


@dataclass(frozen=True, kw_only=True)
class SparsePoisson(lr.Problem):
    """Where to place the actuators of a random control of Poisson's equation, in 1D or 2D.

    From §4.1 of Antil, Dolgov and Onwunta, "Tensor train solution to uncertain optimization
    problems with shared sparsity penalty". `sparsity` is the share of the nodes with a mean control
    below 1e-4.
    """

    small: ClassVar[dict[str, Any]] = {"cells": 32, "nodes": 3}
    headline: ClassVar[tuple[str, ...]] = ("objective", "misfit", "sparsity")

    dimension: int = lr.setting(1, "of the domain", least=1, below=3)
    cells: int = lr.setting(
        1024, "cells along each side", least=2, by_dimension={2: 64}, most={1: 16384, 2: 2048}
    )
    nodes: int = lr.setting(17, "Gauss nodes for each parameter", least=1, most=1000)
    sparsity_weight: float = lr.setting(0.1, "weight of the shared sparsity", least=0)
    smoothing: float = lr.setting(1e-5, "size below which the control counts as zero", above=0)
    regularization: float = lr.setting(1e-2, "weight of the control's cost", above=0)
    method: str = lr.setting("newton", "newton, or plain as in the paper")
    space: str = lr.setting("full", "full or reduced")
    tol: float = lr.setting(1e-5, "optimality to reach", above=0)
    max_iterations: int = lr.setting(200, "most steps", least=0)
    seed: int = lr.setting(0, "seed of all samples", least=0)

    @cached_property
    def equation(self) -> Poisson:
        return Poisson(self.dimension, self.cells, self.nodes)

    def statement(self) -> lr.SparseControl:
        """The problem, as `lr.minimize` takes it. Its state is y less the boundary's extension."""
        equation = self.equation
        grid, masses = equation.grid, equation.masses
        ones = torch.ones_like(masses)
        diffusion = {0: equation.stiffness, 1: 10 ** (grid.nodes[0] - 2)}
        return lr.SparseControl(
            operator=lr.KroneckerOperator([diffusion], (len(masses), *grid.shape)),
            grid=grid,
            control_matrix=-ones,
            load=self._term(-ones / 100, 1),
            mass=masses,
            control_mass=masses,
            target=-sum(self._lifts(), self._term(equation.lift - equation.target)),
            regularization=self.regularization,
            sparsity_weight=self.sparsity_weight,
            smoothing=self.smoothing,
        )

    def run(self, **choices: Any) -> lr.Report:
        start = time.perf_counter()
        solution = lr.minimize(
            self.statement(),
            method=self.method,
            space=self.space,
            tol=self.tol,
            max_iterations=self.max_iterations,
            seed=self.seed,
            **choices,
        )
        seconds = time.perf_counter() - start
        assert solution.state is not None
        equation, grid = self.equation, self.equation.grid
        parts = [solution.state, self._term(equation.lift), *self._lifts()]
        u, y = solution.x, lr.combine(np.ones(len(parts)), parts, rtol=1e-10)
        misfits = (grid.mean(y) - equation.target) ** 2 + grid.variance(y)
        # The paper's measure in 2D is the mean over the nodes.
        misfit = misfits @ equation.masses if self.dimension == 1 else misfits.mean()
        support = grid.mean(u).abs() >= _ZERO
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "misfit": float(misfit),
                "sparsity": 1 - float(support.double().mean()),
                "optimality": solution.residual,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            published=self._published(),
            tensors={"control": u, "state": y},
            points=equation.points,
            fields={
                "control_mean": grid.mean(u),
                "control_std": grid.variance(u).sqrt(),
                "support": support.double(),
                "state_mean": grid.mean(y),
            },
            measure="optimality",
            tol=self.tol,
        )

    def _published(self) -> dict[str, float]:
        if self != SparsePoisson(dimension=self.dimension, sparsity_weight=self.sparsity_weight):
            return {}
        values = _PUBLISHED.get((self.dimension, self.sparsity_weight), ())
        return dict(zip(("misfit", "sparsity", "iterations"), values, strict=False))

    def _lifts(self) -> list[lr.LowRankTensor]:
        """What each parameter of the boundary adds to the state."""
        return [self._term(row, k) for k, row in enumerate(self.equation.lifts, start=2)]

    def _term(self, field: Any, parameter: int | None = None) -> lr.LowRankTensor:
        """The field, times a parameter if one is named."""
        nodes = self.equation.grid.nodes
        factors = [x if k == parameter else torch.ones_like(x) for k, x in enumerate(nodes)]
        return lr.from_factors([field, *factors])
