"""The gradients of single runs, for the pairs of a run and a term that need one."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import Model
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled_sqp.terms import Term
from torchlr.toolkit import resampled

# A run gets no adjoint solve for a term if its share is below this fraction of the largest.
_NEGLIGIBLE = 1e-7
# If the constraints' gradients would have more entries than this, each takes only some of its runs.
# A gradient needs far fewer than a probability does, and the sampling error includes their scatter.
_MOST_ENTRIES = 2**21


class Pairs(NamedTuple):
    """For each pair: the numbers of its run and of its term, its shares in that term's gradient and
    in that of its threshold, and the gradient of the term's output in that run."""

    runs: Tensor
    terms: Tensor
    shares: Tensor
    bending: Tensor
    gradients: Tensor

    def by_term(self, rows: Tensor, count: int) -> Tensor:
        """Sum rows, of which there is one for each pair, within each of `count` terms."""
        return rows.new_zeros(count, *rows.shape[1:]).index_add_(0, self.terms, rows)


def adjoint_pairs(
    objective: Objective, control: Tensor, terms: Sequence[Term], states: Tensor, known: Tensor
) -> Pairs:
    """The first of the `terms` is the risk of the cost, which always has all its runs.

    Args:
        known: the gradients of the first few columns of cost and state, for each run.
    """
    samples, constraints = terms[0].samples, max(1, len(terms) - 1)
    count, parts = len(samples.weights), []
    each = max(_MOST_ENTRIES // len(control), count) // constraints
    for k, term in enumerate(terms):
        shares = samples.weights * term.slopes
        sizes = shares.abs() * (shares.abs() > _NEGLIGIBLE * shares.abs().max())
        most = max(each, 32) if k else count
        runs, sizes = map(torch.from_numpy, resampled(sizes.numpy(), most))
        columns, factors = term.output.derivatives(states[runs])
        bending = term.bending[runs] * sizes / shares[runs].abs()
        own = sizes * shares[runs].sign(), bending / bending.sum().clamp(min=1e-300)
        parts.append((runs, 0 * runs + k, *own, columns, factors))
    runs, numbers, shares, bending, columns, factors = map(torch.cat, zip(*parts, strict=True))
    gradients, new = control.new_empty(len(runs), len(control)), columns >= known.shape[1]
    gradients[~new] = known[runs[~new], columns[~new].long()]
    if new.any():
        gradients[new] = _run_again(objective, control, samples.points, runs[new], columns[new])
    return Pairs(runs, numbers, shares, bending, factors[:, None] * gradients)


def with_slopes(model: Model, control: Tensor, most: int, points: Tensor) -> Tensor:
    """For each point: the number of outputs, the cost and the state, and the gradient of each if
    they are at `most` so many, or else of the cost."""
    costs, states, vjp = model.run_adjoint(control, points)
    values = torch.column_stack([costs, states])
    count = values.shape[1]
    units = torch.eye(count if count <= most else 1, count, device="cpu").to(values)
    weights = (unit.expand_as(values) for unit in units)
    slopes = [vjp(own[:, 0].contiguous(), own[:, 1:].contiguous()) for own in weights]
    return torch.column_stack([torch.full_like(costs, count), values, *slopes])


def _run_again(
    objective: Objective, control: Tensor, points: Tensor, runs: Tensor, columns: Tensor
) -> Tensor:
    """One run of the model serves several terms. A run with far more than most is made again."""
    count = len(points)
    order = runs.argsort(stable=True)
    ranks = torch.empty_like(runs)
    ranks[order] = torch.arange(len(runs), device="cpu") - torch.searchsorted(
        runs[order], runs[order]
    )
    width = min(int(ranks.max()) + 1, math.ceil(2 * len(runs) / len(runs.unique())))
    calls, rows = (ranks // width * count + runs).unique(return_inverse=True)
    wanted = columns.new_zeros(len(calls), width)
    wanted[rows, ranks % width] = columns
    inputs = torch.cat([points[calls % count], wanted], dim=1)
    found = objective.run(partial(_gradients, objective.model, control), inputs)
    return found.reshape(len(calls), width, -1)[rows, ranks % width]


def _gradients(model: Model, control: Tensor, rows: Tensor) -> Tensor:
    """Each row has a point, and then the columns of (cost, state) whose gradients are wanted."""
    points, wanted = rows.tensor_split([len(model.grid.shape)], dim=1)
    _, states, vjp = model.run_adjoint(control, points.contiguous())
    gradients = []
    for columns in wanted.long().T:
        units = states.new_zeros(len(rows), 1 + states.shape[1]).scatter_(1, columns[:, None], 1.0)
        gradients.append(vjp(units[:, 0].contiguous(), units[:, 1:].contiguous()))
    return torch.cat(gradients, dim=1)
