"""Steady and unsteady control."""

import time
from dataclasses import dataclass
from typing import Any, ClassVar

import torchlr as lr
from torchlr.problems.baselines import full_rank
from torchlr.problems.random_diffusion.model import RandomDiffusion


@dataclass(frozen=True, kw_only=True)
class EllipticControl(RandomDiffusion):
    """Control of random diffusion by a random source, with a penalty on the state's deviation.

    From §4.2 of Onwunta, "Low-rank iterative solvers for large-scale stochastic Galerkin linear
    systems". The target is the random state that the source 1 gives.
    """

    small: ClassVar[dict[str, Any]] = {"cells": 8, "parameters": 2, "degree": 2}
    headline: ClassVar[tuple[str, ...]] = ("tracking", "objective")
    baselines: ClassVar[dict[str, Any]] = {"full-rank": full_rank.control}
    _published: ClassVar[dict[str, float]] = {"iterations": 21, "seconds": 42.5}

    regularization: float = lr.setting(1e-4, "weight of the control's cost", above=0)
    std_weight: float = lr.setting(1.0, "weight of the state's variance", least=0)
    preconditioner: str = lr.setting("mean", "mean, ullmann or richardson")
    tol: float = lr.setting(1e-5, "relative residual, in the preconditioner's norm", above=0)
    max_iterations: int = lr.setting(200, "most iterations", least=0)

    def statement(self) -> lr.GalerkinControl:
        """The problem, as `lr.minimize` takes it."""
        operator = self.chaos.operator(self.stiffnesses[0], self.stiffnesses[1:])
        return lr.GalerkinControl(
            operator=operator,
            chaos=self.chaos,
            control_matrix=self.mass,
            mass=self.mass,
            control_mass=self.mass,
            target=self._target(operator),
            regularization=self.regularization,
            std_weight=self.std_weight,
            **self._time(),
        )

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement()
        start = time.perf_counter()
        solution = lr.minimize(
            statement,
            preconditioner=self.preconditioner,
            spatial=self.spatial,
            tol=self.tol,
            max_iterations=self.max_iterations,
            **choices,
        )
        assert solution.state is not None
        costs = statement.costs(solution.state, solution.x)
        tensors = {"state": solution.state, "control": solution.x}
        midway: dict[str, Any] = {
            name: x if x.ndim == 2 else x[:, x.shape[1] // 2] for name, x in tensors.items()
        }
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "tracking": costs["tracking"],
                "std": costs["variance"] ** 0.5,
                "residual": solution.residual,
                "compression": solution.state.nbytes / (8 * solution.state.numel()),
                "solve_seconds": time.perf_counter() - start,
            },
            published=self._published if self == type(self)() else {},
            tensors=tensors,
            tol=self.tol,
            **self._fields(midway),
        )

    def _time(self) -> dict[str, Any]:
        return {}

    def _target(self, operator: lr.KroneckerOperator) -> Any:
        P = lr.MeanPreconditioner(operator, spatial=self.spatial)
        load, rtol = self.chaos.constant(self.unit_load), self.tol / 10
        return lr.solve(
            operator, load, solver="pcg", rtol=rtol, norm="preconditioned", preconditioner=P
        ).x


@dataclass(frozen=True, kw_only=True)
class HeatControl(EllipticControl):
    """Control of the heat equation with a random conductivity, for all time steps at once.

    From §4.3 of Onwunta, "Low-rank iterative solvers for large-scale stochastic Galerkin linear
    systems". The state starts at 0, and the target is the steady random state that the source 1
    gives. The plots show the middle of the time interval.
    """

    small: ClassVar[dict[str, Any]] = {"cells": 6, "parameters": 2, "degree": 2, "steps": 8}
    _published: ClassVar[dict[str, float]] = {"iterations": 8, "seconds": 372.2}

    parameters: int = lr.setting(5, "terms of the random coefficient", least=1, most=500)
    regularization: float = lr.setting(1e-5, "weight of the control's cost", above=0)
    tol: float = lr.setting(1e-3, "relative residual, in the preconditioner's norm", above=0)
    steps: int = lr.setting(256, "time steps", least=1, most=2**20)
    duration: float = lr.setting(1.0, "length of the time interval", above=0)

    def _time(self) -> dict[str, Any]:
        return {"steps": self.steps, "duration": self.duration}
