"""The descent, and the test of whether it has settled."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import torch

from torchlr import checks
from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator
from torchlr.models.workers import check_executor
from torchlr.registry import FORMATS
from torchlr.solvers.nonlinear.outputs import rounded
from torchlr.solvers.nonlinear.samples import Samples
from torchlr.solvers.projected_gradient.projection import project
from torchlr.solvers.projected_gradient.step import Step, runs_at
from torchlr.solving.monitor import Monitor
from torchlr.solving.solution import Restart, Solution, Status
from torchlr.solving.solver import Optimizer
from torchlr.statements.fields import as_tensor
from torchlr.statements.sparsity import RandomDesign
from torchlr.tensors.interface import LowRankTensor, check_tensor

_SAMPLES, _CHECKS = 1024, 32
# The change below which the risk takes over from the mean. Far from rest, it would draw the costs
# together and then hold them there.
_SETTLED = 1e-2


@dataclass(frozen=True, kw_only=True)
class ProjectedGradient(Optimizer):
    """Solves `RandomDesign` by gradient steps, each one pass of the cross.

    After §4.2 of Antil, Dolgov and Onwunta, "Tensor train solution to uncertain optimization
    problems with shared sparsity penalty". `tol` bounds the relative change of the objective over
    `window` steps, both from the tensors and from held-out runs. That shows a design at rest, which
    for a problem that is not convex need not be the best. `solution.error` is the relative error of
    the cost's tensor on those runs. The design keeps its volume exactly, and its bounds to about
    `rtol`.

    Attributes:
        step_size: times the gradient, in the inner product of the lumped mass. It is halved after a
            window in which the objective only swings.
        rtol, enrichment: the design gets the ranks that this tolerance needs, and so many more.
        max_rank: the run ends if the design needs it.
        executor: runs the model.
    """

    statement: ClassVar[type] = RandomDesign

    max_iterations: int = 5000
    tol: float = 1e-4
    max_rank: int | None = 40
    step_size: float = 1e-2
    window: int = 100
    rtol: float = 1e-2
    enrichment: int = 3
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_executor(self.executor)
        Truncation(self.rtol, self.max_rank, self.seed)
        for name in ("tol", "step_size", "rtol"):
            checks.number(name, getattr(self, name))
        for name in ("window", "enrichment"):
            checks.integer(name, getattr(self, name))
        checks.integer("max_rank", self.max_rank or 2, minimum=2)

    @torch.no_grad()
    def minimize(self, problem: RandomDesign, *, format: str, x0: Any) -> Solution:
        grid, monitor, cap = problem.model.grid, Monitor(self, "change"), self.max_rank or 2**31
        samples, design = Samples(grid, _SAMPLES, self.seed, 2), _start(problem, x0)
        state = (
            x0.state
            if isinstance(x0, Restart)
            else {
                "count": 0,
                "recent": [],
                "checked": None,
                "runs": 0,
                "size": self.step_size,
                "neutral": True,
            }
        )
        while True:
            restart, count, checked = Restart(design, state), state["count"], state["checked"]
            needed = rounded(design, grid, Truncation(self.rtol))._max_rank()
            step = Step(
                problem,
                design,
                samples,
                state["size"],
                min(needed + self.enrichment, cap) - 1,
                self.executor,
                neutral=state["neutral"],
            )
            penalty = problem.sparsity_weight * float(problem.sparsity.value(design))
            objective, runs = step.risk + penalty, state["runs"] + step.runs.calls
            recent = [*state["recent"][-self.window :], objective]
            change = (max(recent) - min(recent)) / (abs(objective) or 1.0) if count else 1.0
            converged = False
            ending = needed >= cap or monitor.iterations + 1 >= self.max_iterations
            if ending or count % self.window == 0:
                bias, error, spent = self._checked(problem, design, step.cost)
                risk, runs = step.risk + bias, runs + spent
            if count % self.window == 0:
                if checked is not None:
                    change = max(change, abs(risk + penalty - checked) / (abs(objective) or 1.0))
                converged = (
                    count > 0 and change <= self.tol and not (step.averse and state["neutral"])
                )
                checked = risk + penalty
            monitor.record(design, change, design._max_rank(), objective, restart)
            if converged or ending:
                break
            design = step.following
            state = state | {"count": count + 1, "recent": recent, "checked": checked, "runs": runs}
            if count and count % self.window == 0:
                state["size"] /= 2 if _swings(recent, self.tol) else 1
                state["neutral"] &= change > max(_SETTLED, self.tol)

        status = (
            Status.CONVERGED
            if converged
            else Status.MAX_RANK
            if needed >= cap
            else Status.MAX_ITERATIONS
        )
        cls, like = FORMATS.get(format), problem.model._like
        return Solution(
            x=cls._from_train(design).to(like),
            status=status,
            message=self._verdict(status, change, len(recent) - 1),
            residual=change,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            objective=risk + penalty,
            cost=cls._from_train(step.cost).to(like),
            risk=risk,
            error=error,
            evaluations=runs,
        )

    def _checked(
        self, problem: RandomDesign, design: LowRankTensor, cost: LowRankTensor
    ) -> tuple[float, float, int]:
        """What held-out runs add to the risk, the error of the cost's tensor there, and their
        number."""
        held = Samples(problem.model.grid, _CHECKS, self.seed, 5)
        runs = Evaluator(
            "the model", partial(runs_at, problem, design), held.grid.shape, executor=self.executor
        )
        costs = runs(held.indices)[:, 0]
        guesses, weights = cost._entries(torch.from_numpy(held.indices)), held.weights
        error = math.sqrt(
            float(weights @ (guesses - costs) ** 2) / (float(weights @ costs**2) or 1.0)
        )
        exact, guessed = (
            float(weights @ problem.risk._envelope(c, weights).value(c)) for c in (costs, guesses)
        )
        return exact - guessed, error, runs.calls

    def _verdict(self, status: Status, change: float, steps: int) -> str:
        found = f"the objective changed by {change:.2e} over {steps} steps"
        if status is Status.CONVERGED:
            return f"ProjectedGradient converged: {found}"
        if status is Status.MAX_RANK:
            return (
                f"ProjectedGradient stopped at the rank cap max_rank={self.max_rank}: raise it, "
                f"or the sparsity_weight; {found}"
            )
        return (
            f"ProjectedGradient stopped after max_iterations={self.max_iterations}, where {found}: "
            "raise it, or step_size"
        )


def _swings(objectives: list[float], tol: float) -> bool:
    """Whether they go up and down with no gain from their first half to their second."""
    half, least = len(objectives) // 2, tol * abs(objectives[-1])
    early, late = objectives[: half + 1], objectives[half:]
    return max(late) - min(late) > least and min(early) - min(late) < least


def _start(problem: RandomDesign, x0: Any) -> LowRankTensor:
    model = problem.model
    shape = (len(model._start), *model.grid.shape)
    if isinstance(x0, Restart):
        return check_tensor("x0", x0.x, shape)
    if not isinstance(x0, LowRankTensor):
        return as_tensor(
            project(problem, model._control("x0", x0)[None], model._lower, model._upper)[0],
            shape,
            "tt",
        )
    design = as_tensor(check_tensor("x0", x0, shape).detach(), shape, "tt")
    mean = model.grid.mean(design)
    return design + as_tensor(
        project(problem, mean[None], model._lower, model._upper)[0] - mean, shape, "tt"
    )
