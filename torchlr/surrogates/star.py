"""Runs along each parameter through one point. They show how many nodes it needs, and any kink."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.linalg.trees import search, topology
from torchlr.linalg.trees.topology import Tree
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.resolution import Resolution
from torchlr.parameters.variables import Variable
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.runs import Runs

MOST_NODES = 129  # A parameter that needs more nodes than this is treated as having a kink.
_TELLING_NODES = 64  # From this many nodes on, the estimated rate of convergence is trusted.
_FIRST_NODES = 5
# The normal scores at which each fibre's interpolant is tested against the model.
_BETWEEN = np.array([-0.83, 0.37])
_SURPRISE = 5.0  # The error there replaces the estimated one if it is this many times as large.
_ENDS = np.array([-1.5, 1.5])  # The normal scores at the two ends of a slice in `best_tree`.
# Growing values do not extend a fibre to nodes of less weight than this, since the growth may come
# from a pole.
_LEAST_WEIGHT = 1e-12
_UNRESOLVED = 0.1  # A larger error may be an oscillation, which more nodes resolve all at once.
NODES_SHARE = 0.45  # The share of the tolerance for the interpolation error of all parameters.


class Fibre(NamedTuple):
    """The n × q standard values at a rule's nodes, and what they show.

    Attributes:
        floors: for each tail, the weight below which a node is not run. It then takes the value of
            its inner neighbour.
    """

    rule: Rule
    values: Array
    energies: Array
    floors: Array
    resolution: Resolution


class Star:
    """One fibre for each parameter, through the `centre`.

    Args:
        model: gives the standard values at N × d points.
        rules: the first nodes to try.
        guess: an expansion that tells how much each parameter matters.

    Attributes:
        goal: the tolerance, or else what the kink in the parameter `kink` leaves within reach.
    """

    def __init__(
        self,
        model: Callable[[Array], Tensor],
        centre: Array,
        rules: Sequence[Rule],
        guess: Expansion,
        goal: float,
    ) -> None:
        self._model, self._centre, self.goal, self.scales = model, centre, goal, guess.scales
        self._effects = [float(energies[1:].sum()) for energies in guess.energies]
        self.kink: int | None = None
        self._tried_other: set[int] = set()
        self.fibres = [self._fibre(k, r.variable, len(r.weights)) for k, r in enumerate(rules)]

    @property
    def tolerance(self) -> float:
        """The interpolation error that is allowed for each parameter."""
        return NODES_SHARE * self.goal / math.sqrt(len(self._centre))

    @property
    def error(self) -> float:
        """The estimated interpolation error of all fibres together."""
        return math.hypot(*(fibre.resolution.error for fibre in self.fibres))

    def refine(self) -> None:
        """Add nodes until the goal is met, to the worst parameter first.

        A kink then relaxes the goal before runs are spent on the other parameters.
        """
        while self.error > NODES_SHARE * self.goal:
            errors = [fibre.resolution.error for fibre in self.fibres]
            k = int(np.argmax(errors))
            old = self.fibres[k]
            count = next_count(old.rule.variable, old.resolution, self.tolerance, self.goal)
            if count is not None:
                self.fibres[k] = self._fibre(k, old.rule.variable, count)
            elif not self._changed_variable(k):
                if errors[k] > self.goal / 2 and self.kink is None:
                    self.kink = k
                if self.kink is None:
                    return
                self.goal = max(self.goal, errors[k] * math.sqrt(len(errors)) / NODES_SHARE)

    def rules(self) -> list[Rule]:
        """Return Gauss rules with no more nodes than the goal needs."""
        return [Rule.gauss(fibre.rule.variable, self._needed(fibre)) for fibre in self.fibres]

    def in_order(self, order: Sequence[int]) -> "Star":
        """Return a copy with the fibres in this order. The copy must not run the model."""
        found = copy.copy(self)
        found.fibres = [self.fibres[k] for k in order]
        return found

    def best_tree(self, model: Callable[[Array], Tensor]) -> Tree:
        """Find a dimension tree for the parameters, from slices of `model` through the centre."""
        ends = np.array([fibre.rule.variable.quantiles(_ENDS) for fibre in self.fibres]).T
        rank = search.ranks_from_slices(lambda at: model(at).numpy(), self._centre, ends, self.goal)
        return search.best_tree(rank, topology.linear(len(self.fibres)))

    def compare(self, centre: Array, guess: Expansion) -> None:
        """Run a star through another centre, and keep those of its fibres that need more nodes."""
        rules = [fibre.rule for fibre in self.fibres]
        other = Star(self._model, centre, rules, guess, self.goal)
        other._tried_other = set(range(len(rules)))
        other.refine()
        pairs = zip(self.fibres, other.fibres, strict=True)
        self.fibres = [max(pair, key=self._needed) for pair in pairs]

    def product(self, runs: Runs) -> Expansion:
        """Return a rank-one cross through the centre, plus a constant fitted to these runs.

        With the changes δ along the fibres, that is (Π (1 + κ δ) − 1) / κ for some κ. It is exact
        for a product of functions of one parameter, and at κ = 0 for their sum.
        """
        level = float(self._model(self._centre[None]))
        targets = self.scales.standard(runs.values)[:, 0].numpy() - level
        changes = [
            fibre.rule.polynomials(column) @ (fibre.rule.projection @ fibre.values[:, 0]) - level
            for fibre, column in zip(self.fibres, runs.points.T, strict=True)
        ]

        def misfits(kappa: Array) -> Array:
            found = np.zeros_like(targets)
            for change in changes:
                found += change * (1 + kappa * found)
            return np.asarray(
                np.nan_to_num(np.sqrt(runs.shares) * (found - targets)).clip(-1e9, 1e9)
            )

        with np.errstate(all="ignore"):
            starts = np.sinh(np.linspace(-6, 6, 241))[:, None]
            start = min(starts, key=lambda kappa: float(np.square(misfits(kappa)).sum()))
            (kappa,) = scipy.optimize.least_squares(misfits, start, xtol=1e-15, gtol=1e-15).x
        cores = [torch.tensor([[[1.0, level]]], dtype=torch.float64, device="cpu")]
        for fibre in self.fibres:
            change = torch.from_numpy(fibre.values[:, 0] - level)
            rows = [[1 + kappa * change, change], [0 * change, 1 + 0 * change]]
            cores.append(torch.stack([torch.stack(row, dim=1) for row in rows]))
        cores[-1] = cores[-1][:, :, 1:]
        return Expansion.of_values([fibre.rule for fibre in self.fibres], cores, self.scales)

    def _needed(self, fibre: Fibre) -> int:
        """Return the nodes that a fibre needs, plus one since other fibres may be rougher."""
        tails = 2 * np.cumsum(fibre.energies[::-1]) + fibre.resolution.error**2
        return max(2, int(np.count_nonzero(tails > self.tolerance**2))) + 1

    def _changed_variable(self, k: int) -> bool:
        """Switch parameter k to its normal score if that halves the error, and tell whether it did.

        A root or a pole at an end of the support is smooth in the normal score.
        """
        old = self.fibres[k]
        variable = old.rule.variable
        fixed = variable.discrete or variable.kind == "normal" or np.isinf(variable.support).all()
        if fixed or k in self._tried_other:
            return False
        self._tried_other.add(k)
        other = Variable(variable.distribution, "normal")
        new = self._fibre(k, other, len(old.rule.weights))
        if new.resolution.error > old.resolution.error / 2:
            return False
        self.fibres[k] = new
        return True

    def _fibre(self, k: int, variable: Variable, count: int) -> Fibre:
        """Run the model along parameter k, at up to `count` nodes.

        The fibre extends into the tails for as long as its values change enough to matter at the
        nodes' weights.
        """
        rule, allowed = Rule.gauss(variable, count), (self.tolerance / 3) ** 2
        count, floors, inner = len(rule.weights), np.full(2, allowed), None
        while inner is None or (inner != inner_nodes(rule, floors)).any():
            inner = inner_nodes(rule, floors)
            points = np.tile(self._centre, (count, 1))
            points[:, k] = rule.sites[inner]
            values = self._model(points).numpy()
            steps = (
                values[[inner[0], inner[-1]]]
                - values[np.clip([inner[0] + 1, inner[-1] - 1], 0, count - 1)]
            )
            wanted = allowed / (4 * np.square(steps).mean(1) + 1e-300)
            floors = np.minimum(floors, np.maximum(wanted, min(allowed, _LEAST_WEIGHT)))
        values = rule.from_sites @ values
        energies = np.square(rule.projection @ values).mean(1)
        variance = energies[1:].sum()
        # Rescale to the variance that this parameter is thought to cause. One fibre may vary much
        # less than others do, or more than the whole output.
        scale = min(max(self._effects[k], variance), 1.0) / max(
            variance, self._effects[k] / 100, 1e-300
        )
        if rule.complete:
            return Fibre(rule, values, scale * energies, floors, Resolution(count, 0.0, 1.0))
        found = Resolution.of(scale * energies)
        # An oscillation may look smooth at a few nodes, but not between them too.
        points = np.tile(self._centre, (len(_BETWEEN), 1))
        points[:, k] = variable.quantiles(_BETWEEN)
        misses = rule.at_values(points[:, k]) @ values - self._model(points).numpy()
        if (missed := math.sqrt(scale * np.square(misses).mean())) > _SURPRISE * found.error:
            found = Resolution(count, missed, min(found.rate, 1 / count))
        return Fibre(rule, values, scale * energies, floors, found)


def first_rules(guess: Expansion, goal: float) -> list[Rule]:
    """Return the first rules of a star: two more nodes than the guess needs, within limits."""
    rules = guess.rounded(goal).rules
    counts = np.clip([len(rule.weights) + 2 for rule in rules], _FIRST_NODES, 2 * _FIRST_NODES - 1)
    return [Rule.gauss(rule.variable, int(n)) for rule, n in zip(rules, counts, strict=True)]


def node_count(rules: Sequence[Rule]) -> int:
    return sum(len(rule.weights) for rule in rules)


def next_count(variable: Variable, found: Resolution, tolerance: float, goal: float) -> int | None:
    """Return the next number of nodes to try for `tolerance`, or None if `goal` is out of reach."""
    hopeless = found.needed(goal / 2) > MOST_NODES and found.error < _UNRESOLVED
    if found.nodes >= min(MOST_NODES, variable.most_nodes) or (
        found.nodes >= _TELLING_NODES and hopeless
    ):
        return None
    wanted = max(math.ceil(min(found.needed(tolerance), 1e6)) + 1, found.nodes * 5 // 4 + 1)
    return min(wanted, 2 * found.nodes - 1, MOST_NODES)


def inner_nodes(rule: Rule, floors: Array) -> np.ndarray:
    """Map each node to the nearest one at which the model is run.

    Outer nodes with weights below `floors` are not run, but at least two nodes are if the rule has
    two.
    """
    if (count := len(rule.weights)) == 1:
        return np.zeros(1, int)
    first = min(int(np.argmax(rule.weights >= min(floors[0], rule.weights.max()))), count - 2)
    last = count - 1 - int(np.argmax(rule.weights[::-1] >= min(floors[1], rule.weights.max())))
    return np.arange(count).clip(first, max(last, first + 1))
