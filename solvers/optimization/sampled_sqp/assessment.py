"""The step that a point proposes, and how far it is from being optimal, in any units."""

import math

import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled.method import Assessment
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled_sqp.admissible import Admissible
from torchlr.solvers.optimization.sampled_sqp.point import Point, run
from torchlr.solvers.optimization.sampled_sqp.subproblem import Rows, minimizer
from torchlr.toolkit import Estimate

# A deterministic constraint has an optimality of 1 if it is missed by this fraction of the change
# that a step of the controls' sizes would cause.
_CERTAIN = 1e-5
# The reference decrease of the objective is at least that of a step of this relative size.
_FLOOR = 1e-4
# The damping of the Hessian, relative to the gradient. With less, a step would have too few digits.
_LEAST_CURVATURE = 1e-7
_ROUNDING = 1e-14  # The relative rounding error of the objective.
# The constraints' own tolerance leaves the objective uncertain. A decrease below this fraction of
# that uncertainty need not be sought.
_BESIDE_SLACK = 0.2
# Steps aim this fraction of `tol` inside each constraint, so that an atom of the distribution lies
# within its bound.
_MARGIN = 0.02
_SURE = 3.0  # A constraint is surely active if its multiplier exceeds this many standard errors.
# The gradient along the constraints may be this many times `tol`, relative to the terms that it
# sums. The test only has to catch a Hessian that is far too large in some direction.
_SLACK = 3.0


class Subproblem(Assessment):
    """The quadratic programme at a point.

    Steps and gradients are in units of the controls' `sizes`, and each row has a size near 1. No
    entry of a step exceeds `reach`.

    Attributes:
        rows: of the working terms, then of the constraints on the control, then of the bounds.
        scales: what the first two kinds were divided by.
        proposal: the step and its multipliers, or None if the rows contradict each other.
        parts: the optimality along the constraints, and that of each constraint.
    """

    def __init__(
        self,
        objective: Objective,
        point: Point,
        admissible: Admissible,
        sizes: Tensor,
        hessian: Tensor,
        reach: float,
    ) -> None:
        self._objective, self.point, self.sizes = objective, point, sizes
        self._tol = tol = objective.options.tol
        self.control, self.samples = point.control, point.samples
        self.entries = point.runs[1].shape[1] + 2 * len(sizes)
        effects = float(point.magnitudes[0] @ point.control.abs()) + 1e-9 * abs(point.objective)
        self.scale = point.risk.deviation + effects or 1.0
        self.final = point.accuracy <= tol or not any(risk.has_kink for risk in point.risks)
        self.shortfall = 0.0 if all(term.final for term in (point.risk, *point.terms)) else 1.5
        self.gradient, matrix = point.gradients[0] * sizes, point.gradients[1:] * sizes
        damping = _LEAST_CURVATURE * float(self.gradient.abs().max())
        self.hessian = hessian * sizes * sizes[:, None] + torch.full_like(sizes, damping).diag()
        working = [point.terms[k] for k in point.working]
        units = sizes.new_tensor([term.unit for term in working])
        self.units = units.maximum(_CERTAIN * matrix.abs().sum(1)).clamp(min=1e-300)
        self.margins = _MARGIN * tol * self.units
        upper = -sizes.new_tensor([term.value for term in working]) - self.margins
        certain = admissible.rows(point.control, sizes)
        raw = Rows.joined(Rows(matrix, torch.full_like(upper, -math.inf), upper), certain)
        self.scales = (raw.matrix.abs().sum(1) + raw.violations).clamp(min=1e-300)
        self.constraints = Rows(
            raw.matrix / self.scales[:, None], *(b / self.scales for b in raw[1:])
        )
        self.box = admissible.box(point.control, sizes, reach)
        self.rows = Rows.joined(self.constraints, self.box)
        self.proposal = minimizer(self.hessian, self.gradient, self.rows)
        self._norming = sizes[:, None][:, :0]
        missed = self.constraints.violations[len(working) :] / _CERTAIN
        self.parts = [self._along(), *self._of_terms(), *map(Estimate, missed.tolist())]

    @property
    def objective(self) -> Estimate:
        return Estimate(self.point.objective, self.point.risk.error)

    def tails(self) -> list[Tensor]:
        point, active = self.point, self.active
        deciding = [
            term
            for k, term in enumerate(point.terms)
            if k in active or not term.final or term.value > 0
        ]
        return [tail for term in (point.risk, *deciding) for tail in term.tails()]

    def risk_shares(self) -> list[Tensor]:
        return [risk.shares for risk in self.point.risks]

    def influences(self, points: Tensor | None = None) -> Tensor:
        own = self.point.runs
        return self.point.influences(
            own if points is None else run(self._objective, self.control, points)
        )

    def norms(self, rows: Tensor) -> Tensor:
        """The norm of each row of gradients along the constraints, in units of the optimality."""
        found: Tensor = (rows @ self._norming).norm(dim=1)
        return found

    @property
    def multipliers(self) -> Tensor:
        """The multipliers of the working terms and of the constraints on the control, unscaled."""
        if self.proposal is None:
            return torch.zeros_like(self.scales)
        return self.proposal.multipliers[: len(self.scales)] / self.scales

    @property
    def active(self) -> list[int]:
        """The indices of the terms with a positive multiplier."""
        pairs = zip(self.point.working, self.multipliers, strict=False)
        return [k for k, multiplier in pairs if multiplier > 0]

    @property
    def tangents(self) -> Tensor:
        """An orthonormal basis of the steps that keep the active rows."""
        assert self.proposal is not None
        rows = self.rows
        return _null_space(
            rows.matrix[(self.proposal.multipliers != 0) | (rows.lower == rows.upper)]
        )

    def _of_terms(self) -> list[Estimate]:
        """The optimality of each term's constraint. Slack counts only if the term is active. For an
        inactive one, the standard error counts only as far as twice it reaches past the bound."""
        point, active, found = self.point, self.active, []
        units = dict(zip(point.working, self.units.tolist(), strict=True))
        for k, term in enumerate(point.terms):
            value, error = term.violation(units.get(k, term.unit or 1e-300))
            if k not in active and value < 0:
                value, error = 0.0, max(0.0, error + value / 2)
            found.append(Estimate(abs(value), error))
        return found

    def _along(self) -> Estimate:
        """The optimality along the constraints: the square root of the remaining decrease, relative
        to the decrease that knowing the parameters would allow."""
        if self.proposal is None:
            return Estimate(1.0)
        count, rows = len(self.point.working), self.rows
        held = (self.proposal.multipliers > 0) & (
            torch.arange(len(rows.upper), device="cpu") < count
        )
        met = Rows(rows.matrix, rows.lower.clamp(max=0), rows.upper.clamp(min=0).where(~held, 0.0))
        step, multipliers = minimizer(self.hessian, self.gradient, met) or self.proposal
        gain = max(0.0, -float(step @ (self.gradient + self.hessian @ step / 2)))
        of_terms = multipliers[:count] / self.scales[:count]
        deviations = self.point.deviations(of_terms) * self.sizes
        whitening = self._whitening(multipliers, deviations)

        factors = torch.cat([of_terms.new_ones(1), of_terms])
        terms = (factors @ self.point.magnitudes * self.sizes).maximum(self.gradient.abs())
        pairs = self.point.pairs
        shares, runs = pairs.shares[pairs.terms == 0], pairs.gradients[pairs.terms == 0]
        scatter = float(shares.abs() @ (runs * self.sizes @ whitening).square().sum(1))
        effects = (
            float(terms @ (self.point.control / self.sizes).abs()) + 4 * self.point.risk.deviation
        )
        # The reference includes the cost of the safety margins that the uncertainty requires.
        working = [self.point.terms[k] for k in self.point.working]
        margins = of_terms.new_tensor([max(t.value - t.mean, t.deviation) for t in working])
        margins += _BESIDE_SLACK * self.units / self._tol
        curvature = float(step @ self.hessian @ step) / (float(step @ step) or 1.0)
        floor = _FLOOR**2 * curvature + _ROUNDING * abs(self.point.objective) / self._tol**2
        reference = max(min(scatter, effects) + float(of_terms @ margins) + floor, 2 * gain, 1e-300)
        self.reference = reference
        self._norming = self.sizes[:, None] * whitening / math.sqrt(reference)
        error = float((deviations @ whitening).norm()) / math.sqrt(reference)
        left = float((self.hessian @ step).norm()) - 4 * float(deviations.norm())
        size = float(terms.norm()) + _FLOOR * curvature or 1.0
        return Estimate(max(math.sqrt(2 * gain / reference), left / size / _SLACK), error)

    def _whitening(self, multipliers: Tensor, deviations: Tensor) -> Tensor:
        """W such that ‖g W‖² is the Newton decrement of a gradient g, along the rows that are
        surely active."""
        rows = self.rows
        equal = rows.lower == rows.upper
        active = (multipliers != 0) | equal
        errors = (deviations @ torch.linalg.pinv(rows.matrix[active], rtol=1e-10)).norm(dim=0)
        sure = rows.matrix[active][(multipliers[active].abs() > _SURE * errors) | equal[active]]
        free = _null_space(sure)
        # Where the objective is flat, noise can move a control no further than to its bounds.
        widths = (self.box.upper - self.box.lower).clamp(min=1e-300)
        curvature = (
            self.hessian + (deviations.norm(dim=0) / widths).where(widths > 1e-300, 0.0).diag()
        )
        root = torch.linalg.cholesky(free.T @ curvature @ free)
        whitening: Tensor = torch.linalg.solve_triangular(root, free.T, upper=False).T
        return whitening


def _null_space(rows: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(rows.T @ rows)
    basis: Tensor = vectors[:, values < 1e-12]
    return basis
