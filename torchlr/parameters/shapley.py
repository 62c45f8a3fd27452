"""Shapley effects under a Gaussian copula, from random orders of the parameters.

After Song, Nelson and Staum, "Shapley effects for global sensitivity analysis: theory and
computation". A parameter's effect is the mean over all orders of what it adds to E Var(y | others).
"""

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.linalg.streams import SobolPoints, Stream, centred
from torchlr.parameters.tails import TailSampler
from torchlr.sampling.estimates import standard_error

_POINTS = 256  # For each order. With fewer, Sobol points would gain little on random ones.
_LEAST_ORDERS = 32


@torch.no_grad()
def shapley_effects(
    sampler: TailSampler, correlation: Array, unmixing: Array
) -> tuple[Tensor, Tensor]:
    """P × d shares, and their standard errors. `unmixing` turns the parameters' normal scores into
    those of the sampler's rules."""
    size, random = len(correlation), Stream(sampler.seed, "orders").generator()
    points, basis, rows = SobolPoints(2 * size, sampler.seed, "Shapley"), sampler.cores[0][0], []
    # Each parameter comes first equally often, and each order is followed by its reverse.
    order = np.arange(size)
    for k in range(2 * size * -(-max(_LEAST_ORDERS, sampler.count // _POINTS) // (2 * size))):
        order = random.permutation(size) if k % (2 * size) == 0 else order[::-1]
        order = np.roll(order, 1 - k % 2)
        own, other = np.split(scipy.special.ndtri(centred(points.draw(_POINTS))), 2, axis=1)
        # Stage j keeps the first j parameters, and draws the others again given those.
        stages = np.where(np.tri(size + 1, size, -1, bool)[:, None], own, other)
        root = np.linalg.cholesky(correlation[np.ix_(order, order)])[np.argsort(order)]
        values = sampler.at_scores(stages.reshape(-1, size) @ root.T @ unmixing)
        changes = values.unflatten(0, (size + 1, _POINTS)) - values[-_POINTS:]
        left = (basis @ (changes.mT @ changes.conj()) * basis.conj()).sum(2).real
        rows.append(-left.diff(dim=0)[torch.from_numpy(np.argsort(order))].T)
    gains = torch.stack(rows)
    totals = gains.sum(2, keepdim=True)
    variance = totals.mean(0).where(totals.mean(0) > 0, torch.inf)
    shares = gains.mean(0) / variance
    return shares, standard_error(gains - shares * totals) / variance
