"""The descent, and the test of whether it has settled."""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.truncation import Truncation
from torchlr.models.workers import check_executor
from torchlr.solvers.nonlinear.outputs import exported, rounded
from torchlr.solvers.nonlinear.samples import Samples
from torchlr.solvers.projected_gradient.projection import project
from torchlr.solvers.projected_gradient.step import GradientStep, runs_of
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
# `recent` holds the window's objectives, and `checked` the last one that runs have corrected.
# The first runs add the `spread` of the costs, and a `floor` for their size, which may go to zero.
_FIRST_STATE: dict[str, Any] = {
    "count": 0,
    "recent": [],
    "checked": None,
    "runs": 0,
    "neutral": True,
}


@dataclass(frozen=True, kw_only=True)
class ProjectedGradient(Optimizer):
    """Solves `RandomDesign` by gradient steps, each one pass of the cross.

    After §4.2 of Antil, Dolgov and Onwunta, "Tensor train solution to uncertain optimization
    problems with shared sparsity penalty". `tol` bounds the relative change of the objective over
    `window` steps, both from the tensors and from held-out runs, and what an exact step would gain
    at those. That shows a design at rest, which for a problem that is not convex need not be the
    best. `solution.error` is the relative error of the cost's tensor on those runs. The design
    keeps its volume exactly, and its bounds to about `rtol`.

    Attributes:
        step_size: times the gradient, in the inner product of the lumped mass. It is halved after a
            window in which the design only swings.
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
        first: dict[str, Any] = _FIRST_STATE | {"size": self.step_size}
        state = x0.state if isinstance(x0, Restart) else first
        held = Samples(grid, _CHECKS, self.seed, 5)
        if "spread" not in state:
            costs = runs_of(problem, design, self.executor)(held.indices)[:, 0]
            floor = self.tol * float(costs.abs().mean())
            spread = float(costs.std(correction=0))
            state = state | {"spread": spread, "floor": floor, "runs": len(costs)}
        while True:
            restart = Restart(design, state)
            count, checked, neutral = state["count"], state["checked"], state["neutral"]
            needed = rounded(design, grid, Truncation(self.rtol))._max_rank()
            truncation = Truncation(self.rtol, min(needed + self.enrichment, cap) - 1)
            step = GradientStep(
                problem,
                design,
                samples,
                state["size"],
                truncation,
                self.executor,
                neutral=neutral,
                spread=max(state["spread"], state["floor"]),
            )
            penalty = problem.sparsity_weight * float(problem.sparsity.value(design))
            objective, runs = step.risk + penalty, state["runs"] + step.runs.calls
            recent = [*state["recent"][-self.window :], objective]
            spread = float(grid.variance(step.cost).sqrt())
            scale = max(abs(objective), spread, state["floor"]) or 1.0
            change = (max(recent) - min(recent)) / scale if count else 1.0
            converged = False
            ending = needed >= cap or monitor.iterations + 1 >= self.max_iterations
            if ending or count % self.window == 0:
                exact = runs_of(problem, design, self.executor)(held.indices)
                bias, error = _checked(problem, step.cost, held, exact[:, 0])
                risk, runs = step.risk + bias, runs + len(exact)
                change = max(change, step.gain(step.exact(exact), held.weights) / scale)
            if count % self.window == 0:
                if checked is not None:
                    change = max(change, abs(risk + penalty - checked) / scale)
                converged = count > 0 and change <= self.tol and not (step.averse and neutral)
                checked = risk + penalty
            monitor.record(design, change, design._max_rank(), objective, restart)
            if converged or ending:
                break
            state = state | {"count": count + 1, "recent": recent, "checked": checked, "runs": runs}
            state["spread"] = spread
            if count and count % self.window == 0:
                promise = step.gain(held.fibres(step.following - design), held.weights)
                state["size"] /= 2 if _swings(recent, promise, self.tol * scale) else 1
                state["neutral"] &= change > max(_SETTLED, self.tol)
            design = step.following

        stopped = Status.MAX_RANK if needed >= cap else Status.MAX_ITERATIONS
        status, like = Status.CONVERGED if converged else stopped, problem.model._like
        return Solution(
            x=exported(design, format, like),
            status=status,
            message=self._verdict(status, change, len(recent) - 1),
            residual=change,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            objective=risk + penalty,
            cost=exported(step.cost, format, like),
            risk=risk,
            error=error,
            evaluations=runs,
        )

    def _verdict(self, status: Status, change: float, steps: int) -> str:
        found = f"the objective changes by {change:.2e} over {steps} steps"
        if status is Status.CONVERGED:
            return f"ProjectedGradient converged: {found}"
        if status is Status.MAX_RANK:
            return (
                f"ProjectedGradient stopped at the rank cap max_rank={self.max_rank}: raise it, "
                f"or the sparsity_weight; {found}"
            )
        return (
            f"ProjectedGradient stopped after max_iterations={self.max_iterations}, where {found}: "
            "raise it or step_size, or lower rtol"
        )


def _swings(objectives: list[float], promise: float, least: float) -> bool:
    """Whether they gain nothing from their first half to their second, though they go up and down
    or the steps `promise` a gain. A design can swing between two of the same objective."""
    half = len(objectives) // 2
    early, late = objectives[: half + 1], objectives[half:]
    return max(max(late) - min(late), promise) > least > min(early) - min(late)


def _checked(
    problem: RandomDesign, cost: LowRankTensor, held: Samples, exact: Tensor
) -> tuple[float, float]:
    """What the exact costs at held-out points add to the risk, and the tensor's error there."""
    guesses, weights = cost._entries(torch.from_numpy(held.indices)), held.weights

    def risk(values: Tensor) -> float:
        return float(weights @ problem.risk._envelope(values, weights).value(values))

    return risk(exact) - risk(guesses), held.relative_error(guesses, exact)


def _start(problem: RandomDesign, x0: Any) -> LowRankTensor:
    model = problem.model
    shape = (len(model._start), *model.grid.shape)
    if isinstance(x0, Restart):
        return check_tensor("x0", x0.x, shape)

    def admissible(control: Tensor) -> Tensor:
        return project(problem, control[None], model._lower, model._upper)[0]

    if not isinstance(x0, LowRankTensor):
        return as_tensor(admissible(model._control("x0", x0)), shape, "tt")
    design = as_tensor(check_tensor("x0", x0, shape).detach(), shape, "tt")
    mean = model.grid.mean(design)
    return design + as_tensor(admissible(mean) - mean, shape, "tt")
