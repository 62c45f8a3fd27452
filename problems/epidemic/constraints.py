"""The lockdown that leaves the epidemic in decline."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

import torchlr as lr
from torchlr.problems.baselines import sample_average
from torchlr.problems.epidemic.dynamics import DAYS
from torchlr.problems.epidemic.model import Epidemic
from torchlr.problems.epidemic.population import Array


@dataclass(frozen=True, kw_only=True)
class EpidemicConstraints(Epidemic):
    """The lockdown with the fewest deaths that ends with a reproduction number below 1.

    From §6.4 of Antil, Dolgov and Onwunta, "State-constrained optimization problems under
    uncertainty: a tensor train approach". `data` is as in epidemic-cvar. The control stays as on
    the last of its days. With bound=inf, nothing is asked of the reproduction number.
    """

    small: ClassVar[dict[str, Any]] = {"parameters": 2}
    headline: ClassVar[tuple[str, ...]] = ("objective", "reproduction_number", "violation")
    baselines: ClassVar[dict[str, Any]] = {"sobol": sample_average.sobol}

    sigma: float = lr.setting(0.03, "their range, as a share of their spread", above=0, below=1)
    tol: float = lr.setting(1e-2, "optimality to reach", above=0)
    bound: float = lr.setting(1.0, "of the reproduction number on day 90", above=0, infinite=True)
    penalty: float = lr.setting(5e5, "weight of the violation", above=0)
    smoothing: float = lr.setting(50 / 5e5**0.5, "width over which its kink is rounded", above=0)

    def statement(self) -> lr.StateConstraints:
        """The problem, as `lr.minimize` takes it."""
        return lr.StateConstraints(
            model=self.model(),
            bounds=(None, self.bound),
            penalty=self.penalty,
            smoothing=self.smoothing,
            regularization=self.regularization,
        )

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement()
        start = time.perf_counter()
        solution = lr.minimize(
            statement, tol=self.tol, max_iterations=self.max_iterations, seed=self.seed, **choices
        )
        seconds = time.perf_counter() - start
        outbreak = self._sampled(solution.x, frozen=True)
        numbers = outbreak.reproduction()[0]
        assert solution.cost is not None
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "penalized": solution.penalized,
                "reproduction_number": float(numbers.mean()),
                "violation": solution.violation,
                "optimality": solution.residual,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            tensors={"cost": solution.cost},
            plots={
                "beds": lambda: lr.plots.band(DAYS, outbreak.beds.T, label="day", title="beds"),
                "reproduction_number": lambda: lr.plots.distributions(
                    {"day 90": numbers}, label="reproduction number"
                ),
            },
            measure="optimality",
            tol=self.tol,
            **self._fields(solution.x),
        )

    def _adjoint(
        self, controls: Tensor, points: Tensor
    ) -> tuple[tuple[Array, Array], Callable[[Any], Array]]:
        costs, numbers = np.zeros((2, len(points)))
        of_costs, of_numbers = np.zeros((2, *controls.shape))
        for rows, outbreak in self._outbreaks(controls, points, frozen=True):
            costs[rows] = outbreak.deaths / 2
            of_costs[rows] = outbreak.gradient(np.full(len(rows), 0.5), 0 * outbreak.beds)
            numbers[rows], of_numbers[rows] = outbreak.reproduction()

        def gradients(weights: tuple[Tensor, Tensor]) -> Array:
            by_costs, by_numbers = (w.numpy() for w in weights)
            return np.asarray(by_costs[:, None] * of_costs + by_numbers * of_numbers)

        return (costs, numbers), gradients
