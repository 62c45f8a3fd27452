"""A look at both ends of each parameter, where a loss or a second mode of failure may begin.

A few dozen runs of the law seldom come there. What it finds becomes a *suspect*: normal scores
around which later samples and runs are denser.
"""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled.tails import beyond_reach
from torchlr.solvers.optimization.sampled_sqp.terms import Risk
from torchlr.solvers.optimization.stand_in.assessment import Assessment
from torchlr.solvers.optimization.stand_in.batches import depth_of
from torchlr.solvers.optimization.stand_in.question import SCOUTS, output_of, sample
from torchlr.toolkit import Focus, Mixture, RunRecord, Stop, Stream
from torchlr.toolkit.linalg import Array

_MOST_AXES = 12  # With more parameters, each run moves several.
_JITTER = 0.05
_WIDE = 2.5  # The spread of the points at which the stand-in itself is asked about its far tails.


def runs_for(found: Assessment) -> int:
    return 2 * min(len(found.question.samples.grid.shape), _MOST_AXES)


def at_the_ends(found: Assessment, record: RunRecord, tol: float, stream: Stream) -> list[Array]:
    """Run the model one deviation beyond the rarest event, where it may fail. A run is a suspect if
    its residual would matter, were it to hold with that event's probability."""
    question, random = found.question, stream.generator()
    size, depth = len(question.samples.grid.shape), depth_of(question.problem)
    groups = random.permutation(size) % _MOST_AXES == np.arange(min(size, _MOST_AXES))[:, None]
    axes = groups * random.choice([-1.0, 1.0], size)
    scores = (depth + 1) * np.vstack([axes, -axes])
    focus = Mixture([Focus(mean, _JITTER * np.eye(size)) for mean in scores])
    points = sample(question.problem, len(scores), stream, focus).points
    exact = record(question.axes.controls(question.place), points, skip=True)
    predicted = question.fit.at(question.place.expand(len(points), -1), points)
    exact = exact.where(exact.isfinite(), predicted)
    changes = [t.change(output_of(t, predicted), output_of(t, exact)) for t in question.terms]
    effects = float(scipy.special.ndtr(-depth)) * torch.stack(changes, dim=1)
    return [depth / (depth + 1) * scores[row] for row in _that_matter(found, effects, tol)]


def beyond_the_sample(found: Assessment, tol: float, stream: Stream) -> list[Array]:
    """A suspect if the stand-in's own values, further out than its sample reaches, would matter. An
    entropic risk may lie all there."""
    question, size = found.question, len(found.question.samples.grid.shape)
    wide = sample(
        question.problem, SCOUTS, stream, Focus(np.zeros(size), _WIDE * np.eye(size), False)
    )
    if wide.whole:
        return []
    values = question.fit.at(question.place.expand(SCOUTS, -1), wide.points)
    outputs = [(term, output_of(term, values)) for term in question.terms]
    changes = [term.change(own.clamp(max=float(term.values.max())), own) for term, own in outputs]
    effects = (wide.weights[:, None] * torch.stack(changes, dim=1)).nan_to_num(0, 1e300)
    if not _that_matter(found, effects.sum(0, keepdim=True), tol):
        return []
    return [wide.normals[int((effects / found.units).amax(1).argmax())]]


def infinite_risk(found: Assessment) -> Stop | None:
    samples, terms = found.question.samples, found.question.terms
    return beyond_reach(samples, [term.shares for term in terms if isinstance(term, Risk)])


def _that_matter(found: Assessment, effects: Tensor, tol: float) -> list[int]:
    """The rows of changes in the terms that would spoil the verdict."""
    of_gap = effects.abs().clamp(max=1e100) @ found.prices > tol * found.scale
    violated = (effects > tol * found.units + (-found.values).relu() / 2)[:, 1:].any(1)
    return (of_gap | violated).nonzero()[:, 0].tolist()
