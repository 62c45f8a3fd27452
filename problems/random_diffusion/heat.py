"""The heat equation, step by step."""

import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torchlr as lr
from torchlr.problems.baselines import full_rank
from torchlr.problems.random_diffusion.model import RandomDiffusion
from torchlr.toolkit.linalg import as_matrix


@dataclass(frozen=True, kw_only=True)
class RandomHeat(RandomDiffusion):
    """The heat equation with a random conductivity, by implicit Euler and low-rank PCG.

    From §3.3 of Onwunta, "Low-rank iterative solvers for large-scale stochastic Galerkin linear
    systems". The source is 1, and the state starts at 0. `iterations` counts those of all steps,
    and `residual` is the largest of any.
    """

    small: ClassVar[dict[str, Any]] = {"cells": 12, "parameters": 3, "degree": 2, "steps": 4}
    resumable: ClassVar[bool] = False
    headline: ClassVar[tuple[str, ...]] = ("residual",)
    baselines: ClassVar[dict[str, Any]] = {"full-rank": full_rank.heat}

    cells: int = lr.setting(79, "squares along each side of the mesh", least=2, most=2048)
    sigma: float = lr.setting(0.01, "size of the coefficient's variation", least=0)
    steps: int = lr.setting(16, "time steps", least=1, most=10**6)
    duration: float = lr.setting(1.0, "length of the time interval", above=0)
    preconditioner: str = lr.setting("mean", "mean or ullmann")
    tol: float = lr.setting(1e-4, "relative residual of each step", above=0)

    def operator(self) -> lr.KroneckerOperator:
        """That of one step."""
        mean, *others = (self.duration / self.steps * K for K in self.stiffnesses)
        return self.chaos.operator(self.mass + mean, others)

    def run(self, **choices: Any) -> lr.Report:
        kinds = {"mean": lr.MeanPreconditioner, "ullmann": lr.UllmannPreconditioner}
        if self.preconditioner not in kinds:
            raise ValueError(f"preconditioner must be mean or ullmann, got {self.preconditioner!r}")
        load = self.duration / self.steps * self.unit_load
        source = self.chaos.constant(load, format=choices.pop("format", "tt"))
        choices.setdefault("solver", choices.pop("linear_solver", "pcg"))
        A = self.operator()
        start = time.perf_counter()
        P = kinds[self.preconditioner](A, spatial=self.spatial)
        b, worst, mass = source, None, as_matrix("mass", self.mass)
        history: list[lr.Step] = []
        for _ in range(self.steps):
            solution = lr.solve(A, b, rtol=self.tol, preconditioner=P, **choices)
            b = source + solution.x.mode_product(mass, 0)
            history += solution.history[1:]
            if worst is None or solution.residual > worst.residual:
                worst = solution
        assert worst is not None
        steps = tuple(replace(step, iteration=k) for k, step in enumerate(history, start=1))
        solution = replace(worst, x=solution.x, iterations=len(steps), history=steps)
        as_published = self == RandomHeat(preconditioner=self.preconditioner)
        return lr.Report(
            solution=solution,
            figures={
                "residual": solution.residual,
                "compression": solution.x.nbytes / (8 * solution.x.numel()),
                "solve_seconds": time.perf_counter() - start,
            },
            published={"iterations": 32, "max_rank": 14, "seconds": 133.1} if as_published else {},
            tensors={"state": solution.x},
            tol=self.tol,
            **self._fields({"state": solution.x}),
        )
