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
    cells: int = lr.setting(1024, "cells along each side", least=2, by_dimension={2: 64})
    nodes: int = lr.setting(17, "Gauss nodes for each parameter", least=1)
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
        equation, ones = self.equation, torch.ones_like(self.equation.masses)
        grid, masses = equation.grid, equation.masses
        lifts = [self._term(row, k) for k, row in enumerate(equation.lifts, start=2)]
        return lr.SparseControl(
            operator=lr.KroneckerOperator(
                [{0: equation.stiffness, 1: 10 ** (grid.nodes[0] - 2)}], (len(masses), *grid.shape)
            ),
            grid=grid,
            control_matrix=-ones,
            load=self._term(-ones / 100, 1),
            mass=masses,
            control_mass=masses,
            target=-sum(lifts, self._term(equation.lift - equation.target)),
            regularization=self.regularization,
            sparsity_weight=self.sparsity_weight,
            smoothing=self.smoothing,
        )

    def run(self, **choices: Any) -> lr.Report:
        names, start = ("method", "space", "tol", "max_iterations", "seed"), time.perf_counter()
        solution = lr.minimize(
            self.statement(), **{name: getattr(self, name) for name in names}, **choices
        )
        seconds, equation, u = time.perf_counter() - start, self.equation, solution.x
        grid = equation.grid
        lifts = [self._term(row, k) for k, row in enumerate(equation.lifts, start=2)]
        assert solution.state is not None
        y = lr.combine(
            np.ones(2 + len(lifts)), [solution.state, self._term(equation.lift), *lifts], rtol=1e-10
        )
        misfits = (grid.mean(y) - equation.target) ** 2 + grid.variance(y)
        support = grid.mean(u).abs() >= _ZERO
        papers = self == SparsePoisson(
            dimension=self.dimension, sparsity_weight=self.sparsity_weight
        )
        found = _PUBLISHED.get((self.dimension, self.sparsity_weight), ()) if papers else ()
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                # The paper's measure in 2D is the mean over the nodes.
                "misfit": float(
                    misfits @ equation.masses if self.dimension == 1 else misfits.mean()
                ),
                "sparsity": 1 - float(support.double().mean()),
                "optimality": solution.residual,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            published=dict(zip(("misfit", "sparsity", "iterations"), found, strict=False)),
            tensors={"control": u, "state": y},
            points=equation.points,
            fields={
                "control_mean": grid.mean(u),
                "control_std": grid.variance(u).sqrt(),
                "support": support.double(),
                "state_mean": grid.mean(y),
            },
            measure="optimality",
            tolerance=self.tol,
        )

    def _term(self, field: Any, parameter: int | None = None) -> lr.LowRankTensor:
        """The field, times a parameter if one is named."""
        return lr.from_factors(
            [field, *(n ** int(k == parameter) for k, n in enumerate(self.equation.grid.nodes))]
        )
