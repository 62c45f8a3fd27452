"""When the basis grows, where its exact solves go, and how they check it."""

import math
from typing import Generic

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.optimization.reduced_basis.questions import Question
from torchlr.solvers.optimization.sampled.method import RELIABLE_RUNS, A, Refinement
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.toolkit import (
    Check,
    ProjectedModel,
    Stop,
    Stream,
    effective_count,
    resampled,
    sequential_check,
)
from torchlr.toolkit.linalg import Array

_FIRST_SOLVES, _LEAST_SOLVES, _MOST_SOLVES = 8, 24, 48
# The iterates on one sample after which exact solves are added, and after which a basis is given
# up.
_ROUNDS, _MOST_ROUNDS = 4, 16
_OUTLIERS = 4
_CANDIDATES = 512  # The points whose novelty is computed, of which the exact solves are drawn.


class BasisRefinement(Refinement[A]):
    """Exact solves are drawn from a sample: by their share in what decides the optimum, and more
    often where the basis is likely to err. They first check the basis, and then join it.

    The mean of how far each would move the optimality has to be within `tol`. That bounds their
    joint effect, in which a good part cancels.

    Attributes:
        error: by how much the stand-in moved the optimality, in the last check.
        warnings: those of a resonance between the nodes of a grid.
    """

    def __init__(self, objective: Objective, model: ProjectedModel, question: Question[A]) -> None:
        self._model, self._question, self._continuous = model, question, objective.continuous
        self._allowed = objective.options.tol
        self._streams = Stream(objective.options.seed, "exact solves")
        self.error = self._expected = math.inf
        self._rounds = 0
        self.warnings: list[str] = []

    def follow(self, point: A) -> bool:
        """Steps may lead where the basis knows nothing of. If they do not settle, it is refined.
        And if each new basis undoes the steps on the last, it is given up."""
        changed, self._rounds = self._centre_on(point), self._rounds + 1
        if self._model.plain or self._rounds % _ROUNDS:
            return changed
        self._refine(point, point.optimality.bound / 3, in_doubt=True)
        if changed and self._rounds >= _MOST_ROUNDS:
            self._model.give_up()
        return True

    def refine(self, point: A) -> None:
        self._search_resonance(point)
        self._rounds = 0
        self._centre_on(point)
        # A few runs that make most of the sampling error may be faults of the projection.
        in_doubt = effective_count((point.samples.weights * point.influences()) ** 2) < _OUTLIERS
        # The next sample has about a third of this one's error.
        self._refine(point, point.error / 3, in_doubt=in_doubt)
        if self._model.plain:
            self._model.release()

    def holds(self, point: A) -> bool:
        self._search_resonance(point)
        if self._model.plain:
            self.error = 0.0
            return True
        solves = _Solves(self._model, self._question, point, self._streams.spawn())
        first = max(_FIRST_SOLVES, min(self._model.snapshots // 4, _LEAST_SOLVES))
        limits = {"first": first, "least": _LEAST_SOLVES, "most": _MOST_SOLVES}
        found = sequential_check(solves, math.sqrt(self._allowed), **limits)
        if found.bound**2 <= self._allowed:
            self.error = found.value**2
            return True
        self._centre_on(point)
        self._learn(solves, found)
        return False

    def _centre_on(self, point: A) -> bool:
        return self._model.centre_on(point.control, self._question.weights(point))

    def _refine(self, point: A, wanted: float, *, in_doubt: bool) -> None:
        self._expected = math.inf if in_doubt else self._expected
        while self._expected > max(self._allowed, wanted) and not self._model.plain:
            solves = _Solves(self._model, self._question, point, self._streams.spawn())
            self._learn(solves, solves(max(_FIRST_SOLVES, self._model.snapshots // 4)))

    def _learn(self, solves: "_Solves[A]", found: Check) -> None:
        self.error, excess = found.value**2, found.bound**2 / self._allowed
        self._expected = found.value * found.bound  # What the bound of a longer check would be.
        self._model.grow(solves.groups, excess, len(solves.point.samples.weights))

    def _search_resonance(self, point: A) -> None:
        if self.warnings:
            return
        if (found := self._model.resonance(point.samples.points[:RELIABLE_RUNS])) is None:
            return
        remedy = "narrow that range, or add damping"
        if self._continuous:
            raise Stop(f"as {found}", remedy)
        self.warnings.append(f"{found}: {remedy}")


class _Solves(Generic[A]):
    """Exact solves at a growing importance sample of a point's own sample.

    The `Check` is of the mean of their errors, so its value is the root of that mean.

    Attributes:
        groups: the points of each draw, with the weights of their bounded values.
    """

    def __init__(
        self, model: ProjectedModel, question: Question[A], point: A, stream: Stream
    ) -> None:
        self._model, self._question, self.point = model, question, point
        self._random, weights = stream.generator(), point.samples.weights
        interests = [*question.interests(point), model.doubts(point.samples)]
        parts = [shares / shares.sum() for shares in interests if shares.any()]
        mixture = (torch.stack(parts).sum(0) + weights / 2).numpy() if parts else weights.numpy()
        rows, shares = resampled(mixture / mixture.sum(), _CANDIDATES, self._random.random())
        novelty = model.novelty(point.control, point.samples.points[rows]).numpy()
        order = novelty.argsort()
        tilt = (1 + novelty / (shares @ novelty or 1.0))[order]
        self._rows, self._shares = rows[order], shares[order] * tilt / (shares[order] @ tilt)
        self._ratios = (weights.numpy() / mixture * mixture.sum())[self._rows] / tilt
        self._ratios *= shares[order] @ tilt
        self._terms: list[Array] = []
        self.groups: list[tuple[Tensor, Tensor | None]] = []

    def __call__(self, count: int) -> Check:
        added = count - sum(map(len, self._terms))
        uniforms = (np.arange(added) + self._random.random(added)) / added
        drawn = np.searchsorted(self._shares.cumsum()[:-1], uniforms)
        chosen, repeats = np.unique(drawn, return_inverse=True)
        rows = torch.from_numpy(self._rows[chosen])
        control, points = self.point.control, self.point.samples.points[rows]
        exact, rough = self._model.exact(control, points), self._model.run_adjoint(control, points)
        moves, weights = self._question.errors(self.point, rows, exact, rough)
        self.groups.append((points, weights))
        self._terms.append((moves.nan_to_num(1e30).numpy() * self._ratios[chosen, None])[repeats])
        return Check.of(terms := np.vstack(self._terms), np.ones(len(terms)))
