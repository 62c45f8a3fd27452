"""The reduced Newton method, which sees the model as a black box."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchlr import RiskControl
from torchlr.solvers.optimization.controls import convexified, moved
from torchlr.solvers.optimization.options import model_runs
from torchlr.solvers.optimization.outputs import COST, cross_outputs, gradient_group
from torchlr.solvers.optimization.risk.iteration import Line, RiskOptimizer, StepMethod
from torchlr.solvers.optimization.risk.outcomes import Outcomes
from torchlr.solvers.optimization.risk.step import best_step
from torchlr.toolkit import RiskMeasure, checks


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
        cross_solver: the name of the method of the crosses, or an instance.
    """

    method: str = "newton"
    anchors: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("anchors", self.anchors)
        checks.choice("method", self.method, ("newton", "quasi-newton", "gradient"))

    def _method(self, problem: RiskControl) -> StepMethod:
        return _Reduced(self, problem)


class _Reduced(StepMethod):
    def __init__(self, options: ReducedNewton, problem: RiskControl) -> None:
        super().__init__(options, problem)
        self._hessian_from, self._anchors = options.method, options.anchors
        self._model = problem.model
        self._hessian: Tensor | None = None
        self._last: Outcomes | None = None

    def outcomes(self, control: Tensor) -> Outcomes:
        model, previous = self._model, self._last.tensor if self._last else None
        runs = model_runs(self._options, partial(model.with_gradients, control), model.grid)
        own = self._problem.regularization * model.control_mass.times(control)
        groups = [COST, gradient_group(model, control, own)]
        # A cross that fell short may have missed a rare event.
        rare_pivots = 2 * (self.accuracy.last is not None and not self.accuracy.last.converged)
        found = cross_outputs(runs, groups, model.grid, self.accuracy.cross, previous, rare_pivots)
        self.accuracy.last = found
        self.runs += runs.evaluations
        return self._checked(control, found.x)

    def line(self, at: Outcomes, measure: RiskMeasure, gradient: Tensor) -> Line:
        model = self._model
        shares = self._samples.weights * at.envelope(measure).slope(at.costs)
        if self._hessian_from == "newton":
            self._hessian = self._anchored(at, shares.clamp(min=0))
        elif self._last is not None and self._last.samples is at.samples:
            self._update_hessian(self._last, at, shares)
        hessian, self._last = self._hessian, at
        if hessian is None or not hessian.any():
            # That of a step which would lower the cost by a tenth.
            steepness = float(gradient**2 @ (1 / model.lumped_mass))
            size = 10 * steepness / (float(at.costs.abs().mean()) or 1.0)
            hessian = (size * model.lumped_mass).diag()
        step = best_step(self._problem, measure, at, gradient, hessian)

        def along(length: float) -> Outcomes:
            return self.outcomes(moved(model, at.control, length * step))

        return Line(step, along)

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
        size = max(model.gradient_step(control), float(reach.abs().max()) / 4)
        up = (model.upper - control).clamp(max=size)
        down = (control - model.lower).clamp(max=size)
        steps = torch.where(up >= down, up, -down)
        controls = torch.cat([control[None], control + steps.diag()])
        pairs = controls.repeat_interleave(len(points), 0), points.repeat(len(controls), 1)
        found = model.with_gradients(*pairs)
        gradients = found[:, 1:].unflatten(0, (len(controls), -1)).mean(1)
        self.runs += len(found)
        return convexified((gradients[1:] - gradients[0]) / steps[:, None])

    def _update_hessian(self, old: Outcomes, new: Outcomes, shares: Tensor) -> None:
        """By BFGS, or as the multiple of the mass of Barzilai and Borwein."""
        step = new.control - old.control
        masses = self._model.lumped_mass
        scalar = self._hessian_from == "gradient"
        change = new.basis @ (shares @ new.coordinates) - old.basis @ (shares @ old.coordinates)
        if (curvature := float(change @ step)) <= 0:
            return
        if scalar or self._hessian is None:
            self._hessian = (curvature / float(step**2 @ masses) * masses).diag()
        if not scalar:
            image = self._hessian @ step
            self._hessian += change.outer(change) / curvature - image.outer(image) / (image @ step)
