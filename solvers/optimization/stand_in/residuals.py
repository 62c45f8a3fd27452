"""The errors of a stand-in at fresh runs, as each term feels them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.solvers.optimization.stand_in.batches import Batch, of_terms
from torchlr.solvers.optimization.stand_in.question import Question, output_of
from torchlr.toolkit import Stream

_LEAST_WEIGHT = 2e-3  # Every run counts a little in every term, which has runs of mean weight 1.


class Residuals(NamedTuple):
    """Fresh runs: their places, and for each term their weights, exact minus predicted outputs,
    and the doubts that the stand-in had there. The mean of the `changes` is how far the exact
    outputs would move the term, also where it has no slope."""

    places: Tensor
    weights: Tensor
    values: Tensor
    doubts: Tensor
    changes: Tensor

    @classmethod
    def of(cls, question: Question, batch: Batch, exact: Tensor) -> "Residuals":
        """Those of the runs of a batch that have succeeded."""
        rows = exact.isfinite().all(1)
        (places, points, weights, ratios), exact = (array[rows] for array in batch), exact[rows]
        predicted, terms = question.fit.at(places, points), question.terms
        pairs = [(output_of(term, predicted), output_of(term, exact)) for term in terms]
        misses = torch.stack([new - old for old, new in pairs], dim=1)
        changes = torch.stack(
            [t.change(*pair) for t, pair in zip(terms, pairs, strict=True)], dim=1
        )
        doubts = of_terms(terms, predicted, question.fit.doubts(places, points))
        return cls(
            places, weights, misses, doubts, (ratios[:, None] * changes).clamp(-1e100, 1e100)
        )

    @classmethod
    def joined(cls, parts: Sequence["Residuals"]) -> "Residuals":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def shares(self) -> Tensor:
        weights = self.weights + _LEAST_WEIGHT
        return weights / weights.sum(0)

    @property
    def scatters(self) -> Tensor:
        return (self.shares * self.values**2).sum(0).sqrt()

    @property
    def biases(self) -> Tensor:
        return (self.shares * self.values).sum(0)

    @property
    def errors(self) -> Tensor:
        """The bias and its standard error, added in squares. That error is the larger of two, as
        the weights may or may not go with the residuals."""
        spread = (self.shares * self.values).norm(dim=0)
        linear = self.biases.hypot(spread.maximum(self.scatters * self.shares.norm(dim=0)))
        of_changes = self.changes.sum(0).hypot(self.changes.norm(dim=0)) / len(self.changes)
        return linear.maximum(of_changes)

    @property
    def typical(self) -> Tensor:
        """The median size, which tells how good the stand-in was where nothing rare happened."""
        return self.values.abs().median(0).values


def unseen_errors(question: Question, doubts: Tensor, fresh: Residuals) -> Tensor:
    """How far each term moves under random errors of the size of the `doubts`, once the residuals
    have set their scale. That tells of a region which the stand-in only guesses to be safe."""
    factors = ((fresh.values**2 / fresh.doubts).sum(0) / fresh.doubts.sum(0)).sqrt()
    normal = torch.from_numpy(Stream("unseen").generator().standard_normal(len(doubts)))
    found = torch.zeros_like(factors)
    for k, (term, errors) in enumerate(zip(question.terms, (factors * doubts).T, strict=True)):
        moved = [term.at(term.values + sign * normal * errors) for sign in (1, -1)]
        found[k] = abs(sum(moved) / 2 - term.at(term.values))
    return found
