"""Steps on one set of samples."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchlr import RiskControl
from torchlr.solvers.optimization.bfgs import damped_bfgs
from torchlr.solvers.optimization.controls import moved, unbounded
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled_sqp.admissible import Admissible
from torchlr.solvers.optimization.sampled_sqp.assessment import Subproblem
from torchlr.solvers.optimization.sampled_sqp.point import Point, Runs, run_for_point
from torchlr.solvers.optimization.sampled_sqp.subproblem import Rows, least_violation
from torchlr.toolkit import Estimate, Samples, Stop, line_search

_FIRST_REACH = 4.0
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
_OUTGROWN = 100.0  # After a control has grown by this factor, the first curvature is far too high.
# A control that has grown by this factor shows an unbounded problem, whatever its units.
_BOUNDLESS = 1e30
# The sizes shrink with a control that has fallen far below its start, since the tolerance has
# floors that depend on them. This factor limits the shrinking for a control that tends to zero.
_MOST_SHRINKING = 1e-14
_KRYLOV_STEPS = 8  # The most Lanczos steps in the search for negative curvature.
# The width of the finite differences in that search, relative to the controls' sizes.
_DIFFERENCE = 1e-2


class Descent:
    """Sequential quadratic programming with damped BFGS updates and an exact penalty function.

    Attributes:
        accuracy: that which the smoothing of risk measures is chosen for.
        reach: the largest step, in units of the controls' sizes.
    """

    def __init__(
        self, problem: RiskControl, objective: Objective, admissible: Admissible, sizes: Tensor
    ) -> None:
        self._problem, self._objective, self._admissible = problem, objective, admissible
        self._sizes = self._first_sizes = self._sizes_of_hessian = sizes
        self._hessian: Tensor | None = None
        self._penalties: dict[int, float] = {}
        self.accuracy, self.reach = 1.0, _FIRST_REACH

    def start(self, control: Tensor, samples: Samples, needed: Sequence[int] = ()) -> Subproblem:
        """Run and assess the control on new samples."""
        runs = run_for_point(self._objective, control, samples)
        point = self._point(control, samples, runs, needed)
        scales = point.scales.maximum(_MOST_SHRINKING * self._first_sizes)
        self._sizes = self._sizes.where(self._sizes <= 10 * _OUTGROWN * scales, _OUTGROWN * scales)
        return self.assessed(point)

    def assessed(self, point: Point) -> Subproblem:
        if self._hessian is None:
            terms = point.magnitudes[0] + point.gradients[0].abs()
            effects = terms * self._sizes
            level = float(effects.max()) or point.risk.deviation or 1.0
            self._hessian = (_FIRST_CURVATURE * level / self._sizes**2).diag()
            self._sizes_of_hessian = self._sizes
        return Subproblem(
            self._objective, point, self._admissible, self._sizes, self._hessian, self.reach
        )

    def step(self, here: Subproblem) -> Subproblem:
        """Raises `Stop` if no better control is found."""
        if here.proposal is None:
            point = self._restoring(here)
            self._hessian, self._penalties = None, {}
        else:
            point = self._improving(here, here.proposal.step)
            self._learn(here, point)
        self._sizes = self._sizes.maximum(point.control.abs())
        if (self._sizes > _OUTGROWN * self._sizes_of_hessian).any():
            self._hessian = None
        if (self._sizes > _BOUNDLESS * self._first_sizes).any():
            raise unbounded()
        return self.assessed(point)

    def forget(self) -> None:
        """Discard the BFGS Hessian."""
        self._hessian = None

    def _improving(self, here: Subproblem, step: Tensor) -> Point:
        keys = [*here.point.working, *range(-1, len(here.point.working) - len(here.scales) - 1, -1)]
        for key, multiplier in zip(keys, here.multipliers.abs().tolist(), strict=True):
            least = _PENALTY * multiplier
            self._penalties[key] = max(least, (self._penalties.get(key, 0.0) + least) / 2)
        penalties = step.new_tensor([self._penalties[key] for key in keys]) * here.scales
        slope = float(here.gradient @ step - penalties @ here.constraints.violations)
        return self._searched(
            here, step, slope, lambda rise, missed: rise + float(penalties @ missed)
        )

    def _restoring(self, here: Subproblem) -> Point:
        linear = torch.cat(
            [
                torch.zeros(len(here.point.working), dtype=torch.bool, device="cpu"),
                self._admissible.linear,
            ]
        )
        soft, hard = (
            Rows(*(part[rows] for part in here.constraints)) for rows in (~linear, linear)
        )
        # The damping and the weight are relative to how much a step can change the violations.
        reach = max(soft.matrix.abs().sum(1).tolist(), default=0.0) or 1.0
        weight = _RESTORING_WEIGHT * reach / (float(here.gradient.abs().max()) or 1.0)
        gradient, damping = weight * here.gradient, _RESTORING_DAMPING * reach
        step = least_violation(damping, gradient, soft, Rows.joined(hard, here.box))
        step = 0 * gradient if step is None else step
        signed = soft.lower.clamp(min=0) + soft.upper.clamp(max=0)
        slope = float((gradient - signed @ soft.matrix) @ step)
        return self._searched(
            here, step, slope, lambda rise, missed: weight * rise + float(missed @ missed) / 2
        )

    def _searched(
        self, here: Subproblem, step: Tensor, slope: float, merit: Callable[[float, Tensor], float]
    ) -> Point:
        """The point that a line search along `step` finds. `merit` takes the rise of the objective
        and the violation of each row."""
        point, objective, admissible = here.point, self._objective, self._admissible
        working = [point.terms[k] for k in point.working]
        inside = admissible.nearest(point.control, here.sizes, 0) is not None

        def trial(length: float) -> tuple[tuple[Tensor, Runs | None], Estimate]:
            control = moved(objective.model, point.control, length * step * here.sizes)
            found = admissible.nearest(control, here.sizes) if inside else control
            if found is None or not (missed := admissible.violations(found)).isfinite().all():
                return (control, None), Estimate(math.nan)
            runs = run_for_point(objective, found, point.samples)
            values = step.new_tensor(
                [term.at(term.output.values(*runs.values)) for term in working]
            )
            violations = torch.cat([(values + here.margins).clamp(min=0), missed]) / here.scales
            rise = point.risk.at(runs[0]) + objective.control_cost(found) - point.objective
            return (found, runs), Estimate(merit(rise, violations))

        if not slope < 0:
            raise Stop("as it found no direction of descent", "check the model's derivatives")
        before = Estimate(
            merit(0.0, here.constraints.violations),
            (1e-15 * abs(point.objective) + objective.model.noise) * merit(1.0, 0 * here.scales),
        )
        control, runs = line_search(trial, before, slope)
        assert runs is not None
        return self._point(control, point.samples, runs, here.active)

    def _learn(self, here: Subproblem, new: Point) -> None:
        """Update the Hessian by damped BFGS, from the change of the Lagrangian's gradient."""
        sizes = here.sizes
        step, change = (
            (new.control - here.point.control) / sizes,
            self._change(here, here.point, new),
        )
        image = here.hessian @ step
        if not step @ image > 0:
            return
        added, removed = damped_bfgs(step, change, image, _DAMPING)
        updated = here.hessian + added.outer(added) - removed.outer(removed)
        # Clamp the eigenvalues after scaling to a unit diagonal, so that a control whose size was
        # misjudged keeps its curvature.
        scales = updated.diagonal().clamp(min=1e-300).sqrt()
        values, vectors = torch.linalg.eigh(updated / scales / scales[:, None])
        vectors = vectors * (scales / sizes)[:, None]
        self._hessian = vectors * values.clamp(min=_LEAST_CURVATURE) @ vectors.T

    def _change(self, here: Subproblem, old: Point, new: Point) -> Tensor:
        """The change of the Lagrangian's gradient from `old`, which is at the present control, to
        `new`."""
        sizes, multipliers, count = here.sizes, here.multipliers, len(here.point.working)
        change = (new.gradients[0] - old.gradients[0]) * sizes
        for k in here.active:
            after, before = (p.gradients[1 + p.working.index(k)] for p in (new, old))
            change += multipliers[here.point.working.index(k)] * (after - before) * sizes
        certain = here.constraints.matrix[count:] * here.scales[count:, None]
        matrix = self._admissible.rows(new.control, sizes).matrix
        return change + multipliers[count:] @ (matrix - certain)

    def downhill(self, here: Subproblem, samples: Samples) -> Tensor | None:
        """A direction along the constraints in which the Lagrangian bends down on these samples,
        from a few steps of Lanczos's method."""
        objective, tangents = self._objective, here.tangents

        def at(step: Tensor) -> Point:
            control = moved(objective.model, here.point.control, step * here.sizes)
            return self._point(
                control, samples, run_for_point(objective, control, samples), here.active
            )

        vector = torch.arange(1, tangents.shape[1] + 1, device="cpu").square().cos().to(tangents)
        if not len(vector):
            return None
        centre, basis, images = at(0 * here.sizes), vector.new_zeros(len(vector), 0), []
        for _ in range(min(len(vector), _KRYLOV_STEPS)):
            basis = torch.column_stack(
                [basis, torch.linalg.qr(torch.column_stack([basis, vector])).Q[:, -1]]
            )
            vector = (
                self._change(here, centre, at(_DIFFERENCE * tangents @ basis[:, -1])) @ tangents
            )
            images.append(vector)
        projected = torch.stack(images) @ basis
        values, vectors = torch.linalg.eigh((projected + projected.T).nan_to_num(0, 0, 0))
        direction: Tensor = tangents @ basis @ vectors[:, 0]
        return here.sizes * direction / direction.abs().max() if values[0] < 0 else None

    def _point(self, control: Tensor, samples: Samples, runs: Runs, needed: Sequence[int]) -> Point:
        return Point(self._problem, self._objective, control, samples, runs, self.accuracy, needed)
