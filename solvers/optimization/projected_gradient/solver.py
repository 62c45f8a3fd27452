"""The descent, and the test of whether it has settled."""

import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import asdict, dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlr import CrossSolver, LowRankTensor, Optimizer, RandomDesign, Status
from torchlr.solvers.optimization.options import cross_solver_of
from torchlr.solvers.optimization.outputs import Cross, relative_error, rounded_on
from torchlr.solvers.optimization.projected_gradient.projection import project
from torchlr.solvers.optimization.projected_gradient.step import GradientStep, runs_of
from torchlr.toolkit import (
    Estimate,
    Iterate,
    Restart,
    Samples,
    Stop,
    Truncation,
    as_tensor,
    checks,
    corrected_mean,
    max_rank,
)

# The samples of the cost's tensor that a risk is taken over, and the runs that correct it after
# each window. More of either make the objective more accurate, and each step or window dearer.
_SAMPLES, _HELD_OUT = 1024, 32
# The change below which the risk takes over from the mean. Far from rest, it would draw the costs
# together and then hold them there.
_SETTLED = 1e-2


@dataclass(frozen=True)
class _State:
    """What a step inherits from the earlier ones, which a checkpoint keeps under these names."""

    size: float
    spread: float
    """The standard deviation of the last cost."""
    floor: float
    """Below this size, an objective that goes to zero counts as having arrived."""
    runs: int
    count: int = 0
    recent: Sequence[float] = ()
    """The objectives of the last window."""
    checked: float | None = None
    """The last one that held-out runs have corrected."""
    neutral: bool = True
    """Whether the steps are still those for the mean cost."""


@dataclass(frozen=True, kw_only=True)
class ProjectedGradient(Optimizer):
    """Solves `RandomDesign` by gradient steps, each one iterate of a cross.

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
        cross_solver: the name of the method of the crosses, or an instance.
    """

    statement: ClassVar[type] = RandomDesign
    measure: ClassVar[str] = "change"
    advice: ClassVar[str] = "raise step_size, or lower rtol"

    max_iterations: int = 5000
    tol: float = 1e-4
    max_rank: int | None = 40
    step_size: float = 1e-2
    window: int = 100
    rtol: float = 1e-2
    enrichment: int = 3
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)
    cross_solver: str | CrossSolver = "pca-cross"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.executor(self.executor)
        cross_solver_of(self.cross_solver)
        Truncation(self.rtol, self.max_rank, self.seed)
        for name in ("tol", "step_size", "rtol"):
            checks.number(name, getattr(self, name))
        for name in ("window", "enrichment"):
            checks.integer(name, getattr(self, name))
        checks.integer("max_rank", self.max_rank or 2, minimum=2)

    @torch.no_grad()
    def iterate(self, problem: RandomDesign, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Gradient steps, of which the last of each window is checked by held-out runs."""
        grid, cap = problem.model.grid, self.max_rank or 2**31
        samples, held_out = (
            Samples(grid, _SAMPLES, self.seed, 2),
            Samples(grid, _HELD_OUT, self.seed, 5),
        )
        design = _start(problem, x0)
        state = (
            _State(**x0.state)
            if isinstance(x0, Restart)
            else self._first_state(problem, design, held_out)
        )
        for taken in itertools.count():
            needed = max_rank(rounded_on(grid, design, Truncation(self.rtol)))
            step = self._step(problem, design, samples, state, min(needed + self.enrichment, cap))
            penalty = problem.sparsity_weight * float(problem.sparsity.value(design))
            objective = Estimate(step.risk + penalty)
            recent = [*state.recent[-self.window :], objective.value]
            spread = float(grid.variance(step.cost).sqrt())
            scale = max(abs(objective.value), spread, state.floor) or 1.0
            change = (max(recent) - min(recent)) / scale if state.count else 1.0
            runs, details = state.runs + step.runs.evaluations, {}
            window_ends = state.count % self.window == 0
            if window_ends or needed >= cap or taken >= self.max_iterations:
                exact = runs_of(problem, design, self.executor).at(held_out.indices)
                risk, error = _corrected_risk(problem, step, held_out, exact[:, 0])
                objective, runs = (
                    Estimate(float(risk.value) + penalty, risk.error),
                    runs + len(exact),
                )
                details = {"cost": step.cost, "risk": float(risk.value), "error": error}
                change = max(change, step.gain(step.exact(exact), held_out.weights) / scale)
                if state.checked is not None:
                    change = max(change, abs(objective.value - state.checked) / scale)
            early = state.count < self.window or (step.averse and state.neutral)
            yield Iterate(
                x=design,
                optimality=change,
                objective=objective.value,
                objective_error=objective.error,
                rank=max_rank(design),
                evaluations=runs,
                provisional=early or not details,
                restart=Restart(design, asdict(state)),
                details=details.copy,
            )
            if needed >= cap:
                cause = f"at the rank cap max_rank={cap}"
                raise Stop(cause, "raise it, or the sparsity_weight", Status.MAX_RANK)

            if window_ends:
                state = replace(state, checked=objective.value)
            if window_ends and state.count:
                promise = step.gain(held_out.values(step.following - design), held_out.weights)
                size = state.size / 2 if _swings(recent, promise, self.tol * scale) else state.size
                state = replace(
                    state, size=size, neutral=state.neutral and change > max(_SETTLED, self.tol)
                )
            state = replace(state, count=state.count + 1, recent=recent, runs=runs, spread=spread)
            design = step.following

    def _first_state(
        self, problem: RandomDesign, design: LowRankTensor, held_out: Samples
    ) -> _State:
        costs = runs_of(problem, design, self.executor).at(held_out.indices)[:, 0]
        floor = self.tol * float(costs.abs().mean())
        return _State(self.step_size, float(costs.std(correction=0)), floor, len(costs))

    def _step(
        self,
        problem: RandomDesign,
        design: LowRankTensor,
        samples: Samples,
        state: _State,
        rank: int,
    ) -> GradientStep:
        # The mean design adds one rank to the cross.
        cross = Cross(
            cross_solver_of(self.cross_solver), Truncation(self.rtol, rank - 1, self.seed)
        )
        spread = max(state.spread, state.floor)
        return GradientStep(
            problem,
            design,
            samples,
            state.size,
            cross,
            self.executor,
            neutral=state.neutral,
            spread=spread,
        )


def _swings(objectives: list[float], promise: float, least: float) -> bool:
    """Whether they gain nothing from their first half to their second, though they go up and down
    or the steps `promise` a gain. A design can swing between two of the same objective."""
    half = len(objectives) // 2
    early, late = objectives[: half + 1], objectives[half:]
    return max(max(late) - min(late), promise) > least > min(early) - min(late)


def _corrected_risk(
    problem: RandomDesign, step: GradientStep, held_out: Samples, exact: Tensor
) -> tuple[Estimate, float]:
    """The risk, corrected at the held-out points, and the error of the cost's tensor there."""
    guesses = held_out.values(step.cost)
    of_exact, of_guesses = (
        problem.risk.envelope(c, held_out.weights).value(c) for c in (exact, guesses)
    )
    risk = corrected_mean(step.risk, of_exact - of_guesses, held_out)
    return risk, relative_error(held_out, guesses, exact)


def _start(problem: RandomDesign, x0: Any) -> LowRankTensor:
    model = problem.model
    shape = (len(model.start), *model.grid.shape)
    if isinstance(x0, Restart):
        return checks.tensor("x0", x0.x, shape)

    def admissible(control: Tensor) -> Tensor:
        return project(problem, control[None], model.lower, model.upper)[0]

    if not isinstance(x0, LowRankTensor):
        return as_tensor(admissible(model.as_control("x0", x0)), shape)
    design = as_tensor(checks.tensor("x0", x0, shape).detach(), shape)
    mean = model.grid.mean(design)
    return design + as_tensor(admissible(mean) - mean, shape)
