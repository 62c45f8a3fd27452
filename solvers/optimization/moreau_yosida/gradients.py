"""The tensor of the penalised cost and its gradient, from a surrogate of the model."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchlr import LowRankTensor, Model, Solution
from torchlr.solvers.optimization.moreau_yosida.objective import PenalizedObjective
from torchlr.solvers.optimization.options import model_runs
from torchlr.solvers.optimization.outputs import COST, Cross, Group, cross_outputs
from torchlr.solvers.optimization.sampled_newton.assessment import Decrement
from torchlr.solvers.optimization.sampled_newton.crosses import FromModel
from torchlr.toolkit import ModelOnGrid, fibres, from_cores, to_cores


class FromSurrogate(FromModel):
    """Crosses the penalised gradient from a surrogate of the state and its Jacobian, as in §5 of
    the paper. Those are smooth, and so need far fewer runs than the penalty does. But each run
    takes an adjoint solve for every entry of the state."""

    _objective: PenalizedObjective
    _surrogate: LowRankTensor | None = None

    def __call__(self, point: Decrement, cross: Cross) -> Solution:
        penalty, options = self._objective.penalty, self._objective.options
        control = point.at.control
        model, q, m = penalty.model, len(penalty.masses), len(control)
        runs = model_runs(options, partial(_with_jacobian, model, control), model.grid)
        groups = [COST, *(Group(size) for size in (m, q, q * m) if size)]
        # The penalty magnifies the errors of the state.
        wanted = replace(cross.truncation, max_rank=options.max_rank)
        fine = Cross(replace(cross.solver, max_iterations=3), wanted.at(wanted.rtol / 100))
        self._surrogate = cross_outputs(runs, groups, model.grid, fine, self._surrogate).x
        first, *cores = to_cores(self._surrogate)
        identity = torch.eye(first.shape[2], device="cpu").to(first)
        coordinates = from_cores([identity[None], *cores])
        cost, of_cost, state, jacobian = first[0].split([1, m, q, q * m])

        def outputs(indices: Tensor) -> Tensor:
            rows = fibres(coordinates, indices)

            def vjp(of_costs: Tensor, of_states: Tensor) -> Tensor:
                each = (of_states @ jacobian.reshape(q, m * rows.shape[1])).unflatten(1, (m, -1))
                each = each + of_costs[:, None, None] * of_cost  # N × m × rank
                return torch.bmm(each, rows[:, :, None])[:, :, 0]

            return penalty.of_run(rows @ cost[0], rows @ state.T, vjp)

        cheap = ModelOnGrid(outputs, model.grid.shape, name="the surrogate", batch_size=1024)
        found = self._crossed(cheap, point, Cross(fine.solver, wanted.at(wanted.rtol / 3)))
        return replace(found, evaluations=runs.evaluations)


def _with_jacobian(model: Model, control: Tensor, points: Tensor) -> Tensor:
    costs, states, vjp = model.run_adjoint(control, points)
    units = torch.eye(states.shape[1], device="cpu").to(states)
    rows = [vjp(0 * costs, unit.expand_as(states)) for unit in units]
    gradients = vjp(torch.ones_like(costs), 0 * states)
    return torch.cat([costs[:, None], gradients, states, *rows], dim=1)
