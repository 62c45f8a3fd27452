"""The loop: fit the control to some samples, and judge it on a fresh and usually larger set."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlr import ChanceConstraint, ModelError, RiskControl, Status
from torchlr.solvers.optimization.sampled_newton.coarseness import SPOILT, too_coarse
from torchlr.solvers.optimization.sampled_newton.cost import cost_tensor
from torchlr.solvers.optimization.sampled_newton.iteration import WANTED_ERROR
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.sizes import first_sizes
from torchlr.solvers.optimization.sampled_newton.tails import beyond_reach, missed_tail
from torchlr.solvers.optimization.sampled_sqp.admissible import Admissible
from torchlr.solvers.optimization.sampled_sqp.assessment import Assessment
from torchlr.solvers.optimization.sampled_sqp.descent import Descent
from torchlr.solvers.optimization.sampled_sqp.mixture import Mixture
from torchlr.solvers.optimization.sampled_sqp.point import Point, run
from torchlr.toolkit import ControlConstraint, Estimate, Focus, Iterate, Samples, Stall, Stop

_FIRST_RUNS = 256  # The size of the first sample.
_RUNS_FOR_SIZES = 16  # The runs that estimate the controls' sizes.
# The most entries in the states and gradients at one control, which limits the sample size.
_MOST_ENTRIES = 2**26
# A sample counts as early if its error is this many times the target. The final sample is then
# larger by about the square of this factor.
_FAR = 3.0
_FIRST_ACCURACY = 0.2  # The accuracy for which the first smoothing is chosen.
_SHARPENING = 4.0  # The most by which that accuracy tightens from one sample to the next.
# One sample gets at most _STEPS steps, plus _STEPS_OF_CONTROL for each control.
_STEPS, _STEPS_OF_CONTROL = 30, 3
# The perturbation of a default start, relative to the controls' sizes. A symmetric start may be a
# saddle point.
_JITTER = 1e-3
_NEAR = 0.5  # A constraint that is within this optimality of its bound gets samples in its tail.
_FAILURES = 3  # The run ends once the steps have failed on this many samples in a row.
_RUNS_UNDER_LAW = 2048  # The runs that test whether the grid is too coarse.


class Iteration:
    """One run. `given` tells whether the start is the caller's, and so may be optimal already."""

    def __init__(
        self, problem: RiskControl, objective: Objective, control: Tensor, *, given: bool
    ) -> None:
        self._problem, self._objective, self._options = problem, objective, objective.options
        self._focus: Mixture | Focus | None = None
        self._stream, self._failures, self._stall = 0, 0, Stall(4)
        admissible = Admissible(problem)
        sizes = self._sizes(control, admissible)
        if not given:
            signs = torch.arange(1, len(sizes) + 1, device="cpu").square().cos()
            control = objective.model.clamp(control + _JITTER * signs * sizes)
        control = admissible.on_linear(control, sizes)
        nearest = admissible.nearest(control, sizes, _STEPS)
        control = control if nearest is None else nearest
        self._descent = Descent(problem, objective, admissible, sizes.maximum(control.abs()))
        self._descent.accuracy = max(_FIRST_ACCURACY, self._options.tol)
        self._descent.start(control, self._drawn(_FIRST_RUNS))

    def __iter__(self) -> Iterator[Iterate]:
        """Each iterate is on samples that its control was not fitted to."""
        descent = self._descent
        while True:
            yield self._iterate()
            stop = self._fit()
            now = descent.now
            count, exhausted = self._next_count(now)
            if stop is None or stop.status is not Status.UNBOUNDED:
                self._aim(now)
                # The Hessian rests on only a few runs in the tail.
                if not self._is_final(now.point):
                    descent.forget()
                needed = 0.0 if now.point.samples.whole else now.error / 2
                descent.accuracy = max(
                    self._options.tol,
                    min(descent.accuracy, max(needed, descent.accuracy / _SHARPENING)),
                )
                descent.start(now.point.control, self._drawn(count), now.active)
            if (stop := stop or exhausted) is not None:
                yield self._iterate()
                raise stop

    def _fit(self) -> Stop | None:
        """Take steps until a further one on these samples would be wasted. Returns the reason to
        end the run, if there is one."""
        descent, stop = self._descent, None
        restoring, forgotten = Stall(), False
        for _ in range(_STEPS + _STEPS_OF_CONTROL * len(descent.now.sizes)):
            now = descent.now
            if self._is_fitted(now):
                self._failures = 0
                return None
            try:
                if now.proposal is None and restoring(
                    float((now.constraints.violations * now.scales).norm())
                ):
                    break
                descent.step()
            except Stop as raised:
                if raised.status is Status.UNBOUNDED:
                    return raised
                if forgotten or now.proposal is None:
                    stop = raised
                    break
                descent.forget()
                forgotten = True
        else:
            return None
        self._failures += 1
        if self._failures < _FAILURES:
            return None
        return self._infeasible(descent.now) if descent.now.proposal is None else stop

    def _is_fitted(self, now: Assessment) -> bool:
        if now.proposal is None:
            return False
        if not self._is_final(now.point):
            return all(p.value <= max(p.error, _FIRST_ACCURACY) for p in now.parts)
        # Steps on an early, small sample are cheap, and teach the Hessian the curvature for the
        # larger ones. So such a sample is fitted more closely.
        early = now.error > _FAR * WANTED_ERROR * self._options.tol
        (along, *others), goal = now.parts, self._descent.accuracy / 4
        wanted = (
            max(along.error / 8, self._options.tol / 4) if early else max(along.error / 2, goal)
        )
        return along.value <= wanted and all(p.value <= max(p.error / 2, goal) for p in others)

    def _next_count(self, now: Assessment) -> tuple[int, Stop | None]:
        """The next number of runs, and a reason to end if it cannot grow as it has to."""
        point, tol = now.point, self._options.tol
        count = len(point.samples.weights)
        entries = point.runs[1].shape[1] + point.of_runs[0].numel()
        most = min(self._options.max_evaluations, max(_FIRST_RUNS, _MOST_ENTRIES // entries))
        most = 2 ** int(math.log2(most))
        excess = now.error / (WANTED_ERROR * tol)
        factor = 4 if excess > 2 else 2 if excess > 0.5 or not self._is_final(point) else 1
        # While the samples move out into a tail, more of them would be wasted.
        if now.proposal is None or (
            not self._is_final(point) and count >= 4 * _FIRST_RUNS and self._stream < 12
        ):
            factor = 1
        stop = None
        spent = count >= most and not point.samples.whole and self._descent.accuracy <= tol
        if spent and (now.error > tol / 2 or self._stall(now.error)):
            cause = f"held back by the sampling error of {count:,} runs"
            stop = Stop(cause, "loosen tol, or raise max_evaluations", Status.MAX_EVALUATIONS)
        return min(factor * count, most), stop

    def _aim(self, now: Assessment) -> None:
        """Aim the importance sampling at the tails of the cost and of the nearly active
        constraints."""
        point, active = now.point, now.active
        if point.samples.whole:
            return
        near = [
            term
            for k, term in enumerate(point.terms)
            if k in active or not term.final or term.value > -_NEAR * term.unit
        ]
        tails = [tail for term in (point.risk, *near) for tail in term.tails()]
        shares = torch.stack(tails, dim=1).numpy() if tails else None
        self._focus = (
            None if shares is None else Mixture.fit(point.samples, shares, self._options.seed)
        )

    def _drawn(self, count: int, *, continuous: bool = False) -> Samples:
        self._stream += 1
        grid, continuous = self._objective.model.grid, continuous or self._objective.continuous
        if not continuous and math.prod(grid.shape) <= min(
            2 * count, self._options.max_evaluations
        ):
            count = max(count, math.prod(grid.shape))
        seed, stream = self._options.seed, 500 + self._stream
        return Samples(grid, count, seed, stream, continuous=continuous, focus=self._focus)

    def _sizes(self, control: Tensor, admissible: Admissible) -> Tensor:
        """The size of each control. Where neither the start, the bounds nor the cost gives one, it
        is the change that would bring a constraint to its bound."""
        objective, model = self._objective, self._objective.model
        samples = self._drawn(_RUNS_FOR_SIZES)
        rows = objective.run(objective.outputs(control), samples.points)
        sizes = first_sizes(objective, Outcomes(control, samples, rows))
        unknown = (control == 0) & (model.upper - model.lower).isinf() & (sizes == 1)
        if not unknown.any():
            return sizes
        point = Point(
            self._problem, objective, control, samples, run(objective, control, samples), 1.0
        )
        certain = admissible.rows(control, sizes)
        gaps = [abs(point.terms[k].value) + point.terms[k].deviation for k in point.working]
        gaps += torch.minimum(certain.lower.abs(), certain.upper.abs()).tolist()
        reaches = (
            sizes.new_tensor(gaps)[:, None]
            / torch.cat([point.gradients[1:], certain.matrix / sizes]).abs()
        )
        reach = torch.cat([reaches.where(reaches > 0, math.inf), math.inf * sizes[None]]).amin(0)
        return reach.where(unknown & reach.isfinite(), sizes)

    def _is_final(self, point: Point) -> bool:
        return point.risk.final and all(term.final for term in point.terms)

    def _infeasible(self, now: Assessment) -> Stop:
        point, owners = now.point, []
        for k, terms in enumerate(point.by_constraint):
            owners += [k] * len(terms)
        owners = [owners[k] for k in point.working]
        for k, given in enumerate(self._problem.constraints):
            owners += [k] * len(given.lower) if isinstance(given, ControlConstraint) else []
        row = int(now.constraints.violations.argmax())
        worst = owners[row]
        if row < len(point.working) and not point.gradients[1 + row].any():
            return Stop(
                f"as the state of constraints[{worst}] does not change with the control here",
                "if it is clipped or an indicator, return the signed margin instead",
                Status.INFEASIBLE
                if point.terms[point.working[row]].value > 0
                else Status.STAGNATED,
            )
        return Stop(
            f"as no control nearby meets constraints[{worst}] with the others, so the problem "
            "seems to be infeasible",
            "loosen the constraints or the bounds, or try another start",
            Status.INFEASIBLE,
        )

    def _confirm(self) -> bool:
        """Whether the point has neither a missed tail nor a saddle, which the optimality cannot
        show. If one is found, the descent continues from it."""
        descent, objective = self._descent, self._objective
        now, point = descent.now, descent.now.point
        focus = missed_tail(
            objective,
            point.samples,
            point.influences(point.runs),
            lambda points: point.influences(run(objective, point.control, points)),
        )
        if focus is None:
            return not descent.leave_saddle(self._drawn(_FIRST_RUNS))
        self._focus = focus
        descent.start(point.control, self._drawn(len(point.samples.weights)), now.active)
        return False

    def _iterate(self) -> Iterate:
        now = self._descent.now
        point, (optimality, error) = now.point, now.worst
        sharp = self._descent.accuracy <= self._options.tol
        small = math.hypot(optimality, 2 * error) <= self._options.tol
        # The driver would take the lowest objective for the best, however infeasible it is.
        met = sharp and self._is_final(point) and small and self._confirm()
        return Iterate(
            x=point.control,
            optimality=optimality,
            error=error,
            objective=point.objective,
            objective_error=point.risk.error,
            evaluations=self._objective.runs,
            provisional=not met,
            details=partial(self._details, point, met),
        )

    def _details(self, point: Point, met: bool) -> dict[str, Any]:
        objective, runs = self._objective, self._objective.runs
        reports, chances = [], []
        for given, terms in zip(self._problem.constraints, point.by_constraint, strict=True):
            if isinstance(given, ControlConstraint):
                values = given.values(point.control)
                reports.append(Estimate(values, torch.zeros_like(values)))
                continue
            shown = terms[-1:] if isinstance(given, ChanceConstraint) and given.joint else terms
            reports.append(
                Estimate(
                    *torch.tensor([t.reported for t in shown], dtype=torch.float64, device="cpu").T
                )
            )
            chances += (
                [term.reported for term in shown] if isinstance(given, ChanceConstraint) else []
            )
        outcomes = Outcomes(point.control, point.samples, point.runs[0][:, None])
        found = objective.details(outcomes, point.risk.value, point.risk.envelope.threshold)
        if chances:
            value, error = max(chances)
            note = (
                f"the largest probability of a violation is {value:.3e} ± {error:.1e} on fresh runs"
            )
            found |= {"violation": value, "note": note}
        for term in point.risks if objective.continuous else ():
            if stop := beyond_reach(point.samples, term.shares):
                found["stop"] = stop
        warning = self._coarseness(point) if met and not objective.continuous else None
        return found | {
            "constraints": tuple(reports),
            "cost": cost_tensor(objective, outcomes),
            "evaluations": objective.runs - runs,
            "warnings": () if warning is None else (warning,),
            "stats": {"samples": len(point.samples.weights)},
        }

    def _coarseness(self, on_grid: Point) -> str | None:
        """A warning, if runs under the law contradict the grid."""
        samples, control = self._drawn(_RUNS_UNDER_LAW, continuous=True), on_grid.control
        try:
            runs = run(self._objective, control, samples)
            point = Point(self._problem, self._objective, control, samples, runs, SPOILT)
        except ModelError:
            return None  # The model may be defined at the nodes alone.
        optimality, error = self._descent.assessed(point).worst
        bias = abs(point.objective - on_grid.objective) - 3 * point.risk.error
        if optimality - 3 * error <= SPOILT and bias <= SPOILT * point.risk.deviation + 1e-12 * abs(
            point.objective
        ):
            return None
        return too_coarse(Estimate(point.objective, point.risk.error), optimality)
