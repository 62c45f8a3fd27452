"""A search far out in the tails, where a part yields or a second failure mode begins."""

import numpy as np
import scipy.special
import torch

from torchlr.linalg.arrays import Array
from torchlr.sampling.estimates import resampled
from torchlr.sampling.scores import Focus
from torchlr.surrogates.design import Design
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.runs import Runs

_GROUPS = 3  # With more parameters, each of the first probes moves several.
_NEAREST, _FARTHEST = 4.2, 5.6  # The limits on the normal score of those probes.
# What begins nearer than this score is likely to have shown in the other runs.
_SEEN = 3.0
_STEP = 0.87  # Each step towards the centre shortens a probe's scores by this factor.
_JITTER = 0.2  # No probe repeats an earlier one, to which a regression may have been fitted.
# A survey takes at most so many runs, which it chooses among so many, down to this probability.
_MOST_SURVEYED, _CANDIDATES, _RAREST = 48, 8192, 1e-8


class FarTails:
    """A few probes look for an error that could matter if it began nearer. From the worst one, the
    search drops the parameters that have no part in it, and walks inwards until it ends.

    A probe at the distance r stands for the half space beyond it, whose probability is Φ(−r). The
    model may well fail so far out, and such a probe is ignored.
    """

    def __init__(self, design: Design, answer: Expansion) -> None:
        self._design, self._answer, self._random = design, answer, design.sampler.random
        self._suspect = design.goal / np.sqrt(scipy.special.ndtr(-_SEEN))
        # An error of three deviations that begins beyond this score would be within the goal.
        self._far = np.clip(
            -scipy.special.ndtri(min(design.goal**2 / 10, 0.1)), _NEAREST, _FARTHEST
        )
        self._scores: list[Array] = []
        self._errors: list[float] = []
        self._runs = design.runs.part(np.zeros(0, int))

    def search(self) -> Runs:
        """The probes, with their probabilities as weights."""
        first = self._first()
        errors = self._tried(first)
        # With an error this small even so far out, the answer is about to pass for exact.
        if errors.max() <= self._design.goal and len(corners := self._corners()):
            first, errors = corners, self._tried(corners)
        if errors.max() > self._suspect:
            scores = self._fewest_parameters(first[errors.argmax()])
            while np.linalg.norm(scores := _STEP * scores) > _SEEN:
                if self._tried(scores[None])[0] <= self._suspect:
                    break
        radii = np.array(list(map(np.linalg.norm, self._scores)))
        masses = scipy.special.ndtr(-radii).clip(1e-100)
        for scores, mass, error in zip(self._scores, masses, self._errors, strict=True):
            if error * np.sqrt(mass) > self._design.goal / 2:
                self._design.sampler.reach(scores)
        return self._runs._replace(weights=masses)

    def _first(self) -> Array:
        """Both ends of each parameter, and of the direction in which the outputs grow."""
        size, random = len(self._answer.rules), self._random
        groups = random.permutation(size) % _GROUPS == np.arange(min(size, _GROUPS))[:, None]
        directions = groups * random.choice([-1.0, 1.0], size)
        points = self._design.sampler.points(np.vstack([np.eye(size), -np.eye(size)]))
        slopes = np.subtract(*np.split(self._answer.at(points).numpy(), 2))
        if size > 1 and slopes.any():
            directions = np.vstack([directions, np.linalg.svd(slopes, False)[0][:, 0]])
        return self._both_ends(directions)

    def _corners(self) -> Array:
        """Pairs of parameters move together in one probe, and apart in another."""
        size = len(self._answer.rules)
        bits = np.arange(min((size - 1).bit_length() + 1, _GROUPS) * (size > 1))
        codes = 2 * self._random.permutation(size) >> bits[:, None] & 1
        return self._both_ends((1 - 2 * codes) / np.sqrt(2))

    def _both_ends(self, directions: Array) -> Array:
        scores = self._far * np.vstack([directions, -directions])
        jitter = _JITTER * self._random.normal(size=scores.shape) / np.sqrt(scores.shape[1])
        return np.asarray(scores + jitter)

    def _fewest_parameters(self, scores: Array) -> Array:
        while len(far := np.flatnonzero(np.abs(scores) > _SEEN / 2)) > 1:
            halves = np.array([scores, scores])
            halves[0, far[::2]] = halves[1, far[1::2]] = 0
            if (errors := self._tried(halves)).max() <= self._suspect:
                break
            scores = halves[errors.argmax()]
        return scores

    def _tried(self, scores: Array) -> Array:
        """The errors at these probes. They are 0 where the model fails, or the budget ends."""
        design, found = self._design, np.zeros(len(scores))
        points = design.sampler.points(scores)[: design.model.budget - design.model.used]
        if not len(points):
            return found
        values = design.model.probe(points).numpy()
        if len(rows := np.flatnonzero(np.isfinite(values).all(1))):
            runs = Runs(points[rows], values[rows], np.zeros(len(rows)))
            errors = self._answer.at(runs.points) - self._answer.scales.standard(runs.values)
            found[rows] = np.sqrt(
                self._answer.scales.squares(errors.numpy().clip(-1e150, 1e150)).max(1)
            )
            self._scores += list(scores[rows])
            self._errors += list(found[rows])
            self._runs = self._runs.joined(runs)
        return found


def survey(design: Design, answer: Expansion) -> Runs:
    """Runs in both tails of the outputs' leading component, as many in each decade of probability.
    Their weights are the probabilities that they stand for."""
    size, model, random = len(answer.rules), design.model, design.sampler.random
    if (count := min(_MOST_SURVEYED, model.used // 4, model.budget - model.used)) <= 0:
        return design.runs.part(np.zeros(0, int))
    wide = Focus(np.zeros(size), np.sqrt(1 + _SEEN**2 / size) * np.eye(size))
    uniforms, weights = wide.move(random.random((_CANDIDATES, size)))
    points = design.sampler.points(scipy.special.ndtri(uniforms).clip(-_FARTHEST, _FARTHEST))
    leading = torch.linalg.svd(answer.cores[0][0], full_matrices=False).Vh[0]
    order = (answer.coordinates(points) @ leading).argsort().numpy()
    weights = weights[order] / weights.sum()
    shares = weights / np.minimum(weights.cumsum(), weights[::-1].cumsum()[::-1]).clip(_RAREST)
    rows, drawn = resampled(shares, count, random.random(count))
    points = points[order[rows]]
    return Runs(points, model.probe(points).numpy(), drawn * (weights / shares)[rows]).succeeded()
