"""The settings and the figures."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.stats

import torchlr as lr
from torchlr.problems.sizes import check_mesh
from torchlr.problems.topology.beam import Beam

_SAMPLES = 256


@dataclass(frozen=True, kw_only=True)
class Topology(lr.Problem):
    """The stiffest MBB beam of a given volume, for a random Young's modulus.

    From §4.2 of Antil, Dolgov and Onwunta, "Tensor train solution to uncertain optimization
    problems with shared sparsity penalty". `design_variation` is the standard deviation of whether
    a cell is more than half full, and `design_std` that of its density, both in the mean over the
    cells.
    """

    small: ClassVar[dict[str, Any]] = {"cells": 4, "parameters": 2, "tol": 1e-2}
    headline: ClassVar[tuple[str, ...]] = (
        "compliance",
        "compliance_std",
        "design_std",
        "design_variation",
    )

    cells: int = lr.setting(
        25, "cells across the beam, which is 4 times as long", least=2, most=500
    )
    parameters: int = lr.setting(8, "terms of the random modulus", least=1, most=500)
    nodes: int = lr.setting(3, "Gauss nodes for each parameter", least=1, most=200)
    sigma: float = lr.setting(0.02, "size of the modulus's variation", above=0)
    poisson_ratio: float = lr.setting(0.3, "of the material", least=0, below=0.5)
    filter: float = lr.setting(0.1, "δ, the square of the filter's radius in cells", least=0)
    volume_fraction: float = lr.setting(0.5, "share of the beam that is material", above=0, below=1)
    sparsity_weight: float = lr.setting(1.0, "weight of the shared sparsity", least=0)
    std_weight: float = lr.setting(0.0, "weight of the compliance's deviation", least=0)
    smoothing: float = lr.setting(1e-3, "density below which a cell counts as empty", above=0)
    step_size: float = lr.setting(
        0.3, "of the descent with 25 cells; it grows with cells²", above=0
    )
    tol: float = lr.setting(1e-4, "relative change of the objective over 100 steps", above=0)
    max_iterations: int = lr.setting(5000, "most steps", least=0)
    max_rank: int = lr.setting(40, "rank at which the run ends", least=2)
    seed: int = lr.setting(0, "seed of all samples", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_mesh("cells", self.cells, 4 * self.cells**2, self.parameters)

    @cached_property
    def beam(self) -> Beam:
        return Beam(self.cells, self.parameters, self.sigma, self.poisson_ratio, self.filter)

    def statement(self) -> lr.RandomDesign:
        """The problem, as `lr.minimize` takes it."""
        beam = self.beam
        grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * self.parameters, nodes=self.nodes)
        start = np.full(len(beam.points), self.volume_fraction)
        return lr.RandomDesign(
            model=lr.Model(
                lambda u, p: beam.compliances(u, p)[0],
                grid,
                start=start,
                bounds=(0, 1),
                adjoint=beam.compliances,
            ),
            risk=lr.MeanStd(self.std_weight),
            volume_fraction=self.volume_fraction,
            sparsity_weight=self.sparsity_weight,
            smoothing=self.smoothing,
        )

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement()
        start = time.perf_counter()
        solution = lr.minimize(
            statement,
            step_size=self.step_size * (self.cells / 25) ** 2,
            tol=self.tol,
            max_iterations=self.max_iterations,
            max_rank=self.max_rank,
            seed=self.seed,
            **choices,
        )
        seconds = time.perf_counter() - start
        grid, design = statement.model.grid, solution.x
        points = np.random.default_rng(self.seed).uniform(-1, 1, (_SAMPLES, self.parameters))
        samples = grid.evaluate(design, points)
        flips = (samples > 0.5).double().std(0)
        std = grid.variance(design).sqrt()
        assert solution.cost is not None
        mean = float(grid.mean(solution.cost))
        # The design may make the compliance vary less at the cross's points than between them, so
        # the error of the cross is added to its standard deviation.
        error = solution.error or 0.0  # It is unknown if a time limit has cut off the check.
        deviation = math.hypot(grid.variance(solution.cost).sqrt(), error * mean)
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "compliance": mean,
                "compliance_std": deviation,
                "compliance_error": solution.error,
                "design_std": float(std.mean()),
                "design_variation": float(flips.mean()),
                "volume_error": float((samples.mean(1) - self.volume_fraction).abs().max()),
                "change": solution.residual,
                "evaluations": solution.evaluations,
                "step_seconds": solution.history[-1].seconds / (solution.iterations + 1),
                "solve_seconds": seconds,
            },
            tensors={"design": design, "compliance": solution.cost},
            points=self.beam.points,
            fields={
                "design_mean": grid.mean(design).clamp(0, 1),
                "design_std": std,
                "design_variation": flips,
            },
            measure="change",
            tol=self.tol,
        )
