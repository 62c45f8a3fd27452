"""The tensor of the penalised cost and its gradient: from the model, or from a surrogate of it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchlr.linalg.truncation import Truncation
from torchlr.models.evaluator import Evaluator
from torchlr.models.model import Model, Run
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.moreau_yosida.penalty import Penalty
from torchlr.solvers.nonlinear.outputs import COST, Group, cross_outputs
from torchlr.solvers.nonlinear.solver import CrossOptimizer
from torchlr.solving.solution import Solution
from torchlr.tensors.interface import LowRankTensor

_GUIDED = 8

Weights = Callable[[Tensor], Tensor]


class FromModel:
    """Each cross starts from the last. Its `evaluations` are runs of the model."""

    def __init__(self, options: CrossOptimizer) -> None:
        self._options = options
        self._last: LowRankTensor | None = None

    def __call__(
        self, penalty: Penalty, control: Tensor, weights: Weights, cross: Cross
    ) -> Solution:
        runs = self._options._runs(partial(penalty.outputs, control), penalty.model.grid)
        return replace(self._crossed(runs, penalty, weights, cross), evaluations=runs.calls)

    def _crossed(
        self, runs: Evaluator, penalty: Penalty, weights: Weights, cross: Cross
    ) -> Solution:
        model = penalty.model
        groups = [Group(2, centred=True), Group(len(model._start), weights)]
        guided = _GUIDED if penalty.sides else 0
        found = cross_outputs(runs, groups, model.grid, cross, self._last, guided)
        self._last = found.x
        return found


class FromSurrogate(FromModel):
    """As §5 of the paper. State and Jacobian are smooth, and so need far fewer runs than the
    penalty does. But each run takes an adjoint for every entry of the state."""

    _surrogate: LowRankTensor | None = None

    def __call__(
        self, penalty: Penalty, control: Tensor, weights: Weights, cross: Cross
    ) -> Solution:
        model, q, m = penalty.model, len(penalty.masses), len(control)
        runs = self._options._runs(partial(_with_jacobian, model, control), model.grid)
        groups = [COST, *(Group(size) for size in (m, q, q * m) if size)]
        cap = self._options.max_rank
        fine = replace(cross, rtol=cross.rtol / 100, max_rank=cap, max_iterations=3)
        self._surrogate = cross_outputs(runs, groups, model.grid, fine, self._surrogate).x
        first, *cores = self._surrogate._to_cores(Truncation())
        identity = torch.eye(first.shape[2]).to(first)
        coordinates = self._surrogate._from_cores([identity[None], *cores], Truncation())
        cost, gradient, state, jacobian = first[0].split([1, m, q, q * m])

        def outputs(indices: Tensor) -> Tensor:
            rows = coordinates._fibres(indices)

            def pull(of_costs: Tensor, of_states: Tensor) -> Tensor:
                each = (of_states @ jacobian.reshape(q, m * rows.shape[1])).unflatten(1, (m, -1))
                each = each + of_costs[:, None, None] * gradient  # N × m × rank
                return torch.bmm(each, rows[:, :, None])[:, :, 0]

            return penalty.of_run(Run(rows @ cost[0], rows @ state.T, pull))

        cheap = Evaluator("the surrogate", outputs, model.grid.shape, batch_size=1024)
        found = self._crossed(cheap, penalty, weights, replace(fine, rtol=cross.rtol / 3))
        return replace(found, evaluations=runs.calls)


def _with_jacobian(model: Model, control: Tensor, points: Tensor) -> Tensor:
    costs, states, pull = model._run(control, points)
    units = torch.eye(states.shape[1]).to(states)
    rows = [pull(0 * costs, unit.expand_as(states)) for unit in units]
    gradients = pull(torch.ones_like(costs), 0 * states)
    return torch.cat([costs[:, None], gradients, states, *rows], dim=1)
