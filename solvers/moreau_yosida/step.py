"""A projected Newton step, whose Hessian is anchored at one point of the parameters."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

import torch
from torch import Tensor

from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation
from torchlr.models.calls import run_at
from torchlr.solvers.moreau_yosida.penalty import Penalty
from torchlr.solvers.nonlinear.box import absolute, dense_minimum, matrix_free_minimum, moved
from torchlr.solvers.nonlinear.outputs import measure_of
from torchlr.solving.sampling import SobolPoints, SquareLaw
from torchlr.tensors.interface import LowRankTensor

_WITNESSES, _DENSE_CONTROLS, _HALVINGS = 128, 256, 20


class NewtonStep:
    """§3.2 of the paper takes the penalty's curvature as γ M everywhere, which is far too large
    wherever the bound is rarely met. Here a few witnesses, drawn where the gradient is large, give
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
        grid, measure = self._model.grid, measure_of(self._model.grid)
        if math.prod(grid.shape) <= _WITNESSES:
            indices, weights = measure.enumerate(len(grid.shape))
        else:
            scaled = tensor._map(dict(enumerate(map(Diagonal, measure.roots), start=1)))
            laws = [SquareLaw(scaled._to_cores(Truncation()))] if scaled.norm() else []
            uniforms = SobolPoints(len(grid.shape) + 1, seed, 6)
            indices, weights = measure.around(laws, uniforms, _WITNESSES)
        self._weights = torch.from_numpy(weights / weights.sum())
        self._points = grid._at(indices)

    def __call__(self, gradient: Tensor, probe: Tensor) -> Tensor:
        """The next control. `probe` is a direction like that of the step."""
        model, u = self._model, self._control
        penalized, states, gradients, slopes = self._witnessed(u, self._points)
        self._anchor(states, gradients, probe)
        step = self._direction(gradient)
        # The witnesses' own mean is tilted to have the true slope.
        before, descent = float(self._weights @ penalized), float(gradient @ step)
        sampled = float(self._weights @ slopes @ step)
        bend = self._regularization / 2 * float(step @ model._times_mass(step))
        for length in (0.5**k for k in range(_HALVINGS)):
            trial = moved(u, length * step, model._lower, model._upper)
            values = self._run(partial(_penalized, self._penalty, trial), self._points)
            after = float(self._weights @ values)
            rise = after - before - length * sampled + length**2 * bend
            if rise <= -0.8 * length * descent + 1e-12 * abs(before):
                break
        return trial

    def _direction(self, gradient: Tensor) -> Tensor:
        """The minimum of the quadratic model within the control's bounds."""
        model, u = self._model, self._control
        lower, upper = model._lower - u, model._upper - u
        if len(u) <= _DENSE_CONTROLS:
            hessian = absolute(self._products(torch.eye(len(u)).to(u)))
            return dense_minimum(hessian, gradient, lower, upper)

        def product(direction: Tensor) -> Tensor:
            return self._products(direction[None])[0]

        return matrix_free_minimum(product, gradient, lower, upper, model._lumped)

    def _anchor(self, states: Tensor, gradients: Tensor, probe: Tensor) -> None:
        curvatures, u = self._penalty.curvatures(states), self._control
        shares = self._weights * curvatures.sum(1)
        shares = shares if shares.any() else self._weights
        self._point = (shares @ self._points / shares.sum())[None]
        _, self._state, self._gradient, _ = self._witnessed(u, self._point)
        nudge = probe * (self._model._difference_step(u) / float(probe.abs().max()))
        _, others, pulled, _ = self._witnessed(u + nudge, torch.cat([self._points, self._point]))
        responses = (others - torch.cat([states, self._state])) ** 2 @ self._penalty.masses
        bends = (pulled - torch.cat([gradients, self._gradient])) @ nudge
        ratios = responses[:-1] / responses[-1] if responses[-1] else 1.0
        self._curvatures = (self._weights * ratios) @ curvatures
        mean_bend, own_bend = self._weights @ bends[:-1].abs(), bends[-1].abs()
        self._scale = float(mean_bend / own_bend) if own_bend else 1.0

    def _products(self, directions: Tensor) -> Tensor:
        """With the Gauss–Newton Hessian, for each row: one run and its adjoint."""
        model, sizes = self._model, directions.abs().amax(1, keepdim=True).clamp(min=1e-300)
        steps = model._difference_step(self._control) / sizes
        controls = self._control + steps * directions
        costs, states, pull = model._run(controls, self._point.repeat(len(sizes), 1))
        slopes = self._curvatures * (states - self._state)
        pulled = pull(torch.full_like(costs, self._scale), slopes)
        self.runs += len(sizes)
        own = self._regularization * (model._control_mass @ directions.T).T
        return (pulled - self._scale * self._gradient) / steps + own

    def _witnessed(self, control: Tensor, points: Tensor) -> Sequence[Tensor]:
        found, m = self._run(partial(_in_full, self._penalty, control), points), len(control)
        return found[:, 0], *found[:, 1:].split([len(self._penalty.masses), m, m], dim=1)

    def _run(self, function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        self.runs += len(points)
        return run_at(function, points.numpy(), self._executor)


def _in_full(penalty: Penalty, control: Tensor, points: Tensor) -> Tensor:
    """The penalised cost, the state, and the gradients of the cost and of the penalised cost."""
    costs, states, pull = run = penalty.model._run(control, points)
    outputs = penalty.of_run(run)
    plain = pull(torch.ones_like(costs), 0 * states) if penalty.sides else outputs[:, 2:]
    return torch.cat([outputs[:, 1:2], states, plain, outputs[:, 2:]], dim=1)


def _penalized(penalty: Penalty, control: Tensor, points: Tensor) -> Tensor:
    costs, states = penalty.model._values(control, points)
    return costs + penalty.derivatives(states)[0]
