"""What fresh runs show of an answer: the error of each term, and how much better a design may be.

Each term's error is taken to be affine in the control. Its value at the design is the weighted mean
of the residuals, and its slope their regression on the controls. Both come with a standard error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled_sqp.terms import Chance
from torchlr.solvers.optimization.stand_in.batches import SPREAD
from torchlr.solvers.optimization.stand_in.programme import Rows, minimized
from torchlr.solvers.optimization.stand_in.question import Answer, Linearized, linearized
from torchlr.solvers.optimization.stand_in.region import Region
from torchlr.solvers.optimization.stand_in.residuals import Residuals
from torchlr.toolkit import Stream
from torchlr.toolkit.linalg import Array

MARGIN = 2.0
"""The standard errors that a verdict allows for, as in `Estimate.bound`."""
_NEAR = 2.0  # Earlier runs speak for a design within so many radii,
_ALIKE = 2.0  # unless their stand-in was this many times worse.
_TILTS, _TILT_LEVEL = 16, 0.85  # The gap is this quantile of those under so many possible errors.
_STEP = 0.25  # That of the differences for the Hessian, in radii.
# The standard error of a parabola's curvature, fitted to n points between −1 and 1 that have
# errors of √n.
_OF_CURVATURE = 6.0
_DIGITS = 1e-11  # A slight slope gains little in a first step, but may be long.
_EXACTLY = 1e-3  # A constraint on the control must hold within this share of `tol` of its scale.


class Assessment:
    """An answer, with the `fresh` runs at it and those `earlier` ones that speak for it too.

    Args:
        unseen: by how much each term would move if the stand-in erred as much as it is in doubt.
        least_scale: a change of the objective that is negligible in any case.

    Attributes:
        prices: the weight of each term in the Lagrangian.
        scale: the standard deviations of its parts, added up. The gap is relative to that.
        errors: for each term, the standard error that the stand-in causes.
        sampling_errors: likewise of the sample.
    """

    def __init__(
        self,
        answer: Answer,
        region: Region,
        fresh: Residuals,
        earlier: Sequence[Residuals],
        unseen: Tensor,
        least_scale: float,
        tol: float,
    ) -> None:
        self.answer, self.fresh, self.unseen, self._tol = answer, fresh, unseen, tol
        self.question = question = answer.question
        self.region = replace(region, centre=answer.place)
        terms, like = question.terms, answer.place
        self.prices = answer.prices
        self.values = like.new_tensor([term.value for term in terms])
        self.units = like.new_tensor([term.unit for term in terms]).clamp(min=1e-300)
        # For a probability only the tail counts. In a normal one, half a unit is about a deviation.
        deviations = like.new_tensor(
            [term.unit / 2 if isinstance(term, Chance) else term.deviation for term in terms]
        )
        self.scale = max(float(self.prices @ deviations), least_scale, 1e-300)
        self.residuals = Residuals.joined([fresh, *filter(None, map(self._relevant, earlier))])
        self.errors = self.residuals.errors.hypot(unseen)
        units = self.units.tolist()
        shown = like.new_tensor([t.violation(u) for t, u in zip(terms, units, strict=True)])
        self._reported_violations, self.sampling_errors = shown[:, 0], shown[:, 1] * self.units
        self.rows = question.rows(question.place, region, answer.working)

    @property
    def total_errors(self) -> Tensor:
        return self.errors.hypot(self.sampling_errors)

    @cached_property
    def optimality(self) -> float:
        """The larger of the bounds on the relative gap and on the relative violations."""
        return max(self.gap / self.scale, self.violation)

    @cached_property
    def gap(self) -> float:
        """A bound on how much lower the objective of an admissible design nearby may be."""
        # The objective's error need not be the same at another design, nor affine in between.
        offsets = self.prices * torch.cat([self.errors[:1], MARGIN * self.total_errors[1:]])
        return self._regret(self._tilts + self._sampling_tilts) + float(offsets.norm())

    @cached_property
    def violation(self) -> float:
        leeways = self.values.new_tensor([term.leeway(self._tol) for term in self.question.terms])
        beside_atoms = self._tol + (self.values + MARGIN * self.errors - leeways) / self.units
        of_state = ((self.values + MARGIN * self.total_errors) / self.units).maximum(beside_atoms)
        # An atom just beyond its bound raises the probability, and hardly the quantile.
        of_state = of_state.maximum(self._reported_violations)
        count = len(self.answer.working)
        of_control = self.rows.values[count:] / self.answer.scales[count:] / _EXACTLY
        return max([0.0, *of_state[1:].tolist(), *of_control.tolist()])

    @property
    def by_stand_in(self) -> float:
        """The part of the optimality that only more runs would remove."""
        return self._effect(self.errors, float(self.errors[0]) + self._regret(self._tilts))

    @property
    def by_sampling(self) -> float:
        """The part of the optimality that a larger sample of the stand-in would remove."""
        return self._effect(self.sampling_errors, self._regret(self._sampling_tilts))

    def _effect(self, errors: Tensor, gap: float) -> float:
        errors = MARGIN * errors
        active = ((self.values + errors).clamp(0 * errors, errors) / self.units)[1:].tolist()
        return max([(gap + float((self.prices * errors)[1:].norm())) / self.scale, *active])

    @cached_property
    def hessian(self) -> Array:
        """That of the Lagrangian, by the offsets of the region."""
        region, answer, moves, changes = self.region, self.answer, [], []
        for step in (_STEP * torch.ones_like(region.centre)).diag():
            ends = region.at(torch.stack([step, -step]))
            ahead, behind = (answer.scouts.rows(end, region, answer.working) for end in ends)
            moves.append(region.offsets(ends).diff(dim=0)[0].numpy())
            changes.append(answer.multipliers @ (behind.gradients - ahead.gradients))
        found = np.linalg.lstsq(np.array(moves), np.array(changes), rcond=1e-6)[0]
        return np.asarray((found + found.T) / 2)

    @cached_property
    def effects(self) -> Tensor:
        """The quadratic form of the offsets that is about 1 where they change the single runs as
        much as the parameters do. The controls do not make up for each other in a constraint."""
        curvatures, axes = np.linalg.eigh(self.hessian)
        found, frame = torch.from_numpy(axes * abs(curvatures) @ axes.T / 2), self.region.frame
        for k, (price, part) in enumerate(self._priced):
            slopes = price * part.gradients
            squares = slopes.T * (part.shares.abs() / part.shares.abs().sum()) @ slopes
            found += frame.T @ (squares.diagonal().diag() if k else squares) @ frame / self.scale
        return found / self.scale

    @cached_property
    def scatter(self) -> float:
        """That of the Lagrangian's residuals."""
        return float((self.prices * self.residuals.scatters).norm())

    @cached_property
    def _priced(self) -> list[tuple[float, Linearized]]:
        pairs = zip(self.prices.tolist(), self.question.terms, strict=True)
        return [(price, linearized(term, self.question.outputs)) for price, term in pairs if price]

    def _relevant(self, earlier: Residuals) -> Residuals | None:
        near = self.region.distances(earlier.places) <= _NEAR
        found = Residuals(*(array[near] for array in earlier))
        if not near.any():
            return None
        alike = self.prices @ found.typical <= _ALIKE * (self.prices @ self.fresh.typical)
        return found if alike else None

    @cached_property
    def _tilts(self) -> Tensor:
        """Possible errors of the Lagrangian's gradient, by the offsets."""
        runs, region = self.residuals, self.region
        offsets = region.offsets(runs.places)
        measured, variances = torch.zeros_like(region.centre), torch.zeros_like(region.centre)
        for k in self.prices.nonzero()[:, 0].tolist():
            shares, values = runs.shares[:, k], self.prices[k] * runs.values[:, k]
            centred = offsets - shares @ offsets
            spreads = (shares @ centred**2).clamp(min=1e-6)
            measured += (shares * values) @ centred / spreads
            variances += shares @ values**2 * (shares @ shares) / spreads
        normal = Stream("tilts").generator().standard_normal((_TILTS, len(measured)))
        sizes = variances.maximum(measured**2).sqrt()
        return sizes * torch.from_numpy(normal)

    @cached_property
    def _sampling_tilts(self) -> Tensor:
        samples = self.question.samples
        rows = self.region.centre.new_zeros(len(samples.weights), len(self.region.centre))
        for price, part in self._priced:
            slopes = part.shares / samples.weights[part.rows].clamp(min=1e-300)
            centred = part.gradients - part.shares @ part.gradients
            rows[part.rows] += price * slopes[:, None] * centred @ self.region.frame
        deviations = samples.deviations(rows)
        normal = Stream("sampling").generator().standard_normal((_TILTS, len(deviations)))
        return torch.from_numpy(normal) @ deviations

    def _regret(self, tilts: Tensor) -> float:
        """What a step gains on a quadratic model whose gradient is tilted. It may go far beyond the
        region, so that a small region cannot hide a long slope."""
        region, (values, gradients) = self.region, self.rows
        curvatures, axes = np.linalg.eigh(self.hessian)
        # A curvature that is within the error of the stand-in may not be there.
        doubt = self.scatter / SPREAD**2 * _OF_CURVATURE / math.sqrt(len(self.residuals.places))
        hessian = axes * (curvatures - doubt).clip(0) @ axes.T
        limits = region.limits((4 * region.radii).maximum(region.axes.sizes(region.centre) / 2))
        # Where the design violates a constraint, it is compared with those that do no more.
        values = np.r_[0, values[1:].clip(max=0)]

        def gain(tilt: Array) -> float:
            def rows(step: Array) -> Rows:
                found = Rows(values + gradients @ step, gradients.copy())
                found.values[0] += step @ (tilt + hessian @ step / 2)
                found.gradients[0] += tilt + hessian @ step
                return found

            return -float(rows(minimized(rows, [0 * tilt], limits, math.inf, _DIGITS).x).values[0])

        found = np.quantile([gain(tilt) for tilt in tilts.numpy()], _TILT_LEVEL)
        return max(0.0, float(found)) if math.isfinite(found) else math.inf
