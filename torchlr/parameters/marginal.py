"""The grid of a surrogate of dependent parameters.

A model is far smoother in its parameters than in the independent variables behind them. So such a
surrogate is a polynomial in the parameters, and its statistics come from samples of their law.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, check_allocation
from torchlr.linalg.streams import Stream
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters
from torchlr.parameters.statistics import interpolate
from torchlr.parameters.tails import TailSampler
from torchlr.sampling.estimates import REPLICATES, replicated, standard_error
from torchlr.tensors.interface import LowRankTensor, check_tensor

_SAMPLES = 2**17  # They give a smooth function's mean to about 1e-5 of its deviation.
_RARE = 1e-2  # A switch's value with a lower probability than this is sampled separately.
_SAMPLES_OF_VALUE = 2**12  # The number of samples for each such value.


class MarginalGrid(ParameterGrid):
    """Each mode has a rule of its parameter's own law. Statistics are under the joint law, and have
    their standard error as the attribute `error`."""

    def mean(self, y: LowRankTensor) -> Tensor:
        basis, coordinates, weights = self._sampled(y)
        means = (weights * coordinates).sum(1)
        return self._with_error(y, basis @ means.mean(0), standard_error(means, basis))

    def variance(self, y: LowRankTensor) -> Tensor:
        basis, centred = self._centred(y)
        variances = (basis @ (centred.mT @ centred) * basis).sum(2)
        return self._with_error(y, variances.mean(0), standard_error(variances))

    def covariance(self, y: LowRankTensor, z: LowRankTensor | None = None) -> Tensor:
        z = y if z is None else z
        shape = (*y.shape[: self._physical_order(y)], *z.shape[: self._physical_order(z, "z")])
        check_allocation("the covariance", shape, y.dtype, "slice the physical modes first")
        left, first = self._centred(y)
        right, second = self._centred(check_tensor("z", z).to(y.device, y.dtype))
        return (left @ (first.mT @ second).mean(0) @ right.T).reshape(shape)

    @property
    def _mixes(self) -> bool:
        return False

    def _sampler(self, y: LowRankTensor, samples: int, seed: int) -> TailSampler:
        grid, _, order = self._in_leaf_order(y)
        # The points are the same for every tensor, whatever the order of its leaves.
        mixed = lambda scores: grid._parameters._mixed(scores[:, order])  # noqa: E731
        found, table = super()._sampler(y, samples, seed), grid._parameters._table
        weights = found.weights and (lambda scores: grid._parameters._weights(scores[:, order]))
        return replace(found, mixed=mixed, weights=weights, table=table)

    def _quantiles(self, uniforms: Array) -> Array:
        return self._parameters._at_uniforms(uniforms)

    def _interpolated(self, cores: Sequence[Tensor], uniforms: Array) -> Tensor:
        points = self._quantiles(uniforms)

        def lagrange(k: int, rows: slice) -> Array:
            return self._rules[k].at_values(points[rows, k])

        return interpolate([cores[0], *cores], lagrange, len(points))

    def _sampled(self, y: LowRankTensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return y's physical basis, `REPLICATES` × N coordinates in it, and their weights."""
        check_tensor("y", y)  # Like the surrogates that have such a grid, it is real.
        sampler, order = super()._sampler(y, _SAMPLES, 0), self._in_leaf_order(y)[2]
        scores, weights = self._strata
        coordinates = sampler.at_scores(scores.reshape(-1, len(order))[:, order])
        shares = torch.from_numpy(weights).to(coordinates)[..., None]
        return sampler.cores[0][0], coordinates.unflatten(0, weights.shape), shares

    @cached_property
    def _strata(self) -> tuple[Array, Array]:
        if (table := self._parameters._table) is None:
            return _stratified(self._parameters)
        pairs = zip(self._parameters._variables, table.points.T, strict=True)
        return np.column_stack([v.scores(x) for v, x in pairs])[None], table.weights[None]

    def _centred(self, y: LowRankTensor) -> tuple[Tensor, Tensor]:
        """Return the basis, and the centred coordinates times the square roots of their weights."""
        basis, coordinates, weights = self._sampled(y)
        return basis, weights.sqrt() * (coordinates - (weights * coordinates).sum(1).mean(0))


def _stratified(parameters: Parameters) -> tuple[Array, Array]:
    """The parameters' normal scores in each replicate, and their weights. Each rare value of a
    switch has samples of its own, from the law under the condition of that value."""
    uniforms = replicated(len(parameters), _SAMPLES, Stream("moments"))
    uniforms = uniforms.reshape(REPLICATES, -1, len(parameters))
    plain = parameters._mixed(latent := scipy.special.ndtri(uniforms))
    ratios = parameters._weights(latent.reshape(-1, len(parameters))).reshape(plain.shape[:2])
    parts, masses, rare = [plain], [1.0], []
    for k in parameters._switches:
        law = parameters[k]
        for value, mass in zip(law.values, law.masses, strict=True):
            if mass >= _RARE:
                continue
            few = plain[:, : _SAMPLES_OF_VALUE // REPLICATES]
            below, above = law.cdf(value) - mass, law.sf(value)
            # Work from the nearer tail, since probabilities near 1 lose digits.
            sign = 1 if below < above else -1
            start = max(min(below, above), 0)
            inside = start + mass * scipy.special.ndtr(few[..., k, None])
            change = sign * scipy.special.ndtri(inside) - few[..., k, None]
            parts.append(few + change * (parameters._root @ parameters._root)[k])
            masses.append(mass)
            rare.append((k, sign, start, mass))
    scores = np.concatenate(parts, axis=1)
    weights = np.concatenate(
        [ratios[:, : p.shape[1]] * m / p.shape[1] for p, m in zip(parts, masses, strict=True)],
        axis=1,
    )
    strata = np.zeros(weights.shape)  # The number of the rare values that each sample has.
    for k, sign, start, mass in rare:
        level = scipy.special.ndtr(sign * scores[..., k])
        strata += (start <= level) & (level <= start + mass)
    weights[:, : plain.shape[1]] *= strata[:, : plain.shape[1]] == 0
    weights /= strata.clip(min=1)
    return scores, weights / weights.sum(1, keepdims=True)
