"""The settings of the flow problem, its statement and its figures."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.stats

import torchlr as lr
from torchlr.problems.stokes_control.channel import Array, Channel

# Table 5.1 of the thesis: the inner iterations and the seconds, by regularization.
_PUBLISHED = {1e-2: (194, 2015.0), 1e-4: (201, 1968.0), 1e-6: (108, 700.0), 1e-8: (72, 322.0)}


@dataclass(frozen=True, kw_only=True)
class StokesControl(lr.Problem):
    """Control of Stokes–Brinkman flow with an uncertain viscosity, over all time steps at once.

    From chapter 5 of Onwunta, "Low-rank iterative solvers for large-scale stochastic Galerkin
    linear systems". The fluid starts at rest, and the target is the steady flow at the mean
    viscosity. The fields are those of the middle step.
    """

    small: ClassVar[dict[str, Any]] = {"cells": 4, "steps": 16, "degree": 3}
    headline: ClassVar[tuple[str, ...]] = ("inner_iterations", "misfit", "std", "compression")

    dimension: int = lr.setting(2, "2 or 3", least=2, below=4)
    cells: int = lr.setting(
        64, "cells across the channel", least=2, by_dimension={3: 16}, most={2: 1024, 3: 64}
    )
    steps: int = lr.setting(1024, "time steps", least=1, most=2**20)
    duration: float = lr.setting(1.0, "length of the time interval", above=0)
    degree: int = lr.setting(15, "degree of the chaos", least=0, most=200)
    viscosity: float = lr.setting(1.0, "mean viscosity", above=0)
    variation: float = lr.setting(
        0.1, "relative variation of the viscosity", least=0, by_dimension={3: 0.01}
    )
    porosity: float = lr.setting(
        0.0, "inverse permeability of the inclusion", least=0, by_dimension={3: 1e4}
    )
    regularization: float = lr.setting(1e-6, "weight of the control's cost", above=0)
    std_weight: float = lr.setting(1.0, "weight of the velocity's variance", least=0)
    preconditioner: str = lr.setting("block-triangular", "or block-diagonal")
    spatial: str = lr.setting("auto", "Stokes solves: direct, multigrid or auto")
    tol: float = lr.setting(1e-4, "largest relative residual of a row of the KKT system", above=0)
    max_iterations: int = lr.setting(30, "most sweeps", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.variation >= 1:
            raise ValueError(
                f"variation={self.variation} lets the viscosity turn negative: it must be below 1"
            )

    def statement(self) -> lr.GalerkinControl:
        """The problem, as `lr.minimize` takes it."""
        channel, chaos, variation = self._channel, self._chaos, self.variation * self.viscosity
        mean_matrix = self.viscosity * channel.viscous + channel.drag
        mean_load = self.viscosity * channel.viscous_load + channel.drag_load
        varying = chaos.constant(variation * channel.viscous_load).mode_product(chaos.matrix(0), 1)
        return lr.GalerkinControl(
            operator=chaos.operator(mean_matrix, [variation * channel.viscous]),
            chaos=chaos,
            control_matrix=channel.mass,
            mass=channel.mass,
            control_mass=channel.mass,
            target=self._target,
            regularization=self.regularization,
            std_weight=self.std_weight,
            load=chaos.constant(mean_load) + varying,
            constraint=(channel.divergence, channel.divergence_load),
            steps=self.steps,
            duration=self.duration,
        )

    def run(self, **choices: Any) -> lr.Report:
        statement, channel = self.statement(), self._channel
        start = time.perf_counter()
        solution = lr.minimize(
            statement,
            preconditioner=self.preconditioner,
            spatial=self.spatial,
            tol=self.tol,
            max_iterations=self.max_iterations,
            **choices,
        )
        seconds = time.perf_counter() - start
        y, pressure = solution.state, solution.multiplier
        assert y is not None
        assert pressure is not None
        costs = statement.costs(y, solution.x)
        size = self.duration * self._target @ (channel.mass @ self._target)
        tensors = {"velocity": y, "pressure": pressure, "control": solution.x}
        return lr.Report(
            solution=solution,
            figures={
                "residual": solution.residual,
                "objective": solution.objective,
                "misfit": float(np.sqrt(costs["tracking"] / size)),
                "std": float(np.sqrt(costs["variance"] / size)),
                "compression": y.nbytes / (8 * y.numel()),
                "inner_iterations": solution.evaluations,
                "solve_seconds": seconds,
            },
            published=self._published(),
            tensors=tensors,
            points=channel.mesh.p.T,
            triangles=channel.mesh.t.T,
            fields=self._fields(tensors),
            tol=self.tol,
        )

    def _fields(self, tensors: dict[str, lr.LowRankTensor]) -> dict[str, Array]:
        """The mean and standard deviation of each tensor at the vertices, at the middle step."""
        fields: dict[str, Array] = {}
        for name, tensor in tensors.items():
            middle: Any = tensor[:, self.steps // 2]
            mean = self._chaos.mean(middle).numpy()
            std = self._chaos.variance(middle).sqrt().numpy()
            if name != "pressure":
                mean = self._channel.at_vertices(mean, inflow=name == "velocity")
                std = self._channel.at_vertices(std)
            fields |= {f"{name}_mean": mean, f"{name}_std": std}
        return fields

    def _published(self) -> dict[str, float]:
        if self != StokesControl(regularization=self.regularization):
            return {}
        values = _PUBLISHED.get(self.regularization, ())
        return dict(zip(("inner_iterations", "seconds"), values, strict=False))

    @cached_property
    def _channel(self) -> Channel:
        return Channel(self.dimension, self.cells, self.porosity)

    @cached_property
    def _chaos(self) -> lr.PolynomialChaos:
        return lr.PolynomialChaos([scipy.stats.uniform(-1, 2)], degree=self.degree)

    @cached_property
    def _target(self) -> Array:
        return self._channel.steady(self.viscosity)[0]
