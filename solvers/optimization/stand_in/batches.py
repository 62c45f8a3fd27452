"""Where to run the model: near the design, where the answer depends on it, and some elsewhere."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchlr import ChanceConstraint, RiskConstraint, RiskControl
from torchlr.solvers.optimization.sampled_sqp.terms import Term
from torchlr.solvers.optimization.stand_in.question import Answer, Question, around, sample
from torchlr.solvers.optimization.stand_in.region import Region
from torchlr.toolkit import Focus, Mixture, SobolPoints, Stream, resampled

SPREAD = 0.6
"""A batch's controls lie within this share of the radii around the design."""
_ELSEWHERE = 0.25  # The share of the points that look for what the stand-in has not seen.
_SUSPECTS = 0.5  # Any suspects get this many more points for each.
_TWINS, _APART = 2, 1e-5  # The runs that test for noise, and their distance from others.
_IN_DOUBT = 0.3  # The share of a term's points that would matter only if the stand-in erred.
_COMMON = 0.01  # The runs reach at least so far into the tails.


class Batch(NamedTuple):
    """The places and points of some runs. Their `weights` have a column for each term, and their
    `ratios` are the law's density over the one that they were drawn from."""

    places: Tensor
    points: Tensor
    weights: Tensor
    ratios: Tensor

    def head(self, count: int) -> "Batch":
        """What a budget allows. A larger one gets the same runs first."""
        return Batch(*(array[:count] for array in self))


def first_batch(problem: RiskControl, region: Region, count: int, stream: Stream) -> Batch:
    """Sobol points in the region, under a law that is a little wider than the parameters' own."""
    size, depth = len(problem.model.grid.shape), depth_of(problem)
    wide = Mixture([Focus(np.zeros(size), math.sqrt(1 + depth / size) * np.eye(size))], depth + 1)
    points = sample(problem, count, stream, wide).points
    rows = stream.generator().permutation(count) % len(points)
    uniforms = torch.from_numpy(SobolPoints(len(region.centre), stream, "places").draw(count))
    low, high = (region.at(side * torch.ones_like(region.centre)) for side in (-1, 1))
    places = low + uniforms * (high - low)
    return Batch(places, points[rows], places.new_zeros(count, 0), places.new_ones(count))


def term_doubts(question: Question) -> Tensor:
    """For each point of the sample and each term, a guess of the error, up to a factor."""
    points = question.samples.points
    doubts = question.fit.doubts(question.place.expand(len(points), -1), points)
    return of_terms(question.terms, question.outputs[:, 0].T, doubts)


def of_terms(terms: Sequence[Term], values: Tensor, doubts: Tensor) -> Tensor:
    """Turn doubts in these rows of cost and state into those in each term's output."""
    found = []
    for term in terms:
        columns, factors = term.output.derivatives(values[:, 1:])
        found.append(factors.abs() * doubts.gather(1, columns.long()[:, None])[:, 0])
    return torch.stack(found, dim=1).clamp(min=1e-150)


def next_batch(
    answer: Answer,
    doubts: Tensor,
    scatters: Tensor | None,
    region: Region,
    count: int,
    stream: Stream,
) -> Batch:
    """Draw points from the answer's scouts. The weights leave a term's mean error unbiased.

    Args:
        doubts: the `term_doubts`.
        scatters: the size of each term's last residuals, if there are any.
    """
    question, samples, random = answer.scouts, answer.scouts.samples, stream.generator()
    values, units, deviations = doubts.new_tensor(
        [(term.value, term.unit, term.deviation) for term in question.terms]
    ).T
    scatters = deviations / 3 if scatters is None else scatters
    # A term gets runs by how far its error stands in the way of a verdict.
    of_violation = scatters / (units + 10 * (-values).relu() + 1e-300)
    of_gap, of_violation[0] = answer.prices * scatters / (answer.prices @ deviations + 1e-300), 0
    urgencies = (of_gap + of_violation).clamp(1e-12, 1).sqrt()
    normal = torch.from_numpy(random.standard_normal(len(samples.weights)))
    shares = torch.stack([_unit(samples.weights * term.slopes) for term in question.terms], dim=1)
    suspected = [_unit(around(samples, scores)) for scores in question.suspects]
    parts = [
        _ELSEWHERE * _elsewhere(question),
        *(_SUSPECTS * s / len(suspected) for s in suspected),
    ]
    for k in question.working:
        term, doubt = question.terms[k], doubts[:, k]
        errors = 2 * scatters[k] * normal * doubt / (shares[:, k] @ doubt**2).sqrt()
        perhaps = _unit(term.linearized(term.values + errors)[1] * doubt)
        own = (1 - _IN_DOUBT) * _unit(shares[:, k] * doubt) + _IN_DOUBT * perhaps
        parts.append((1 - _ELSEWHERE) * urgencies[k] / urgencies[question.working].sum() * own)
    density = torch.stack(parts) / sum(float(part.sum()) for part in parts)
    chosen, masses = resampled(density.flatten().numpy(), count, random.random(count))
    rows = np.resize(np.repeat(chosen, np.ceil(count * masses - 1e-9).astype(int)), count)
    rows = random.permutation(rows) % len(samples.weights)
    offsets = 2 * SobolPoints(len(region.centre), stream, "places").draw(count) - 1
    places = replace(region, centre=question.place).at(SPREAD * torch.from_numpy(offsets))
    drawn = density.sum(0)[rows]
    return Batch(
        places, samples.points[rows], shares[rows] / drawn[:, None], samples.weights[rows] / drawn
    )


def with_twins(batch: Batch, centre: Tensor) -> Batch:
    """The second and fourth run all but repeat the one before, so that only a noise parts them."""
    places, *others = (array.clone() for array in batch)
    for row in range(0, 2 * _TWINS, 2):
        places[row + 1] = places[row].lerp(centre, _APART)
        for array in others:
            array[row + 1] = array[row]
    return Batch(places, *others)


def _elsewhere(question: Question) -> Tensor:
    """A law that reaches as far as the rarest event of the statement, in every direction."""
    samples = question.samples
    if samples.whole:
        return _unit(samples.weights.sqrt())
    size, depth = samples.normals.shape[1], depth_of(question.problem)
    squares = torch.from_numpy(np.square(samples.normals).sum(1))
    tilt = squares.clamp(max=size + depth**2) / 2 * depth**2 / (size + depth**2)
    return _unit(samples.weights * tilt.exp() * (squares < size + (depth + 1) ** 2))


def depth_of(problem: RiskControl) -> float:
    """The normal score of the rarest event."""
    rarest = [_COMMON, problem.risk.tail_probability]
    rarest += [c.probability for c in problem.constraints if isinstance(c, ChanceConstraint)]
    rarest += [
        c.risk.tail_probability for c in problem.constraints if isinstance(c, RiskConstraint)
    ]
    return -float(scipy.special.ndtri(min(rarest)))


def _unit(shares: Tensor) -> Tensor:
    sizes = shares.abs().nan_to_num(0, 0, 0) + 1e-300
    return sizes / sizes.sum()
