"""Steps on one set of samples."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from torchlr import ModelError, RiskControl
from torchlr.solvers.optimization.bfgs import damped_bfgs
from torchlr.solvers.optimization.controls import moved, unbounded
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.solvers.optimization.sampled_sqp.admissible import Admissible
from torchlr.solvers.optimization.sampled_sqp.assessment import Assessment
from torchlr.solvers.optimization.sampled_sqp.point import Point, run
from torchlr.solvers.optimization.sampled_sqp.subproblem import Rows, least_violation
from torchlr.toolkit import Estimate, Samples, Stop, line_search

# The first curvature, relative to the gradient divided by the controls' sizes. It is small, since
# BFGS soon raises a curvature that is too low, and seldom lowers one.
_FIRST_CURVATURE = 0.05
# The least eigenvalue of the Hessian, once that is scaled to a unit diagonal.
_LEAST_CURVATURE = 1e-9
# Powell's damping: a BFGS update keeps at least this fraction of the curvature along the step.
_DAMPING = 0.2
# The least weight of a violation in the merit function, as a multiple of its multiplier.
_PENALTY = 1.5
# While the linearised constraints are inconsistent, the steps lower their violation, with this
# damping.
_RESTORING_DAMPING = 1e-3
# The weight of the objective in those steps, which lets them leave a point of symmetry.
_RESTORING_WEIGHT = 1e-5
# The most Newton steps that bring a trial point back onto the constraints on the control.
_NEWTON_STEPS = 6
_OUTGROWN = 100.0  # After a control has grown by this factor, the first curvature is far too high.
# A control that has grown by this factor shows an unbounded problem, whatever its units.
_BOUNDLESS = 1e30
# The sizes shrink with a control that has fallen far below its start, since the tolerance has
# floors that depend on them. This factor limits the shrinking for a control that tends to zero.
_MOST_SHRINKING = 1e-14
_KRYLOV_STEPS = 8  # The most Lanczos steps in the search for negative curvature.
# The width of the finite differences in that search, relative to the controls' sizes.
_DIFFERENCE = 1e-2
# The trial steps along a direction of negative curvature, relative to the controls' sizes.
_SADDLE_PROBES = (0.1, -0.1)


class Descent:
    """Sequential quadratic programming with damped BFGS updates and an exact penalty function.

    Attributes:
        now: the assessment of the present control.
        accuracy: that which the smoothing of risk measures is chosen for.
    """

    def __init__(
        self, problem: RiskControl, objective: Objective, admissible: Admissible, sizes: Tensor
    ) -> None:
        self._problem, self._objective, self._admissible = problem, objective, admissible
        self._sizes = self._first_sizes = self._sizes_of_hessian = sizes
        self._hessian: Tensor | None = None
        self._penalties: dict[int, float] = {}
        self.accuracy = 1.0

    def start(self, control: Tensor, samples: Samples, needed: Sequence[int] = ()) -> None:
        """Run and assess the control on new samples."""
        runs = run(self._objective, control, samples)
        point = self._point(control, samples, runs, needed)
        scales = point.scales.maximum(_MOST_SHRINKING * self._first_sizes)
        self._sizes = self._sizes.where(self._sizes <= 10 * _OUTGROWN * scales, _OUTGROWN * scales)
        self.now = self.assessed(point)

    def assessed(self, point: Point) -> Assessment:
        if self._hessian is None:
            terms = point.shares[:, 0].abs() @ point.of_runs[:, 0].abs() + point.gradients[0].abs()
            effects = terms * self._sizes
            level = float(effects.max()) or point.risk.deviation or 1.0
            self._hessian = (_FIRST_CURVATURE * level / self._sizes**2).diag()
            self._sizes_of_hessian = self._sizes
        tol = self._objective.options.tol
        return Assessment(point, self._admissible, self._sizes, self._hessian, tol)

    def step(self) -> None:
        """Raises `Stop` if no better control is found."""
        now = self.now
        if now.proposal is None:
            point = self._restoring(now)
            self._hessian, self._penalties = None, {}
        else:
            point = self._improving(now, now.proposal.step)
            self._learn(now, point)
        self._sizes = self._sizes.maximum(point.control.abs())
        if (self._sizes > _OUTGROWN * self._sizes_of_hessian).any():
            self._hessian = None
        if (self._sizes > _BOUNDLESS * self._first_sizes).any():
            raise unbounded()
        self.now = self.assessed(point)

    def forget(self) -> None:
        """Discard the BFGS Hessian, and assess the present point without it."""
        self._hessian = None
        self.now = self.assessed(self.now.point)

    def leave_saddle(self, few: Samples) -> bool:
        """True if it has moved to a lower point, along a direction of negative curvature that
        `few` samples show."""
        now, objective = self.now, self._objective
        point, multipliers = now.point, now.multipliers.tolist()
        with suppress(ModelError):
            if now.proposal is None or (direction := self._downhill(now, few)) is None:
                return False
            for share in _SADDLE_PROBES:
                trial = moved(objective.model, point.control, share * direction * now.sizes)
                if (control := self._admissible.nearest(trial, now.sizes, _NEWTON_STEPS)) is None:
                    continue
                runs = run(objective, control, point.samples)
                rise = point.risk.at(runs[0]) + objective.control_cost(control) - point.objective
                for k, multiplier in zip(point.working, multipliers, strict=False):
                    term = point.terms[k]
                    rise += multiplier * (term.at(term.output.values(*runs)) - term.value)
                linear = abs(float(share * direction @ now.hessian @ now.proposal.step))
                if rise < -(objective.options.tol**2) * now.reference - 2 * linear:
                    self._hessian = None
                    self.now = self.assessed(self._point(control, point.samples, runs, now.active))
                    return True
        return False

    def _improving(self, now: Assessment, step: Tensor) -> Point:
        keys = [*now.point.working, *range(-1, len(now.point.working) - len(now.scales) - 1, -1)]
        for key, multiplier in zip(keys, now.multipliers.abs().tolist(), strict=True):
            least = _PENALTY * multiplier
            self._penalties[key] = max(least, (self._penalties.get(key, 0.0) + least) / 2)
        penalties = step.new_tensor([self._penalties[key] for key in keys]) * now.scales
        slope = float(now.gradient @ step - penalties @ now.constraints.violations)
        return self._searched(
            now, step, slope, lambda rise, missed: rise + float(penalties @ missed)
        )

    def _restoring(self, now: Assessment) -> Point:
        linear = torch.cat(
            [
                torch.zeros(len(now.point.working), dtype=torch.bool, device="cpu"),
                self._admissible.linear,
            ]
        )
        soft, hard = (Rows(*(part[rows] for part in now.constraints)) for rows in (~linear, linear))
        weight = _RESTORING_WEIGHT / (float(now.gradient.abs().max()) or 1.0)
        gradient = weight * now.gradient
        step = least_violation(_RESTORING_DAMPING, gradient, soft, Rows.joined(hard, now.box))
        step = 0 * gradient if step is None else step
        signed = soft.lower.clamp(min=0) + soft.upper.clamp(max=0)
        slope = float((gradient - signed @ soft.matrix) @ step)
        return self._searched(
            now, step, slope, lambda rise, missed: weight * rise + float(missed @ missed) / 2
        )

    def _searched(
        self, now: Assessment, step: Tensor, slope: float, merit: Callable[[float, Tensor], float]
    ) -> Point:
        """The point that a line search along `step` finds. `merit` takes the rise of the objective
        and the violation of each row."""
        point, objective, admissible = now.point, self._objective, self._admissible
        working = [point.terms[k] for k in point.working]
        inside = admissible.nearest(point.control, now.sizes, 0) is not None

        def trial(length: float) -> tuple[tuple[Tensor, tuple[Tensor, Tensor]], Estimate]:
            control = moved(objective.model, point.control, length * step * now.sizes)
            found = admissible.nearest(control, now.sizes, _NEWTON_STEPS) if inside else control
            if found is None or not (missed := admissible.violations(found)).isfinite().all():
                return (control, point.runs), Estimate(math.nan)
            runs = run(objective, found, point.samples)
            values = step.new_tensor([term.at(term.output.values(*runs)) for term in working])
            violations = torch.cat([(values + now.margins).clamp(min=0), missed]) / now.scales
            rise = point.risk.at(runs[0]) + objective.control_cost(found) - point.objective
            return (found, runs), Estimate(merit(rise, violations))

        if not slope < 0:
            raise Stop("as it found no direction of descent", "check the model's derivatives")
        before = Estimate(
            merit(0.0, now.constraints.violations),
            1e-15 * abs(point.objective) * merit(1.0, 0 * now.scales),
        )
        control, runs = line_search(trial, before, slope)
        return self._point(control, point.samples, runs, now.active)

    def _learn(self, now: Assessment, new: Point) -> None:
        """Update the Hessian by damped BFGS, from the change of the Lagrangian's gradient."""
        sizes = now.sizes
        step, change = (new.control - now.point.control) / sizes, self._change(now, now.point, new)
        image = now.hessian @ step
        if not step @ image > 0:
            return
        added, removed = damped_bfgs(step, change, image, _DAMPING)
        updated = now.hessian + added.outer(added) - removed.outer(removed)
        # Clamp the eigenvalues after scaling to a unit diagonal, so that a control whose size was
        # misjudged keeps its curvature.
        scales = updated.diagonal().clamp(min=1e-300).sqrt()
        values, vectors = torch.linalg.eigh(updated / scales / scales[:, None])
        vectors = vectors * (scales / sizes)[:, None]
        self._hessian = vectors * values.clamp(min=_LEAST_CURVATURE) @ vectors.T

    def _change(self, now: Assessment, old: Point, new: Point) -> Tensor:
        """The change of the Lagrangian's gradient from `old`, which is at the present control, to
        `new`."""
        sizes, multipliers, count = now.sizes, now.multipliers, len(now.point.working)
        change = (new.gradients[0] - old.gradients[0]) * sizes
        for k in now.active:
            after, before = (p.gradients[1 + p.working.index(k)] for p in (new, old))
            change += multipliers[now.point.working.index(k)] * (after - before) * sizes
        certain = now.constraints.matrix[count:] * now.scales[count:, None]
        matrix = self._admissible.rows(new.control, sizes).matrix
        return change + multipliers[count:] @ (matrix - certain)

    def _downhill(self, now: Assessment, samples: Samples) -> Tensor | None:
        """A direction along the constraints in which the Lagrangian bends down on these samples,
        from a few steps of Lanczos's method."""
        objective, tangents = self._objective, now.tangents

        def at(step: Tensor) -> Point:
            control = moved(objective.model, now.point.control, step * now.sizes)
            return self._point(control, samples, run(objective, control, samples), now.active)

        vector = torch.arange(1, tangents.shape[1] + 1, device="cpu").square().cos().to(tangents)
        if not len(vector):
            return None
        here, basis, images = at(0 * now.sizes), vector.new_zeros(len(vector), 0), []
        for _ in range(min(len(vector), _KRYLOV_STEPS)):
            basis = torch.column_stack(
                [basis, torch.linalg.qr(torch.column_stack([basis, vector])).Q[:, -1]]
            )
            vector = self._change(now, here, at(_DIFFERENCE * tangents @ basis[:, -1])) @ tangents
            images.append(vector)
        projected = torch.stack(images) @ basis
        values, vectors = torch.linalg.eigh((projected + projected.T).nan_to_num(0, 0, 0))
        direction: Tensor = tangents @ basis @ vectors[:, 0]
        return direction / direction.abs().max() if values[0] < 0 else None

    def _point(
        self, control: Tensor, samples: Samples, runs: tuple[Tensor, Tensor], needed: Sequence[int]
    ) -> Point:
        return Point(self._problem, self._objective, control, samples, runs, self.accuracy, needed)
