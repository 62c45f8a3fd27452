"""The reduced Newton method, which sees the model as a black box."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchlr import checks
from torchlr.solvers.nonlinear.box import absolute, moved
from torchlr.solvers.nonlinear.optimality import gradient_weights
from torchlr.solvers.nonlinear.outputs import COST, Group, cross_outputs
from torchlr.solvers.risk.iteration import RiskOptimizer, Walk
from torchlr.solvers.risk.outcomes import Outcomes
from torchlr.solvers.risk.step import best_step
from torchlr.statements.risk import RiskControl, RiskMeasure

_METHODS = ("newton", "quasi-newton", "gradient")


@dataclass(frozen=True, kw_only=True)
class ReducedNewton(RiskOptimizer):
    """Solves `RiskControl`, with one cross of the model and its gradient for each step.

    After Antil, Dolgov and Onwunta, "TTRISK: Tensor train decomposition algorithm for risk averse
    optimization". The smoothing starts at the size of the cost and falls to that of the measure.
    The line search tests the objective, which the paper's does not.

    The optimality is the norm of the projected gradient, in the inner product of the lumped mass,
    relative to the root mean square of its terms in the same entries. It includes the
    errors that held-out runs and samples show. The Hessian is a dense matrix, which suits up to a
    thousand controls.

    Attributes:
        method: where the cost's Hessian comes from: "newton" takes it at fixed values of the
            parameters, "quasi-newton" by BFGS, and "gradient" as a multiple of the mass.
        anchors: the points that "newton" averages over. A cost with kinks needs several.
        samples: of the tensors, not of the model, for the means of functions of the cost. They grow
            up to 16 times if `tol` needs it.
        max_evaluations: the most runs of the model for one cross. `executor` runs them.
    """

    method: str = "newton"
    anchors: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("anchors", self.anchors)
        if self.method not in _METHODS:
            raise ValueError(checks.unknown("method", self.method, _METHODS))

    def _walk(self, problem: RiskControl) -> Walk:
        return _Reduced(self, problem)


class _Reduced(Walk):
    def __init__(self, options: ReducedNewton, problem: RiskControl) -> None:
        super().__init__(options, problem)
        self._method, self._anchors, self._model = options.method, options.anchors, problem.model
        self._hessian: Tensor | None = None
        self._last: Outcomes | None = None

    def start(self, control: Tensor) -> Outcomes:
        model, previous = self._model, self._last.tensor if self._last else None
        runs = self._options._runs(partial(model._with_gradients, control), model.grid)
        own = self._problem.regularization * model._times_mass(control)
        groups = [COST, Group(len(control), gradient_weights(model, control, own))]
        guided = 2 * (self.effort.last is not None and not self.effort.last.converged)
        found = cross_outputs(runs, groups, model.grid, self.effort.cross, previous, guided)
        self.effort.last = found
        self.runs += runs.calls
        return self._checked(control, found.x)

    def line(
        self, at: Outcomes, measure: RiskMeasure, gradient: Tensor
    ) -> Callable[[float], Outcomes]:
        model = self._model
        shares = self._samples.weights * at.envelope(measure).slope(at.costs)
        if self._method == "newton":
            self._hessian = self._anchored(at, shares.clamp(min=0))
        elif self._last is not None and self._last.samples is at.samples:
            self._learn(self._last, at, shares)
        hessian, self._last = self._hessian, at
        if hessian is None or not hessian.any():
            # That of a step which would lower the cost by a tenth.
            steepness = float(gradient**2 @ (1 / model._lumped))
            size = 10 * steepness / (float(at.costs.abs().mean()) or 1.0)
            hessian = (size * model._lumped).diag()
        step = best_step(self._problem, measure, at, gradient, hessian)

        def along(length: float) -> Outcomes:
            return self.start(moved(at.control, length * step, model._lower, model._upper))

        return along

    def _anchored(self, at: Outcomes, shares: Tensor) -> Tensor:
        """From differences of the gradient, at the point (31) or at points that the `shares`
        choose. They span a part of the last step, and so see the curvature of kinks too."""
        model = self._model
        control = at.control
        points = (shares @ self._samples.points / shares.sum())[None]
        if self._anchors > 1:
            order = at.costs.argsort()
            levels = (torch.arange(self._anchors) + 0.5) / self._anchors * shares.sum()
            chosen = order[torch.searchsorted(shares[order].cumsum(0), levels)]
            points = self._samples.points[chosen]
        reach = control - self._last.control if self._last else control / 4
        size = max(model._difference_step(control), float(reach.abs().max()) / 4)
        up = (model._upper - control).clamp(max=size)
        down = (control - model._lower).clamp(max=size)
        steps = torch.where(up >= down, up, -down)
        controls = torch.cat([control[None], control + steps.diag()])
        pairs = controls.repeat_interleave(len(points), 0), points.repeat(len(controls), 1)
        found = model._with_gradients(*pairs)
        gradients = found[:, 1:].unflatten(0, (len(controls), -1)).mean(1)
        self.runs += len(found)
        return absolute((gradients[1:] - gradients[0]) / steps[:, None])

    def _learn(self, old: Outcomes, new: Outcomes, shares: Tensor) -> None:
        """By BFGS, or as the multiple of the mass of Barzilai and Borwein."""
        step = new.control - old.control
        masses = self._model._lumped
        scalar = self._method == "gradient"
        change = new.basis @ (shares @ new.coordinates) - old.basis @ (shares @ old.coordinates)
        if (curvature := float(change @ step)) <= 0:
            return
        if scalar or self._hessian is None:
            self._hessian = (curvature / float(step**2 @ masses) * masses).diag()
        if not scalar:
            image = self._hessian @ step
            self._hessian += change.outer(change) / curvature - image.outer(image) / (image @ step)
