"""The grid of a surrogate of correlated parameters.

A model is far smoother in its parameters than in the independent variables behind them. So such a
surrogate is a polynomial in the parameters, and its statistics come from samples of their law.
"""

from dataclasses import replace

from torch import Tensor

from torchlr.linalg.arrays import check_allocation
from torchlr.linalg.sobol import REPLICATES, standard_error
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.tails import Sampler
from torchlr.tensors.interface import LowRankTensor

_SAMPLES = 2**17  # They give a smooth function's mean to about 1e-5 of its deviation.


class MarginalGrid(ParameterGrid):
    """Each mode has a rule of its parameter's own law. Statistics are under the joint law, and have
    their standard error as the attribute `error`."""

    def mean(self, y: LowRankTensor) -> Tensor:
        basis, coordinates = self._sampled(y)
        return self._with_error(y, basis @ coordinates.mean(0), standard_error(coordinates, basis))

    def variance(self, y: LowRankTensor) -> Tensor:
        basis, coordinates = self._sampled(y)
        blocks = (coordinates - coordinates.mean(0)).unflatten(0, (REPLICATES, -1))
        variances = (basis @ (blocks.mT @ blocks) * basis).sum(2) / blocks.shape[1]
        return self._with_error(y, variances.mean(0), standard_error(variances))

    def covariance(self, y: LowRankTensor, z: LowRankTensor | None = None) -> Tensor:
        z = y if z is None else z
        shape = (*y.shape[: self._physical_order(y)], *z.shape[: self._physical_order(z, "z")])
        check_allocation("the covariance", shape, y.dtype, "slice the physical modes first")
        (left, first), (right, second) = self._sampled(y), self._sampled(z.to(y.device, y.dtype))
        products = (first - first.mean(0)).T @ (second - second.mean(0)) / len(first)
        return (left @ products @ right.T).reshape(shape)

    @property
    def _mixes(self) -> bool:
        return False

    def _sampler(self, y: LowRankTensor, samples: int, seed: int) -> Sampler:
        grid, _, order = self._in_leaf_order(y)
        # The points are the same for every tensor, whatever the order of its leaves.
        mixed = lambda scores: grid._parameters.mixed(scores[:, order])  # noqa: E731
        return replace(super()._sampler(y, samples, seed), mixed=mixed)

    def _sampled(self, y: LowRankTensor) -> tuple[Tensor, Tensor]:
        sampler = self._sampler(y, _SAMPLES, 0)
        return sampler.cores[0][0], sampler.coordinates()
