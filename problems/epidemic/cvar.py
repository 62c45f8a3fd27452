"""The lockdown that minimises the CVaR of deaths and of beds beyond capacity."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

import torchlr as lr
from torchlr.problems.epidemic.dynamics import DAYS, TRAPEZOID, Outbreak
from torchlr.problems.epidemic.model import UPPER, Epidemic
from torchlr.problems.epidemic.population import Array


@dataclass(frozen=True, kw_only=True)
class EpidemicCVaR(Epidemic):
    """The lockdown of an epidemic that minimises the CVaR of deaths and of beds beyond capacity.

    From §5.5 of Antil, Dolgov and Onwunta, "TTRISK: Tensor train decomposition algorithm for risk
    averse optimization". The default population is made up. `data` names a folder with a real one:
    pop.txt, and Contact_home.txt, Contact_work.txt, Contact_school.txt and Contact_other.txt.
    """

    small: ClassVar[dict[str, Any]] = {"parameters": 2}
    headline: ClassVar[tuple[str, ...]] = ("cvar", "value_at_risk", "objective")

    level: float = lr.setting(0.5, "level of the CVaR", above=0, below=1)
    smoothing: float = lr.setting(1000.0, "width over which its kink is rounded", above=0)
    capacity: float = lr.setting(1e4, "beds that are free of cost", least=0)
    method: str = lr.setting("newton", "newton, quasi-newton or gradient")

    def loss(self, outbreak: Outbreak) -> Array:
        excess = (outbreak.beds - self.capacity).clip(0)
        return np.asarray((outbreak.deaths + TRAPEZOID @ excess) / 2)

    def statement(self, risk: Any = None) -> lr.RiskControl:
        """The problem, as `lr.minimize` takes it."""
        risk = risk or lr.CVaR(self.level, self.smoothing)
        return lr.RiskControl(
            model=self.model(), risk=risk, regularization=self.regularization, interpolate=True
        )

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement()
        start = time.perf_counter()
        solution = self._solved(statement, x0=UPPER, **choices)
        seconds = time.perf_counter() - start
        outbreak = self._sampled(solution.x)
        assert solution.cost is not None
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "cvar": solution.risk,
                "value_at_risk": solution.value_at_risk,
                "deaths_mean": float(outbreak.deaths.mean()),
                "optimality": solution.residual,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            tensors={"loss": solution.cost},
            plots={
                "beds": lambda: lr.plots.band(
                    DAYS, outbreak.beds.T, label="day", title="beds", bound=self.capacity
                ),
                "distribution": lambda: self._distributions(solution.x),
            },
            measure="optimality",
            tol=self.tol,
            **self._fields(solution.x),
        )

    def _solved(self, statement: lr.RiskControl, **choices: Any) -> lr.Solution:
        return lr.minimize(
            statement,
            method=self.method,
            anchors=16,
            tol=self.tol,
            max_iterations=self.max_iterations,
            seed=self.seed,
            **choices,
        )

    def _distributions(self, averse: Tensor) -> Any:
        neutral = self._solved(self.statement(lr.Expectation()), x0=averse).x
        controls = {"risk-averse": averse, "risk-neutral": neutral}
        losses = {name: self.loss(self._sampled(u)) for name, u in controls.items()}
        return lr.plots.distributions(losses, label="loss")

    def _adjoint(self, controls: Tensor, points: Tensor) -> tuple[Array, Callable[[Tensor], Array]]:
        values, gradients = np.zeros(len(points)), np.zeros(controls.shape)
        for rows, outbreak in self._outbreaks(controls, points):
            full = TRAPEZOID[:, None] * (outbreak.beds > self.capacity)
            values[rows] = self.loss(outbreak)
            gradients[rows] = outbreak.gradient(np.ones(len(rows)), full) / 2
        return values, lambda weights: weights.numpy()[:, None] * gradients
