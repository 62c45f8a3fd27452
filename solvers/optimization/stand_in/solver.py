"""The options of the optimiser for costly models."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import torch

from torchlr import Optimizer, RegressionSolver, RiskControl, Solution
from torchlr.solvers.optimization.stand_in.minima import iterates
from torchlr.solvers.optimization.stand_in.region import Axes, Region
from torchlr.solvers.optimization.stand_in.search import ADVICE, Setting
from torchlr.toolkit import Iterate, Restart, RunRecord, Stream, checks, choose_solver


@dataclass(frozen=True, kw_only=True)
class StandIn(Optimizer):
    """Solves `RiskControl` in hundreds of runs, on a regression over controls and parameters.

    It optimises that stand-in within a trust region, and runs the model near the design: at the
    limit states, in the risk's tail, and some share elsewhere. Each batch first checks the answer,
    and then joins the next fit. It needs no gradient, and a noise is averaged out.

    Attributes:
        max_iterations: the most batches of runs.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol: bounds, on fresh runs, how far the objective may lie above the least one nearby. That
            is relative to the deviation of the cost, plus the price of one deviation in each active
            constraint. It also bounds the violations, as for "sampled-sqp".
        checks: the least number of fresh runs that confirm convergence.
        seed: fixes the random numbers. No global generator is used.
        executor: a `concurrent.futures.Executor` for the runs. Each batch fills its workers.
        regression: the name of a regression solver, or an instance.
        other_valleys: whether to look across the bounds for a deeper minimum before the verdict.
            With several `starts`, it does not.

    >>> laws = [scipy.stats.lognorm(0.2)]
    >>> model = lr.Model(lambda u, p: (u[:, 0], p / u - 1), laws, start=[1.0], bounds=(0.5, 4))
    >>> safe = lr.ChanceConstraint(bounds=(None, 0), probability=1e-3)
    >>> problem = lr.RiskControl(model=model, risk=lr.Expectation(), constraints=[safe])
    >>> found = lr.minimize(problem, max_runs=100)
    >>> found.method, found.converged, round(float(found.x), 2)
    ('stand-in', True, 1.86)
    """

    statement: ClassVar[type] = RiskControl
    advice: ClassVar[str] = ADVICE
    _takes_gradients: ClassVar[bool] = False

    tol: float = 1e-2
    checks: int = 24
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)
    regression: str | RegressionSolver = "regression"
    other_valleys: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("tol", self.tol)
        checks.integer("checks", self.checks, minimum=8)
        checks.integer("seed", self.seed, minimum=0)
        checks.executor(self.executor)
        choose_solver("regression", self.regression, RegressionSolver)

    @torch.no_grad()
    def iterate(self, problem: RiskControl, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Yield the best design after each batch."""
        model, axes = problem.model, Axes(problem.model)
        regression = choose_solver("regression", self.regression, RegressionSolver)
        record = RunRecord.of(model, self.executor)
        setting = Setting(problem, record, regression, self.tol, self.checks, Stream(self.seed))
        control, state = x0 if isinstance(x0, Restart) else (x0, {})
        region = Region.around(axes, axes.of(model.clamp(model.as_control("x0", control))))
        if "region" in state:
            region = replace(region, frame=region.frame.new_tensor(state["region"]))
        yield from iterates(setting, region, other_valleys=self.other_valleys)

    def _locally(self) -> Self:
        return replace(self, other_valleys=False)

    def start_from(self, earlier: Solution) -> Any:
        """A solution of this method also tells how large the region should be."""
        if "region" not in earlier.stats:
            return earlier.x
        return Restart(earlier.x, {"region": earlier.stats["region"]})
