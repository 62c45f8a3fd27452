"""The options of sequential quadratic programming."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch

from torchlr import RiskControl
from torchlr.solvers.optimization.sampled.loop import Loop
from torchlr.solvers.optimization.sampled.objective import Objective, SampledOptimizer
from torchlr.solvers.optimization.sampled_sqp.method import SQP
from torchlr.toolkit import Iterate

_MOST_CONTROLS = 2000  # The cost of a step is cubic in the number of controls.


@dataclass(frozen=True, kw_only=True)
class SampledSQP(SampledOptimizer):
    """Solves `RiskControl` under constraints, by sequential quadratic programming on Sobol points.

    The points grow in number, and move towards the tails that decide the risk and the constraints.
    A chance constraint is a bound on a quantile. It uses no tensor, but for `solution.cost`.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol: bounds each of three measures, with twice its standard error, on fresh runs. Along the
            constraints, it is the relative Newton decrement. For a risk, it is the distance from
            its bound in standard deviations of that entry. For a probability, it is a sixth of the
            relative distance. By default 0.001 on a grid, and 0.01 under a law.
        max_rank: a cap on the ranks, which wins over the tolerance.
        max_evaluations: the most runs of the model for one sample. `executor` runs them.
        seed: fixes the random numbers. No global generator is used.
        executor: a `concurrent.futures.Executor` for the runs of the model.
        cross_solver: the name of the method of the crosses, or an instance.
    """

    statement: ClassVar[type] = RiskControl

    max_evaluations: int = 10**6

    def for_problem(self, problem: RiskControl) -> Self:
        """Under a continuous law, the default `tol` is 0.01."""
        if (count := len(problem.model.start)) > _MOST_CONTROLS:
            raise ValueError(
                f"the model has {count} controls, and constraints allow {_MOST_CONTROLS}: state "
                "the control in fewer basis functions"
            )
        return super().for_problem(problem)

    @torch.no_grad()
    def iterate(self, problem: RiskControl, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Yield one iterate for each sample, assessed before the control is fitted to it."""
        method = SQP(problem, Objective(self, problem, problem.risk), given=x0 is not None)
        yield from Loop(method, x0)
