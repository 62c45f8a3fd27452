"""The descent, and the test of whether it has settled."""

import math
from collections.abc import Generator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchlr import LowRankTensor, RandomDesign, Status
from torchlr.solvers.optimization.options import cross_solver_of
from torchlr.solvers.optimization.outputs import Cross, relative_error, rounded_on
from torchlr.solvers.optimization.projected_gradient.law import UnderLaw, under_law
from torchlr.solvers.optimization.projected_gradient.pointwise import Pointwise, Runs
from torchlr.solvers.optimization.projected_gradient.projection import project
from torchlr.solvers.optimization.projected_gradient.step import GradientStep, runs_of
from torchlr.toolkit import (
    Default,
    Estimate,
    Iterate,
    Restart,
    Samples,
    Stop,
    Truncation,
    as_tensor,
    checks,
    coarse_grid_warning,
    corrected_mean,
    fibres,
    max_rank,
    mode_products,
)

if TYPE_CHECKING:
    from torchlr.solvers.optimization.projected_gradient.solver import ProjectedGradient

# The samples of the cost's tensor over which the risk is taken. More make the objective more
# accurate, and each step dearer.
_SAMPLES = 1024
# The model runs that correct the risk after each window. More make the objective more accurate, and
# each window dearer.
_HELD_OUT = 32
# The steps minimise the mean cost until the relative change falls below this, and then the risk.
# Far from convergence, the risk would draw the samples' costs together and hold them there.
_SETTLED = 1e-2
_STEPS_PER_SIZE = 20  # Automatic step sizes are measured anew after this many steps.
# The held-out points at which the curvature is measured. That takes the runs of a few steps.
_CURVATURE_POINTS = 8
# A converged design may leave this many times `tol` to gain at single points. Its truncation leaves
# some of that, and a step size that suits all points is slow to gain the rest.
_SLACK = 5.0
_POINTWISE_STEPS = 40  # The steps at single points that measure what is left to gain.
# The samples of the continuous law that check the design between the grid's nodes. Fewer would miss
# where a bound becomes active.
_UNDER_LAW = 512
# The least scale of the objective in that check, as a fraction of `_State.effects`. No grid could
# reach a relative accuracy in an objective of zero.
_LEAST_SCALE = 0.1


@dataclass(frozen=True)
class _State:
    """What a step inherits from the earlier ones, which a checkpoint keeps under these names."""

    size: float
    """The caller's step size or, for automatic steps, the factor on `sizes`."""
    spread: float
    """The standard deviation of the last cost."""
    floor: float
    """The least scale for relative changes, so that an objective that tends to zero can
    converge."""
    runs: int
    count: int = 0
    recent: Sequence[float] = ()
    """The objectives of the last window."""
    checked: float | None = None
    """The last objective that was corrected by held-out runs."""
    neutral: bool = True
    """Whether the steps are still those for the mean cost."""
    sizes: Tensor | None = None
    """The steps that the cost's curvature allows."""
    effects: float = math.inf
    """How much the parameters and the controls change the objective. An added constant leaves it
    unchanged."""


class _Check(NamedTuple):
    risk: Estimate
    change: float
    details: dict[str, Any]
    too_coarse: bool = False


class Descent:
    """The descent on one grid. Its generator returns False if the grid proves too coarse."""

    def __init__(
        self,
        options: "ProjectedGradient",
        problem: RandomDesign,
        x0: Any,
        steps: int,
        runs: int = 0,
    ) -> None:
        self._options, self._problem, self.steps_left = options, problem, steps
        self._grid = grid = problem.model.grid
        self._samples = Samples(grid, _SAMPLES, options.seed, "risk")
        self._held_out = Samples(grid, _HELD_OUT, options.seed, "held out")
        self._automatic = isinstance(options.step_size, Default)
        self._pointwise, self.design = Pointwise(problem, options.executor), _start(problem, x0)
        if isinstance(x0, Restart):
            self._state = _State(**x0.state)
        else:
            self._state = _State(options.step_size, 0.0, 0.0, runs)
        if self._state.sizes is None:
            at = self._measure()
            spread = float(at.costs.std(correction=0))
            size = 1.0 if self._automatic else self._state.size
            floor = options.tol * self._state.effects
            self._state = replace(self._state, size=size, spread=spread, floor=floor)

    @property
    def runs(self) -> int:
        return self._state.runs + self._pointwise.runs

    @property
    def _sizes(self) -> Tensor:
        """The step size of each control for the next step."""
        state = self._state
        assert state.sizes is not None
        return state.size * (state.sizes if self._automatic else torch.ones_like(state.sizes))

    def __iter__(self) -> Generator[Iterate, None, bool]:
        options, problem, cap = self._options, self._problem, self._options.max_rank or 2**31
        while True:
            restart = Restart(self.design, asdict(replace(self._state, runs=self.runs)))
            window_ends = self._state.count % options.window == 0
            if self._state.count and (
                window_ends or (self._automatic and self._state.count % _STEPS_PER_SIZE == 0)
            ):
                self._measure()
            balanced = mode_products(self.design, {0: self._sizes.rsqrt()})
            needed = max_rank(rounded_on(self._grid, balanced, Truncation(options.rtol)))
            step, state = self._step(min(needed + options.enrichment, cap)), self._state
            self._pointwise.runs += step.runs.evaluations
            penalty = problem.sparsity_weight * float(problem.sparsity.value(self.design))
            objective, spread = step.risk + penalty, float(self._grid.variance(step.cost).sqrt())
            recent = [*state.recent[-options.window :], objective]
            scale = max(min(abs(objective), state.effects), spread, state.floor) or 1.0
            change = (max(recent) - min(recent)) / scale if state.count else 1.0
            early = state.count < options.window or (step.averse and state.neutral)
            check = _Check(Estimate(step.risk), change, {})
            if window_ends or needed >= cap or self.steps_left <= 0:
                check = self._checked(step, change, penalty, scale, early=early)
            self.steps_left -= 1
            yield Iterate(
                x=self.design,
                optimality=check.change,
                objective=check.risk.value + penalty,
                objective_error=check.risk.error,
                rank=max_rank(self.design),
                evaluations=self.runs,
                provisional=early or not check.details,
                restart=restart,
                details=({"cost": step.cost, "stats": {"grid": self._grid}} | check.details).copy,
            )
            if needed >= cap:
                cause = f"at the rank cap max_rank={cap}"
                raise Stop(cause, "raise it, or the sparsity_weight", Status.MAX_RANK)
            if check.too_coarse:
                return False
            if window_ends:
                state = replace(state, checked=float(check.risk.value) + penalty)
            if window_ends and state.count:
                moves = self._held_out.values(step.following - self.design)
                swings = _swings(
                    recent, step.gain(moves, self._held_out.weights), options.tol * scale
                )
                neutral = state.neutral and check.change > max(_SETTLED, options.tol)
                state = replace(
                    state, size=state.size / 2 if swings else state.size, neutral=neutral
                )
            self._state = replace(state, count=state.count + 1, recent=recent, spread=spread)
            self.design = step.following

    def _measure(self) -> Runs:
        """Measure the step sizes and `_State.effects` at the held-out points."""
        held_out, masses = self._held_out, self._problem.model.lumped_mass
        at = self._pointwise.run(fibres(self.design, held_out.indices), held_out.points)
        sizes = self._pointwise.step_sizes(self.design, held_out.indices[:_CURVATURE_POINTS])
        slopes = float(held_out.weights @ (at.gradients * at.controls).abs().sum(1))
        # The second term of the effects is the cost of replacing the design by its mean, or of
        # changing it by the relative error `rtol`.
        squares = self._grid.variance(self.design) + self._options.rtol**2 * self._grid.mean_square(
            self.design
        )
        effects = slopes + float(masses / sizes @ squares) / 2
        self._state = replace(self._state, sizes=sizes, effects=effects)
        return at

    def _checked(
        self, step: GradientStep, change: float, penalty: float, scale: float, *, early: bool
    ) -> _Check:
        """Check the step on held-out runs. The dearer checks follow only if the design has
        settled."""
        state, held_out, tol = self._state, self._held_out, self._options.tol
        exact = runs_of(self._problem, self.design, self._options.executor).at(held_out.indices)
        self._pointwise.runs += len(exact)
        risk, error = _corrected_risk(self._problem, step, held_out, exact[:, 0])
        # An automatic step gains a part of what is measured below, and so has the same limit.
        promise = step.gain(step.exact(exact), held_out.weights) / scale
        change = max(change, promise / _SLACK if self._automatic else promise)
        if state.checked is not None:
            change = max(change, abs(float(risk.value) + penalty - state.checked) / scale)
        details = {"risk": float(risk.value), "error": error}
        if early or change > tol:
            return _Check(risk, change, details)
        # A step that the caller chose may be far too short. One of the right length shows that.
        assert state.sizes is not None
        steps = _POINTWISE_STEPS if self._automatic else 1
        costs, controls, gradients = exact.tensor_split([1, 1 + len(state.sizes)], 1)
        at = Runs(controls, costs[:, 0], gradients)
        gains = self._pointwise.gain(
            at, held_out.points, step.envelope, step.shrinkage, state.sizes, steps
        )
        gain = float(held_out.weights @ gains) / scale
        if gain > _SLACK * tol:
            return _Check(risk, gain / _SLACK, details)
        sizes, scale = state.sizes, max(scale, _LEAST_SCALE * state.effects)

        def gains_at(at: Runs, points: Tensor) -> Tensor:
            gain = self._pointwise.gain(at, points, step.envelope, step.shrinkage, sizes, steps)
            return gain / scale

        def between_nodes(count: int) -> UnderLaw:
            grid, seed = self._grid, self._options.seed
            return under_law(grid, self._pointwise, self.design, step, gains_at, count, seed)

        if self._problem.model.continuous:
            law = between_nodes(_UNDER_LAW)
            change = max(change, law.optimality.bound**2 / _SLACK)
            return _Check(law.risk, change, details | {"risk": float(law.risk.value)}, change > tol)

        def shifts(count: int) -> tuple[Estimate, Estimate, Estimate]:
            law = between_nodes(count)
            error = math.hypot(law.risk.error, risk.error)
            bias = Estimate(abs(float(law.risk.value - risk.value)) / scale, error / scale)
            return law.risk.plus(penalty), Estimate(*law.optimality[:2]), bias

        # At the nodes themselves, the design may have this much left to gain.
        warning = coarse_grid_warning(shifts, 2 * _SLACK * tol, _UNDER_LAW)
        return _Check(risk, change, details | ({"warnings": (warning,)} if warning else {}))

    def _step(self, rank: int) -> GradientStep:
        options, state = self._options, self._state
        # The mean design adds one rank to the cross.
        truncation = Truncation(options.rtol, rank - 1, options.seed)
        return GradientStep(
            self._problem,
            self.design,
            self._samples,
            self._sizes,
            Cross(cross_solver_of(options.cross_solver), truncation),
            options.executor,
            neutral=state.neutral,
            spread=max(state.spread, state.floor),
            scale=max(state.effects, state.spread),
        )


def _swings(objectives: list[float], promise: float, least: float) -> bool:
    """Whether the descent oscillates: the second half of the objectives improves on the first by
    less than `least`, although they vary by more or the steps `promise` more. The promise reveals a
    design that alternates between two of the same objective."""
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
