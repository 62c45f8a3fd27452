"""A `StateConstraints` as an objective, whose penalty rises in stages."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlr import Expectation, Model, ModelError, StateConstraints, Status
from torchlr.solvers.optimization.controls import costs_and_states
from torchlr.solvers.optimization.moreau_yosida.penalty import Penalty
from torchlr.solvers.optimization.moreau_yosida.violation import Violation, unavoidable, violation
from torchlr.solvers.optimization.sampled_newton.objective import (
    Anchored,
    NewtonObjective,
    SampledNewton,
    anchors,
)
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.population import representatives
from torchlr.toolkit import Samples, Stop, effective_count

# The factor on the penalty weight at each stage. A larger one gives fewer but harder stages.
GROWTH = 10.0
# The weight rises early only if this many samples contribute to the penalty. Any fit to the samples
# leaves a few violations.
_LEAST_EVENTS = 6
# A stage may end once the predicted decrease is below this fraction of the mean penalty.
_SETTLED = 0.2
# Fewer anchor points for the Hessian would not show how the samples differ, so below this number a
# single calibrated anchor is used.
_SEVERAL_ANCHORS = 32
# The most samples that calibrate a single anchor. Fewer give a noisier Hessian, and so more steps.
_MOST_RESPONSES = 128
_BATCH = 256  # Rows of states at a time. More would not stay in the cache.
_USUALLY = 0.5  # A design that breaks a bound with this probability gets a warning.


class PenalizedObjective(NewtonObjective):
    """Its outputs are the penalised cost, the gradient of that, the cost, and the state.

    Args:
        checks: the fresh runs that measure the violation.
        weight: of the first stage, if it is known.
    """

    def __init__(
        self, options: SampledNewton, problem: StateConstraints, checks: int, weight: float | None
    ) -> None:
        super().__init__(options, problem, Expectation())
        model, self._checks, self._first_weight = self.model, checks, weight
        self.cost_column, self.crossed = self.crossed, self.crossed + 1
        point = model.grid.points(torch.tensor([model.grid.shape], device="cpu") // 2)
        size = self.run(partial(costs_and_states, model, model.start), point).shape[1] - 1
        self._last = Penalty.of(problem, size)
        self._changed_at: Tensor | None = None
        # The first runs show the cost alone, and from it `begin` chooses a weight.
        self.penalty = replace(self._last, weight=0.0) if self._last.sides else self._last

    def outputs(self, control: Tensor) -> Callable[[Tensor], Tensor]:
        return partial(self.penalty.outputs, control)

    def states(self, at: Outcomes) -> Tensor:
        return at.rows[:, self.crossed :]

    @property
    def final(self) -> bool:
        return self.penalty is self._last

    @property
    def state(self) -> dict[str, Any]:
        return {"weight": self.penalty.weight}

    def begin(self, at: Outcomes, scale: float) -> bool:
        """Start with the weight at which a typical distance from the bounds costs `scale`."""
        if not self._last.sides:
            return False
        size = float(self._distances(at) ** 2 @ self._last.masses)
        self._scale = scale
        self._relax(self._first_weight or (2 * scale / size if scale and size else math.inf))
        return True

    def advance(self, at: Outcomes, gain: float, *, decisive: bool) -> bool:
        if self.final or not (decisive or self._is_settled(at, gain)):
            return False
        self._relax(GROWTH * self.penalty.weight)
        self._changed_at = at.control
        return True

    def finish(self) -> bool:
        changed, self.penalty = not self.final, self._last
        return changed

    def anchored(self, at: Outcomes, shares: Tensor, count: int, probe: Tensor) -> Anchored:
        """§3.2 of the paper takes the penalty's curvature as γ M everywhere, which is far too large
        wherever the bound is rarely met. Here each entry of the state has the mean curvature of the
        samples, and its derivatives are taken where that comes from."""
        parts = self.states(at).split(_BATCH), shares.split(_BATCH)
        curvature, slopes = at.rows.new_zeros(2, len(self.penalty.masses))
        bends = []
        for states, part in zip(*parts, strict=True):
            curvatures = self.penalty.curvatures(states)
            bends.append(part * curvatures.sum(1))
            curvature += part @ curvatures
            slopes += part @ self.penalty.derivatives(states)[1]
        if not (bending := torch.cat(bends)).any():
            return super().anchored(at, shares, count, probe)
        if count >= _SEVERAL_ANCHORS:
            (points, of_cost), (others, of_state) = (
                anchors(at, s, count // 2) for s in (shares, bending)
            )
            points = torch.cat([points, others])
            weights = torch.block_diag(of_cost[:, None], of_state[:, None])
        else:
            points, weights = anchors(at, bending, 1)[0], slopes.new_ones(1, 2)
            if probe.any():
                weights[0, 0], curvature = self._calibrated(at, shares, bending, points, probe)
        base = self.run(partial(costs_and_states, self.model, at.control), points)[:, 1:]
        function = partial(_linearized, self.model, slopes, curvature)
        return self._averaged(
            function, torch.cat([points, weights, base], 1), torch.ones_like(base[:, 0])
        )

    def _calibrated(
        self, at: Outcomes, shares: Tensor, bending: Tensor, anchor: Tensor, probe: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Calibrate a single anchor: return the weight of the cost and the penalty's curvature in
        the state with which it responds to the step `probe` as the samples do."""
        mixed, size = shares / shares.sum() + bending / bending.sum(), self.states(at).shape[1]
        chosen, weights = representatives(mixed, min(_MOST_RESPONSES, 2 * size + 6))
        weights = weights * (shares / mixed)[chosen]
        points = torch.cat([at.samples.points[chosen], anchor])
        before, after = (
            self.run(partial(_unpenalized, self.model, control), points)
            for control in (at.control, at.control + probe)
        )
        of_gradient, of_state = (after - before).split([len(probe), size], dim=1)
        bends, responses = (of_gradient @ probe).abs(), of_state**2 @ self.penalty.masses
        bends, responses = ((part[:-1] / part[-1]).nan_to_num(1, 1) for part in (bends, responses))
        return weights @ bends, weights * responses @ self.penalty.curvatures(
            self.states(at)[chosen]
        )

    def details(self, at: Outcomes) -> dict[str, Any]:
        """The solution's fields, including the remaining violation as measured on fresh runs."""
        own = self.control_cost(at.control)
        details = {
            "objective": float(at.mean(self.cost_column).value) + own,
            "penalized": float(at.value(self.risk).value) + own,
            "violation": 0.0,
        }
        if not self.penalty.sides:
            return details
        before = self.runs
        fresh = Samples(
            self.model.grid, self._checks, self.options.seed, "violation", continuous=True
        )
        left = violation(self.penalty, at.control, fresh, self.run)
        details |= self._verdict(left, at.control)
        stats = {
            "violation_error": left.of_entry.error,
            "any_violation": left.of_any.value,
            "any_violation_error": left.of_any.error,
            "violation_evaluations": self.runs - before,
            "penalty": self.penalty.weight,
        }
        return details | {"violation": left.of_entry.value, "stats": stats}

    def _verdict(self, left: Violation, control: Tensor) -> Mapping[str, Any]:
        if left.largest > 0:
            infeasible, runs = False, 0
            with suppress(ModelError):  # The search may leave the model's domain.
                infeasible, runs = unavoidable(self.penalty, control, left.points)
            self.runs += runs
            if infeasible:
                cause = (
                    f"found no admissible control that meets the bounds: {left}, by up to "
                    f"{left.largest:.3g}. They are likely infeasible"
                )
                remedy = "widen them, or the control's bounds"
                return {"stop": Stop(cause, remedy, Status.INFEASIBLE)}
        if left.of_any.value < _USUALLY:
            return {"note": str(left)}
        advice = 'so the penalty is too weak for the units of this problem: take penalty="auto"'
        return {"warnings": (f"{left}, {advice}",)}

    def _is_settled(self, at: Outcomes, gain: float) -> bool:
        """Whether the control is nearly optimal for this weight, and enough samples contribute to
        the penalty. With too few, a larger weight would only turn them into hard constraints."""
        shares = at.samples.weights * self.penalty.derivatives(self.states(at))[0]
        if at.control is self._changed_at or not shares.any() or gain > _SETTLED * shares.sum():
            return False
        count = effective_count(shares.sqrt() * at.samples.weights.sqrt())
        return at.samples.whole or count >= min(_LEAST_EVENTS, 0.75 * len(shares))

    def _distances(self, at: Outcomes) -> Tensor:
        """The root mean square distance of each entry of the state from its nearer bound."""
        excess = torch.stack(self._last.excesses(self.states(at))).amax(0).nan_to_num(neginf=0)
        return (at.samples.weights @ excess**2).sqrt()

    def _relax(self, weight: float) -> None:
        """Set an intermediate weight, or the final one if that is near. A smaller weight gets a
        wider smoothing, up to the width at which the smoothing alone costs as much as the cost can
        fall."""
        last = self._last
        if not 0 < math.sqrt(GROWTH) * weight < last.weight:
            self.penalty = last
            return
        widest = math.sqrt(self._scale / (weight * float(last.masses.sum())))
        smoothing = (last.smoothing * math.sqrt(last.weight / weight)).clamp(max=widest)
        self.penalty = replace(last, weight=weight, smoothing=smoothing.maximum(last.smoothing))


def _unpenalized(model: Model, control: Tensor, points: Tensor) -> Tensor:
    """The gradient of the cost, and the state."""
    costs, states, vjp = model.run_adjoint(control, points)
    return torch.cat([vjp(torch.ones_like(costs), 0 * states), states], dim=1)


def _linearized(model: Model, slopes: Tensor, curvatures: Tensor, rows: Tensor) -> Tensor:
    """The gradient of a weighted sum of the cost and a quadratic penalty. Each row holds a control,
    a point, the two weights, and the state at which the penalty has these derivatives."""
    sizes = [len(model.start), len(model.grid.shape), 1, 1, len(slopes)]
    controls, points, of_cost, of_state, base = rows.split(sizes, dim=1)
    _, states, vjp = model.run_adjoint(controls, points.contiguous())
    return vjp(of_cost[:, 0].contiguous(), of_state * (slopes + curvatures * (states - base)))
