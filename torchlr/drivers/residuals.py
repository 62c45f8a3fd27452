"""The residual of a linear system, from samples of its fibres."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.square_law import SquareLaw
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator
from torchlr.sampling.check import Check, sequential_check
from torchlr.sampling.grids import GridSampler, ProductLaw, ProductMeasure
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.ordering import leaf_order, reordered

# A term that acts on a smaller share of the grid than this could escape uniform samples.
_RARE = 1 / 32
_FIRST_SAMPLES, _MOST_SAMPLES = 64, 4096
_BATCH = 256  # The most fibres that are held at once.


def fibre_sampler(operator: Operator, b: LowRankTensor, stream: Stream) -> GridSampler:
    """A sampler of the fibres of A x = b, which is unlikely to miss one that matters.

    Uniform samples never see a feature that lives on a tiny part of the grid. So only half are
    uniform. The others follow the squared size of b's fibres, and of the operator's rare terms.
    """
    order, rare = leaf_order(b, 1), list(_rare_terms(operator))
    cores = reordered(b, order)._to_cores(Truncation(1e-3))
    load = SquareLaw([core.cpu() for core in cores], order)
    shares = [1 / 2, *[1 / 2 / len(rare)] * len(rare)] if rare else None
    uniform = ProductMeasure([np.ones(size) for size in operator.shape[1:]])
    return GridSampler(uniform, [load, *rare], stream, shares)


def sampled_residual(
    squares_at: Callable[[Indices], Array], sampler: GridSampler, rtol: float
) -> Check:
    """Check the root mean square of the fibres, whose squared norms `squares_at` gives."""
    squares = np.zeros(0)

    def sample(count: int) -> Check:
        nonlocal squares
        while len(squares) < count:
            indices, weights = sampler.draw(min(count - len(squares), _BATCH))
            squares = np.append(squares, weights * squares_at(indices))
        return Check.of(squares, np.ones(count))

    first = _FIRST_SAMPLES
    return sequential_check(sample, rtol, first=first, least=first, most=_MOST_SAMPLES)


def _rare_terms(operator: Operator) -> Iterator[ProductLaw]:
    """For each rare term, the law that follows its squared size."""
    for term in operator._terms:
        sizes = [
            np.abs(to_numpy(term[mode].diagonal)) if mode in term else np.ones(size)
            for mode, size in enumerate(operator.shape[1:], start=1)
        ]
        if all(size.any() for size in sizes):
            squares = [(size / size.max()) ** 2 for size in sizes]
            laws = [square / square.sum() for square in squares]
            if math.prod(1 / (len(p) * (p @ p)) for p in laws) < _RARE:
                yield ProductLaw(laws)
