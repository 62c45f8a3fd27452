"""A cross on nodes of our own choice, which grow if the tensor shows that they are too few."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import CrossRequest, CrossSolver
from torchlr.drivers.cross_budget import CrossBudget
from torchlr.drivers.stall import Stall
from torchlr.drivers.validation import Validation
from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.truncation import Truncation
from torchlr.models.grid_functions import GridFunction, block_of
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.resolution import Resolution
from torchlr.sampling.grids import ProductMeasure
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.star import NODES_SHARE, Star, inner_nodes, next_count
from torchlr.surrogates.validator import Candidate
from torchlr.tensors.creation import from_cores
from torchlr.tensors.interface import LowRankTensor

# An output's mean is subtracted only if it exceeds this many standard deviations, since subtracting
# it raises the rank of a product.
_LARGEST_MEAN = 30.0
# If an iterate adds no rank and lowers the error by less than this factor, the nodes are too few.
_LEAST_GAIN = 1.5


class _OnNodes(GridFunction):
    """The standardised outputs plus `offsets`, on the nodes at which the model is run."""

    _name, _remembers, smooth = "the model", True, True

    def __init__(
        self, crossing: "Crossing", rules: Sequence[Rule], inner: Sequence[Indices], offsets: Tensor
    ) -> None:
        self._crossing, self._offsets, self._first = crossing, offsets, crossing.left()
        self._nodes = [r.sites[i[0] : i[-1] + 1] for r, i in zip(rules, inner, strict=True)]
        pairs = zip(rules, inner, strict=True)
        self.measure = ProductMeasure([np.bincount(i - i[0], rule.weights) for rule, i in pairs])
        self.shape, self._outputs = self.measure.shape, len(offsets)

    @property
    def vector(self) -> bool:
        return len(self._offsets) > 1

    @property
    def evaluations(self) -> int:
        return self._used

    def block(self, lefts: Indices, nodes: Indices, rights: Indices) -> Tensor:
        return block_of(self, lefts, nodes, rights)

    def nearest(self, points: Array) -> Indices:
        pairs = zip(self._nodes, points.T, strict=True)
        return np.column_stack([np.abs(x[:, None] - nodes).argmin(1) for nodes, x in pairs])

    def _at(self, indices: Indices) -> Tensor:
        pairs = zip(self._nodes, indices.T, strict=True)
        return self._crossing.model(np.column_stack([n[i] for n, i in pairs])) + self._offsets

    @property
    def _dtype(self) -> torch.dtype:
        return torch.float64

    @property
    def _used(self) -> int:
        return self._first - self._crossing.left()

    @property
    def _budget(self) -> int:
        return self._first


class Crossing:
    """Yields an expansion for each iterate of the solver. The caller sets `last` in between.

    Args:
        model, left: give the standard values at N × d points, and the runs that may still be made.
        guess: where the pivots start.
        order: that of the parameters in the train, if it is not their own.

    Attributes:
        kink: the parameter whose nodes could not be made to suffice, if any.
    """

    def __init__(
        self,
        model: Callable[[Array], Tensor],
        left: Callable[[], int],
        solver: CrossSolver,
        star: Star,
        guess: Expansion,
        goal: Truncation,
        order: Sequence[int] = (),
    ) -> None:
        self.left, self._solver, self._order = left, solver, order
        self.model = (lambda points: model(points[:, np.argsort(order)])) if order else model
        self._star = star.in_order(order) if order else star
        self._guess, self._goal = guess, goal
        self._rank: int | None = None
        means, deviations, _ = star.scales
        offsets = np.divide(means, deviations, out=0 * means, where=deviations > 0)
        self._offsets = torch.from_numpy(offsets * (np.abs(offsets) <= _LARGEST_MEAN))
        self.last: Candidate | None = None
        self.kink: int | None = None

    def __iter__(self) -> Iterator[Expansion]:
        rules: Sequence[Rule] | None = self._star.rules()
        while rules is not None:
            iterates, rules = self._iterates(rules), None
            rank, before, stall = 0, math.inf, Stall()
            for found in iterates:
                yield found
                assert self.last is not None
                error = self.last.check.value
                stalled = found.rank <= rank and error > before / _LEAST_GAIN
                self._guess, self._rank, rank, before = found, found.rank, found.rank, error
                rules = self._finer(found, error, stalled=stalled)
                if rules is not None or self.kink is not None or stall(error):
                    break

    def _iterates(self, rules: Sequence[Rule]) -> Iterator[Expansion]:
        fibres, offsets = self._star.fibres, self._offsets
        inner = [inner_nodes(r, fibre.floors) for r, fibre in zip(rules, fibres, strict=True)]
        function = _OnNodes(self, rules, inner, offsets)
        size = math.sqrt(1 + float(offsets.square().mean()))
        goal = self._goal.at(self._goal.rtol / size)
        start = self._start(rules, inner)
        budget = CrossBudget(function, goal, self._rank)
        worst = none = np.zeros((0, len(rules)), np.int64)

        def requests() -> Iterator[CrossRequest]:
            while True:
                yield CrossRequest(budget.next_truncation(), none, worst)

        for x in self._solver.iterate(function, start, requests()):
            first, *cores = x._to_cores(Truncation())
            triples = zip(rules, cores, inner, strict=True)
            cores = [torch.from_numpy(r.from_sites) @ c[:, i - i[0]] for r, c, i in triples]
            found = Expansion.of_values(rules, [first, *cores], self._star.scales)
            found = Expansion(rules, _shifted(found.cores, -offsets), found.scales, self._order)
            yield found
            assert self.last is not None
            worst = function.nearest(found.columns(self.last.worst))
            bound = self.last.check.bound / self._goal.rtol
            budget.adapt(x._max_rank(), Validation(0.0, bound * goal.rtol, worst, False))

    def _start(self, rules: Sequence[Rule], inner: Sequence[Indices]) -> LowRankTensor | None:
        pairs = zip(rules, self._guess.rules, strict=True)
        if self._guess.order != self._order or any(a.variable is not b.variable for a, b in pairs):
            return None
        guess = self._guess.on(rules)
        guess = Expansion(rules, _shifted(guess.cores, self._offsets), guess.scales)
        first, *cores = guess.rounded(self._goal.rtol / 3).on(rules).at_nodes()
        return from_cores(
            [first, *(c[:, i[0] : i[-1] + 1] for c, i in zip(cores, inner, strict=True))]
        )

    def _finer(self, found: Expansion, error: float, *, stalled: bool) -> list[Rule] | None:
        """Return rules with more nodes if interpolation causes the error, and else None.

        New nodes make the runs so far useless, so the evidence has to be clear.
        """
        pairs, goal = zip(found.rules, found.energies, strict=True), self._goal.rtol
        estimates = [Resolution.of(energies[: 0 if r.complete else None]) for r, energies in pairs]
        total = math.hypot(*(estimate.error for estimate in estimates))
        if not stalled and total < max(1.5 * NODES_SHARE * goal, error / 2):
            return None
        # If ranks do not help, the nodes are to blame, whatever their coefficients show.
        factor = max(1.0, error / (total or 1e-300))
        tolerance, rules = self._star.tolerance, list(found.rules)
        for k in np.argsort([-estimate.error for estimate in estimates]):
            estimate = estimates[k]._replace(error=factor * estimates[k].error)
            if (estimate.error > tolerance or not total) and not rules[k].complete:
                count = next_count(rules[k].variable, estimate, tolerance / 2, goal)
                if count is None and estimate.error > goal / 2:
                    self.kink = self._order[k] if self._order else int(k)
                    return None
                rules[k] = Rule.gauss(rules[k].variable, count or estimate.nodes)
        grown = any(
            len(a.weights) > len(b.weights) for a, b in zip(rules, found.rules, strict=True)
        )
        return rules if grown else None


def _shifted(cores: Sequence[Tensor], constants: Tensor) -> list[Tensor]:
    """Add a constant to each output of a train of coefficients."""
    if not constants.any():
        return list(cores)
    units = [torch.eye(core.shape[1], 1, device="cpu").to(core)[None] for core in cores[1:]]
    return (from_cores(cores) + from_cores([constants[None, :, None], *units]))._to_cores(
        Truncation()
    )


def cost_of_cross(guess: Expansion, error: float, goal: float, rules: Sequence[Rule]) -> float:
    """Estimate the runs of a cross from the ranks of `guess`, which has this `error`.

    The ranks are assumed to grow linearly with the number of correct digits.
    """
    growth = max(1.0, math.log(goal) / math.log(min(max(error, 1e-16), 0.3)))
    ranks = [1 + (len(core) - 1) * growth for core in guess.rounded(max(error, goal)).cores[1:]]
    outputs, cost, before = guess.cores[0].shape[1], 0.0, 1.0
    counts = [len(rule.weights) for rule in rules]
    for count, left, right in zip(counts, ranks, [*ranks[1:], 1], strict=True):
        cost += count * right * min(max(left / min(outputs, ranks[0]), 1) + 2, before)
        before = min(before * count, 1e9)
    return 1.5 * cost
