"""A projected Newton step, whose Hessian is anchored at one point of the parameters."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.optimization.controls import convexified, moved
from torchlr.solvers.optimization.moreau_yosida.penalty import Penalty
from torchlr.toolkit import Estimate, ProductMeasure, SobolPoints, box_qp, line_search, run_at

_SAMPLES = 128  # Each is run three times a step. Fewer give a noisier Hessian, and so more steps.
_DENSE_CONTROLS = 256  # Up to so many, one run for each costs less than an iteration would.
# Of the iteration for more controls. The Hessian is approximate, so a tighter one would be wasted.
_STEP_RTOL = 1e-2
# The share of the promised gain that a step must realise. With the usual tiny share, steps that
# overshoot the kink of the penalty would be taken.
_DECREASE = 0.2


class NewtonStep:
    """§3.2 of the paper takes the penalty's curvature as γ M everywhere, which is far too large
    wherever the bound is rarely met. Here a few samples, drawn where the gradient is large, give
    that curvature entry by entry, and the size of the model's response beside that at the anchor.
    They also judge the step's length. `runs` counts the runs of the model.
    """

    def __init__(
        self,
        penalty: Penalty,
        regularization: float,
        control: Tensor,
        tensor: LowRankTensor,
        seed: int,
        executor: Executor | None,
    ) -> None:
        self._penalty, self._model, self._regularization = penalty, penalty.model, regularization
        self._control, self._executor, self.runs = control, executor, 0
        grid, measure = self._model.grid, ProductMeasure(self._model.grid.weights)
        if math.prod(grid.shape) <= _SAMPLES:
            indices, weights = measure.enumerate(len(grid.shape))
        else:
            laws = measure.laws(tensor, detail=False)
            uniforms = SobolPoints(len(grid.shape) + 1, seed, 6)
            indices, weights = measure.around(laws, uniforms, _SAMPLES)
        self._weights = torch.from_numpy(weights / weights.sum())
        self._points = grid.points(indices)

    def __call__(self, gradient: Tensor, probe: Tensor) -> Tensor:
        """The next control. `probe` is a direction like that of the step."""
        model, u = self._model, self._control
        penalized, states, gradients, slopes = self._expanded(u, self._points)
        self._anchor(states, gradients, probe)
        step = self._direction(gradient)
        descent, sampled = float(gradient @ step), float(self._weights @ slopes @ step)
        bend = self._regularization / 2 * float(step @ model.control_mass.times(step))

        def evaluate(length: float) -> tuple[Tensor, Estimate]:
            trial = moved(model, u, length * step)
            mean = self._weights @ self._run(
                partial(_penalized, self._penalty, trial), self._points
            )
            # The samples' own mean is tilted to have the true slope.
            return trial, Estimate(mean + length * (descent - sampled) + length**2 * bend)

        return line_search(
            evaluate, Estimate(self._weights @ penalized), descent, decrease=_DECREASE
        )

    def _direction(self, gradient: Tensor) -> Tensor:
        """The minimum of the quadratic model within the control's bounds."""
        model, u = self._model, self._control
        lower, upper = model.lower - u, model.upper - u
        if len(u) <= _DENSE_CONTROLS:
            hessian = convexified(self._products(torch.eye(len(u)).to(u)))
            return box_qp(hessian, gradient, lower, upper)
        # In these units the inner product is the mass's, and the gradient's curvature is 1.
        steepest = gradient * model.free(u, gradient) / model.lumped_mass
        size = float(steepest @ gradient)
        curvature = abs(float(steepest @ self._products(steepest[None])[0])) or size
        units = (size / curvature / model.lumped_mass).sqrt()

        def product(direction: Tensor) -> Tensor:
            return units * self._products((units * direction)[None])[0]

        tol = _STEP_RTOL * size / math.sqrt(curvature)
        return units * box_qp(product, units * gradient, lower / units, upper / units, tol=tol)

    def _anchor(self, states: Tensor, gradients: Tensor, probe: Tensor) -> None:
        curvatures, u = self._penalty.curvatures(states), self._control
        shares = self._weights * curvatures.sum(1)
        shares = shares if shares.any() else self._weights
        self._point = (shares @ self._points / shares.sum())[None]
        _, self._state, self._gradient, _ = self._expanded(u, self._point)
        nudge = probe * (self._model.gradient_step(u) / float(probe.abs().max()))
        _, others, pulled, _ = self._expanded(u + nudge, torch.cat([self._points, self._point]))
        responses = (others - torch.cat([states, self._state])) ** 2 @ self._penalty.masses
        bends = (pulled - torch.cat([gradients, self._gradient])) @ nudge
        ratios = responses[:-1] / responses[-1] if responses[-1] else 1.0
        self._curvatures = (self._weights * ratios) @ curvatures
        mean_bend, own_bend = self._weights @ bends[:-1].abs(), bends[-1].abs()
        self._scale = float(mean_bend / own_bend) if own_bend else 1.0

    def _products(self, directions: Tensor) -> Tensor:
        """With the Gauss–Newton Hessian, for each row: one run and its adjoint."""
        model, sizes = self._model, directions.abs().amax(1, keepdim=True).clamp(min=1e-300)
        steps = model.gradient_step(self._control) / sizes
        controls = self._control + steps * directions
        costs, states, vjp = model.run_adjoint(controls, self._point.repeat(len(sizes), 1))
        slopes = self._curvatures * (states - self._state)
        pulled = vjp(torch.full_like(costs, self._scale), slopes)
        self.runs += len(sizes)
        own = self._regularization * (model.control_mass @ directions.T).T
        return (pulled - self._scale * self._gradient) / steps + own

    def _expanded(self, control: Tensor, points: Tensor) -> Sequence[Tensor]:
        found, m = self._run(partial(_in_full, self._penalty, control), points), len(control)
        return found[:, 0], *found[:, 1:].split([len(self._penalty.masses), m, m], dim=1)

    def _run(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        self.runs += len(points)
        return run_at(function, points, self._executor)


def _in_full(penalty: Penalty, control: Tensor, points: Tensor) -> Tensor:
    """The penalised cost, the state, and the gradients of the cost and of the penalised cost."""
    costs, states, vjp = run = penalty.model.run_adjoint(control, points)
    outputs = penalty.of_run(*run)
    plain = vjp(torch.ones_like(costs), 0 * states) if penalty.sides else outputs[:, 2:]
    return torch.cat([outputs[:, 1:2], states, plain, outputs[:, 2:]], dim=1)


def _penalized(penalty: Penalty, control: Tensor, points: Tensor) -> Tensor:
    costs, states = penalty.model.run_forward(control, points)
    return costs + penalty.derivatives(states)[0]
