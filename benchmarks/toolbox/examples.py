"""Standard examples whose answers are known without a tensor solver."""

import math

import numpy as np
import scipy.special
import torch

import torchlr as lr


def position(digits):
    """The number in [0, 1) with these binary digits."""
    return np.asarray(digits) @ 0.5 ** np.arange(1, digits.shape[1] + 1)


def neighbour_sum(order, size, seed):
    """A train of Σ W_k[i_k, i_k+1] with normal W, and its least entry by dynamic programming."""
    tables = np.random.default_rng(seed).standard_normal((order - 1, size, size))
    costs, cores = np.zeros(size), []
    for table in tables:
        costs = (costs[:, None] + table).min(0)
    for table in [np.zeros((size, size)), *tables]:
        # The channels carry 1, the indicator of the last index, and the sum so far.
        core = np.zeros((size + 2, size, size + 2))
        core[0, :, : size + 1] = np.column_stack([np.ones(size), np.eye(size)])
        core[1:, :, -1] = np.vstack([table, np.ones(size)])
        cores.append(core)
    return lr.TT([cores[0][:1], *cores[1:-1], cores[-1][..., -1:]]), costs.min()


def ising_integral(m):
    """The integrand of C_m on the unit cube of m − 1 dimensions, and C_m = 2ᵐ / m! ∫ t K₀(t)ᵐ dt.

    See Bailey, Borwein and Crandall, "Integrals of the Ising class".
    """

    def integrand(points):
        sums = [1 + np.cumprod(side, 1).sum(1) for side in (points, points[:, ::-1])]
        return 2 / (sums[0] * sums[1])

    logs, step = np.linspace(-4 * m - 40, 5, 20_000, retstep=True)
    terms = 2 * logs + m * np.log(2 * scipy.special.k0(np.exp(logs))) - math.lgamma(m + 1)
    return integrand, step * np.exp(terms).sum()


def second_difference(digits):
    """The cores of tridiag(−1, 2, −1) on 2^digits points."""
    A = lr.laplacian((2**digits,), format="qtt", spacing=1)
    return [core.numpy() for core in A.cores]


def parabola(digits):
    """The solution of −u″ = 1 with zero ends, at the points (i + 1) / (2^digits + 1), as a QTT.

    Central differences are exact for it.
    """
    x = ramp(digits)
    return (x * (1 - x) / 2).round(rtol=1e-15)


def ramp(digits):
    step = 1 / (2**digits + 1)
    cores = [np.zeros((2, 2, 2)) for _ in range(digits)]
    for k, core in enumerate(cores):
        core[0, :, 0] = core[1, :, 1] = 1
        core[0, 1, 1] = step * 2 ** (digits - 1 - k)
    cores[0] = np.tensordot([[1, step]], cores[0], 1)
    return lr.TT([*cores[:-1], cores[-1][..., 1:]]).convert("qtt").reshape((2**digits,), rtol=1e-15)


def torsion(points):
    """The solution of −Δu = 1 in the unit square with zero boundary values, by a sine series."""
    x, y = np.asarray(points).T[:, :, None]
    k = np.pi * np.arange(1, 4001, 2)
    ratio = (np.exp(-k * y) + np.exp(-k * (1 - y))) / (1 + np.exp(-k))
    return (x * (1 - x) / 2)[:, 0] - (4 / k**3 * np.sin(k * x) * ratio).sum(1)


def random_indices(shape, count, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).integers(shape, size=(count, len(shape))))
