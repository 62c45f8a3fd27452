"""The loop: when to step, when to take more samples, and when a result may be judged."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from torch import Tensor

from torchlr import ModelError, Status
from torchlr.solvers.optimization.controls import moved
from torchlr.solvers.optimization.sampled_newton.assessment import Assessment, Gradient, Knowledge
from torchlr.solvers.optimization.sampled_newton.coarseness import coarseness
from torchlr.solvers.optimization.sampled_newton.cost import cost_tensor
from torchlr.solvers.optimization.sampled_newton.curvature import Curvature
from torchlr.solvers.optimization.sampled_newton.descent import Descent
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.sampler import Sampler
from torchlr.solvers.optimization.sampled_newton.sizes import first_sizes
from torchlr.solvers.optimization.sampled_newton.smoothing import Smoothing, softened
from torchlr.solvers.optimization.sampled_newton.tails import beyond_reach, missed_tail
from torchlr.toolkit import Focus, Iterate, Restart, Stall, Stop, max_rank

Direction = Callable[[Assessment, Descent], Tensor]

# A reported iteration is one step. If the steps take fewer than _RUNS_OF_ITERATION runs in all, or
# follow a kink, it is up to _STEPS_OF_ITERATION steps.
_RUNS_OF_ITERATION, _STEPS_OF_ITERATION = 64, 10
# The target standard error, as a fraction of `tol`. The optimality on fresh points contains the
# errors of two samples, and the stopping test adds twice the standard error.
WANTED_ERROR = 1 / 2.6
# The fraction accepted if the error cannot be reduced. Convergence then needs luck, or samples that
# do not change.
_LARGEST_ERROR = 1 / 2.1
# The target for the objective's relative standard error is _VALUE_ERROR · tol, but not below the
# smaller of `tol` and _LEAST_VALUE_ERROR. It is worth a few more runs, but is no part of the
# stopping test.
_LEAST_VALUE_ERROR, _VALUE_ERROR = 1e-4, 0.1
# The fewest effective runs in the risk's tail. With fewer, a standard error is itself too
# uncertain.
_LEAST_IN_TAIL = 15
# With fewer runs, the sampled objective may have kinks or be unbounded where the true one is not.
_TRUSTED_RUNS = 256
# Steps below this fraction of the controls' sizes that do not lower the optimality indicate a kink.
_CRAWL = 1e-2
# Below this optimality, a Hessian that predicted the last step needs no line search.
_QUADRATIC = 0.1
# If the model fails at fresh points, the control retreats towards the start up to this many times.
_RETREATS = 8


def newton_direction(now: Assessment, descent: Descent) -> Tensor:
    return now.proposal.step


class Iteration:
    """One run. Steps fit the control to the present samples, until what is left of the gradient is
    their noise. Fresh ones follow, and only those can end the run.

    Args:
        control, given: the start, and whether it is the caller's and so may be optimal already.
        differences: whether steps use differences for the Hessian. A verdict always does.
    """

    def __init__(
        self,
        objective: Objective,
        sampler: Sampler,
        control: Tensor,
        *,
        given: bool,
        anchors: int = 1,
        differences: bool = True,
        direction: Direction = newton_direction,
    ) -> None:
        self._objective, self._sampler, self._tol = objective, sampler, objective.options.tol
        self._start, self._direction, self._differences = control, direction, differences
        self._smoothing = Smoothing(objective.risk, self._tol)
        self._fresh, self._confirmed, self._kinked, self._cautious = True, False, False, given
        self._stall, self._failures, self._blind_count = Stall(), 0, 0
        self._wanted_error = WANTED_ERROR * self._tol
        at = sampler.at(control)
        self._curvature = Curvature(objective, first_sizes(objective, at), anchors)
        self._descent = Descent(objective, self._curvature, sampler.at)
        terms = at.samples.weights @ at.gradients.abs()
        if objective.begin(at, float(terms @ self._curvature.sizes) + at.deviation):
            at = sampler.at(control)
        self._assess(at)
        if not given:
            self._smoothing.begin(at, self._now.gain)
        if sampler.always or self._smoothing.width:
            self._assess(sampler.with_new_tensor(self._now) if sampler.always else at)

    def __iter__(self) -> Iterator[Iterate]:
        for count in itertools.count():
            stop = None
            try:
                if count:
                    self._advance()
                elif self._meets_tol():
                    self._confirm()
            except Stop as raised:
                stop = raised
            ending = stop is not None or count >= self._objective.options.max_iterations
            if ending and not self._confirmed and (stop is None or stop.status != Status.UNBOUNDED):
                self._conclude()
            yield self._iterate()
            if stop is not None:
                raise stop

    def _advance(self) -> None:
        runs, steps = self._objective.runs, 0
        self._confirmed = False
        for _ in range(10 * _STEPS_OF_ITERATION):
            steps += self._work()
            costly = self._objective.runs - runs >= _RUNS_OF_ITERATION and self._curvature.smooth
            if self._confirmed or steps >= (1 if costly else _STEPS_OF_ITERATION):
                return

    def _work(self) -> bool:
        """Take one action: step, resample, change the stage or confirm. Returns True for a step."""
        now, sampler, tol = self._now, self._sampler, self._tol
        if sampler.count < self._curvature.least_runs and sampler.can_grow and now.error > tol:
            self._redraw(4 * sampler.count)
            return False
        fitted = self._is_fitted()
        decisive = fitted and now.error <= self._wanted_error
        if self._next_stage(decisive=decisive and (self._may_judge() or not self._objective.final)):
            return False
        if self._meets_tol():
            self._confirm()
        elif not fitted and self._is_predictable():
            self._blind_count, self._cautious = sampler.count, False
            self._draw_next()
            self._resample(moved(self._objective.model, now.at.control, now.proposal.step))
            return True
        elif not fitted:
            self._step()
            return True
        elif self._smoothing.width:
            self._smoothing.sharpen(now.at, 0.0)
            self._assess(now.at)
        else:
            self._draw_next()
            self._resample()
        return False

    def _is_predictable(self) -> bool:
        """Whether the next step may skip the line search and be evaluated on fresh samples at once.
        That is allowed once for each sample size."""
        now, sampler = self._now, self._sampler
        proven = self._curvature.fits and self._curvature.smooth and self._descent.length == 1
        fixed = (
            now.at.samples.whole or sampler.always or self._smoothing.width or not sampler.can_grow
        )
        near = now.optimality <= _QUADRATIC and bool(self._descent.gains)
        return proven and near and self._fresh and not fixed and self._blind_count < sampler.count

    def _draw_next(self) -> None:
        """Draw fresh samples. If the sampling error is too large, draw more or improve the
        tensor."""
        now, sampler = self._now, self._sampler
        excess = now.error / (self._wanted_error)
        if now.gradient.tail_count < _LEAST_IN_TAIL and sampler.count >= sampler.least:
            excess = max(excess, _LEAST_IN_TAIL / now.gradient.tail_count)
        if excess > 1 and sampler.improve(now, excess):
            return
        if excess > 1 and self._wanted_error < now.error < _LARGEST_ERROR * self._tol:
            self._wanted_error = _LARGEST_ERROR * self._tol
        elif excess > 1:
            raise Stop("held back by its sampling error", "loosen tol, or raise max_evaluations")
        sampler.redraw(max(sampler.count, sampler.least))

    def _is_fitted(self) -> bool:
        """Whether a further step on these samples would be wasted."""
        now, tol = self._now, self._tol
        if now.error <= self._wanted_error:
            # Fresh samples will add their error to the optimality.
            ahead = now.bound if self._may_judge() else math.hypot(now.bound, now.error)
            return ahead <= tol or now.optimality <= now.error / 4
        if now.flat and self._fresh and self._sampler.count >= self._sampler.least:
            return False  # Only a step can show the curvature that kinks add up to.
        # Before the first step on new samples, the gradient must stand out from their noise.
        noise = now.error * ((4.0 if self._cautious else 1.5) if self._fresh else 0.5)
        return now.optimality <= max(noise, tol / 3)

    def _may_judge(self) -> bool:
        now, sampler = self._now, self._sampler
        enough = sampler.count >= sampler.least and now.gradient.tail_count >= _LEAST_IN_TAIL
        independent = now.at.samples.whole or (self._fresh and enough)
        return independent and self._objective.final and not self._smoothing.width

    def _meets_tol(self) -> bool:
        return self._may_judge() and self._now.bound <= self._tol

    def _confirm(self) -> None:
        """Check for what the optimality cannot show, such as a stale Hessian, a saddle point or a
        missed tail. Confirm convergence if there is none, and else continue from what was found."""
        now, sampler = self._now, self._sampler
        wanted = max(_VALUE_ERROR * self._tol, min(self._tol, _LEAST_VALUE_ERROR)) * now.value_scale
        excess = now.gradient.objective.error / wanted if sampler.count < _TRUSTED_RUNS else 0.0
        if self._next_stage(decisive=True):
            return
        if self._curvature.is_stale(now.at):
            self._assess(now.at, refresh=True)
        elif excess > 1 and sampler.improve(now, excess):
            self._resample()
        elif (lower := self._descent.leave_saddle(now)) is not None:
            self._fresh = self._cautious = False
            self._assess(lower, refresh=True)
        elif (focus := self._missed_tail(now)) is not None:
            sampler.focus = focus
            self._redraw(2 * sampler.count)
        else:
            self._confirmed = True

    def _missed_tail(self, now: Assessment) -> Focus | None:
        objective, at = self._objective, now.at

        def influences(points: Tensor) -> Tensor:
            rows = objective.run(objective.outputs(at.control), points)
            return now.influences(rows[:, 0], rows[:, 1 : 1 + len(at.control)])

        return missed_tail(
            objective, at.samples, now.influences(at.losses, at.gradients), influences
        )

    def _conclude(self) -> None:
        """Before an early end, assess the last iterate on the final problem and on fresh samples,
        so that its reported figures are true."""
        self._smoothing.width = 0.0
        changed, now = self._objective.finish(), self._now
        if changed:
            self._sampler.drop_tensor()
            self._curvature.forget()
        with suppress(ModelError):
            if changed or not (self._fresh and self._sampler.count >= self._sampler.least):
                self._sampler.redraw(max(self._sampler.count, self._sampler.least))
                self._fresh = True
                self._assess(self._sampler.at(now.at.control))
            else:
                self._assess(now.at)
            for _ in range(3):
                if self._meets_tol() and not self._confirmed:
                    self._confirm()

    def _next_stage(self, *, decisive: bool) -> bool:
        if not self._objective.advance(self._now.at, self._now.gain, decisive=decisive):
            return False
        self._sampler.drop_tensor()
        self._curvature.forget()
        self._stall, self._kinked = Stall(), False
        self._assess(self._sampler.at(self._now.at.control))
        return True

    def _step(self) -> None:
        now, sampler, descent = self._now, self._sampler, self._descent
        enough = min(_TRUSTED_RUNS, 4 * sampler.least)
        try:
            at = descent.step(now, self._direction(now, descent))
            self._failures, self._fresh, self._cautious = 0, False, False
        except Stop:
            at, self._failures = now.at, self._failures + 1
            if self._failures > len(at.control) + 3:
                raise
        trusted = at.samples.whole or sampler.count >= enough or not sampler.can_grow
        descent.check_bounded(trusted=trusted)
        if descent.length < 1:
            self._smoothing.softness /= 4
        self._smoothing.sharpen(at, now.gain)
        self._assess(at)
        if sampler.always and descent.length:
            self._assess(sampler.with_new_tensor(self._now))
        stalled = self._stall(self._now.optimality, progress=descent.reach > _CRAWL)
        stuck = (stalled or self._failures) and not self._kinked
        if stuck:
            descent.start_blind(self._now)
            self._kinked = trusted
        if stuck and trusted:
            self._assess(self._now.at)
        elif not trusted and (stuck or (descent.growth and descent.growth % 3 == 0)):
            self._redraw(enough if stuck else 4 * sampler.count)

    def _redraw(self, count: int) -> None:
        self._sampler.redraw(count)
        self._resample()

    def _resample(self, control: Tensor | None = None) -> None:
        """Assess the control at fresh points. If the model fails at any, retreat towards the
        start."""
        control = self._now.at.control if control is None else control
        self._fresh, self._stall, self._smoothing.softness = True, Stall(), 1.0
        for left in reversed(range(_RETREATS + 1)):
            try:
                self._assess(self._sampler.at(control))
                return
            except ModelError:
                if not left or control.equal(self._start):
                    raise
                control = self._start.lerp(control, 1 - 2.0 ** (1 - left))

    def _assess(self, at: Outcomes, *, refresh: bool = False) -> None:
        curvature = self._curvature
        gradient = Gradient(self._objective, at, self._smoothing.measure(at))
        if refresh or curvature.is_needed(at) or (self._differences and curvature.is_due(at)):
            curvature.refresh(gradient)
        assert curvature.hessian is not None
        known = Knowledge(
            hessian=curvature.hessian,
            newton=curvature.newton(at),
            sizes=curvature.sizes,
            damping=0.0 if self._kinked else self._descent.damping,
            soft=softened(gradient, self._smoothing.softness),
            kinked=self._kinked,
            gains=tuple(self._descent.gains),
        )
        self._now: Assessment = Assessment(gradient, known, self._tol)

    def _iterate(self) -> Iterate:
        now, objective = self._now, self._objective
        at, risk = now.at, now.gradient.risk.value
        if now.gradient.measure != objective.risk:
            risk = at.value(objective.risk)
        judged = self._confirmed or (self._may_judge() and now.bound > self._tol)
        return Iterate(
            x=at.control,
            optimality=now.optimality,
            error=now.error,
            objective=risk.value + objective.control_cost(at.control),
            objective_error=risk.error,
            rank=1 if at.variate is None else max_rank(at.variate.tensor),
            evaluations=objective.runs,
            provisional=not judged,
            restart=Restart(at.control, objective.state),
            details=partial(self._details, now, float(risk.value), self._confirmed),
        )

    def _details(self, now: Assessment, risk: float, confirmed: bool) -> dict[str, Any]:
        objective, at, runs = self._objective, now.at, self._objective.runs
        cost, warning = cost_tensor(objective, at), None
        if confirmed and not objective.continuous:
            warning = coarseness(objective, now, self._sampler.focus)
        found = objective.details(at, risk, at.envelope(objective.risk).threshold)
        if objective.continuous and (stop := beyond_reach(at.samples, now.gradient.risk.shares)):
            found["stop"] = stop
        return found | {
            "cost": cost,
            "evaluations": objective.runs - runs,
            "warnings": (*found.get("warnings", ()), *filter(None, [warning])),
            "stats": found.get("stats", {}) | {"samples": len(at.rows)},
        }
