"""How far a surrogate is off near one value of its output, from runs that it was not fitted to."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The fewest runs that speak for a level. With many, it is the root of their number.
_NEIGHBOURS = 6
_MOST_EFFECTS = 24  # The runs whose effect on a probability is computed. Each takes a pass.
_GROWTH = 3  # Beyond all runs, the error is taken to grow as this power of the distance.


class Residuals(NamedTuple):
    """The surrogate's N × q `predicted` values, and the `exact` ones.

    A tail statistic feels only the mean error near its event, in which much cancels. So its error
    is the mean of the residuals there, with the standard error of that mean.

    Attributes:
        weights: the N probabilities that the runs stand for.
        unseen: for each output, an error that no run can show.
    """

    predicted: Tensor
    exact: Tensor
    weights: Tensor
    unseen: Tensor

    def of(self, outputs: slice | list[int]) -> "Residuals":
        return Residuals(
            self.predicted[:, outputs], self.exact[:, outputs], self.weights, self.unseen[outputs]
        )

    def mirrored(self) -> "Residuals":
        return self._replace(predicted=-self.predicted, exact=-self.exact)

    def near(self, levels: Tensor, probability: float) -> Tensor:
        """The shift of each output at a level, beyond which it has this small probability."""
        shares, shifts = self._shifts(levels, probability)
        return _size(shares * shifts).hypot(self.unseen)

    def effect(self, levels: Tensor, found: Tensor, above: Callable[[Tensor], Tensor]) -> Tensor:
        """The error of the probabilities that were `found` above these levels.

        Args:
            above: gives those probabilities once each level is moved by some amount.
        """
        shares, shifts = self._shifts(levels, found.minimum(1 - found))
        rows = (shares * shifts.abs()).topk(min(_MOST_EFFECTS, len(shares)), dim=0).indices
        changes = torch.stack([above(-shift) - found for shift in shifts.gather(0, rows)])
        unseen = torch.maximum(above(-self.unseen) - found, found - above(self.unseen))
        # No run speaks for a level beyond all of them. But each stands for a region, where errors
        # of about its own size may reach that level.
        gaps, sizes = (self.predicted - levels).abs(), (self.exact - self.predicted).abs()
        reached = self.weights @ torch.special.ndtr(-gaps / sizes).nan_to_num(0)
        beyond = (levels > self.exact.amax(0)) | (levels < self.exact.amin(0))
        return _size(shares.gather(0, rows) * changes).hypot(unseen).hypot(reached * beyond)

    def above(self, means: Tensor, probability: float) -> Tensor:
        """The shift of each output's upper tail, which has these means and this probability."""
        beyond = self._beyond(self.predicted).minimum(self._beyond(self.exact))
        inside = self.weights[:, None] * (beyond - self.weights[:, None] < probability)
        shares = (inside / inside.sum(0) + self._shifts(means, probability)[0]) / 2
        return _size(shares * (self.exact - self.predicted)).hypot(self.unseen)

    def _shifts(self, levels: Tensor, probabilities: Tensor | float) -> tuple[Tensor, Tensor]:
        """The shares of the runs near the levels, and their residuals as far as those matter."""
        centres = self.weights @ self.predicted
        signs = torch.where(levels < centres, -1.0, 1.0)
        ours, true, level = (signs * (x - centres) for x in (self.predicted, self.exact, levels))
        count = min(len(ours), max(_NEIGHBOURS, math.isqrt(len(ours))))
        widths = (ours - level).abs().kthvalue(count, dim=0).values.clamp(min=1e-300)
        gaps = torch.maximum(ours.minimum(true) - level, level - ours.maximum(true)).relu()
        # A run counts by its share of the tail that begins with it. By its probability alone, the
        # runs on the inner side of the level would outweigh all others.
        shares = self.weights[:, None] / (self._beyond(ours) + probabilities)
        shares = shares * (-(gaps / widths).square()).exp()
        reach = (level / ours.maximum(true).amax(0).clamp(min=1e-300)).clamp(1, 1e3)
        # How far a value lies on the wrong side of the level makes no difference.
        limits = (ours - level).abs().maximum(widths)
        shifts = ((self.exact - self.predicted) * reach**_GROWTH).clamp(-limits, limits)
        return shares / shares.sum(0).clamp(min=1e-300), shifts

    def _beyond(self, values: Tensor) -> Tensor:
        """The probability of the runs whose value is at least each one's."""
        order = values.argsort(dim=0, descending=True)
        found = torch.empty_like(values).scatter_(0, order, self.weights[order].cumsum(0))
        return found.clamp(min=1e-300)


def _size(terms: Tensor) -> Tensor:
    """A sum and its standard error, added in squares. That error is too small if it rests on a few
    terms, so the largest counts twice."""
    return terms.sum(0).hypot(terms.norm(dim=0) + terms.abs().amax(0))
