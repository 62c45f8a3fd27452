"""The Galerkin matrices of a log-normal field, in Hermite polynomials."""

import numpy as np
import scipy.special
import torch

from torchlr.linalg.arrays import Array, Indices, check_allocation
from torchlr.linalg.streams import Stream


def lognormal_terms(
    centre: Array, slopes: Array, degrees: Indices, rtol: float
) -> tuple[Array, list[Array]]:
    """Vectors a_t over the points and matrices G_t, such that Σ_t a_t(x) G_t is E[a(x) ψ_i ψ_j] to
    `rtol`, for the field a(x) = exp(`centre`(x) + `slopes`(x) · ξ) of standard normal ξ.

    With m = `slopes`(x), that matrix is E[a(x)] T Tᵀ, where T shifts the polynomials by m. The a_t
    are the means times the leading principal components of T Tᵀ over the points.
    """
    size = len(degrees)
    means, shifts = np.exp(centre + np.square(slopes).sum(1) / 2), _Shifts(degrees)
    # Random projections stand for the matrices, of which there would be too many entries.
    random, probes = Stream("log-normal field").generator(), 4
    while True:
        check_allocation(
            "the field", (len(slopes), probes, size), torch.float64, "lower the degree"
        )
        vectors = random.normal(size=(size, probes))
        rows = np.array([(T @ (T.T @ vectors)).ravel() for T in map(shifts, slopes)])
        left, values, _ = np.linalg.svd(rows, full_matrices=False)
        errors = np.sqrt(np.square(left * values)[:, ::-1].cumsum(1).max(0)[::-1])
        rank = max(1, int((errors > rtol * np.linalg.norm(vectors)).sum()))
        if rank <= rows.shape[1] / 2 or probes >= size:
            break
        probes *= 2
    check_allocation("the operator", (rank, size, size), torch.float64, "loosen rtol")
    couplings = np.zeros((rank, size * size))
    for start in range(0, len(slopes), 64):
        matrices = np.array([(T @ T.T).ravel() for T in map(shifts, slopes[start : start + 64])])
        couplings += left[start : start + 64, :rank].T @ matrices
    return (left[:, :rank] * means[:, None]).T, list(couplings.reshape(rank, size, size))


class _Shifts:
    """T for a vector m, such that ψ_i(ξ + m) = Σ_j T_ij ψ_j(ξ)."""

    def __init__(self, degrees: Indices) -> None:
        self._size = len(degrees)
        pairs = [
            (i, j) for i, own in enumerate(degrees) for j in np.flatnonzero((degrees <= own).all(1))
        ]
        self._places = tuple(np.array(pairs).T)
        upper, lower = (degrees[numbers] for numbers in self._places)
        self._powers = upper - lower
        squares = scipy.special.comb(upper, lower) / scipy.special.factorial(self._powers)
        self._factors = np.sqrt(squares).prod(1)

    def __call__(self, slope: Array) -> Array:
        table = slope[:, None] ** np.arange(self._powers.max() + 1)
        found = np.zeros((self._size, self._size))
        found[self._places] = self._factors * table[np.arange(len(slope)), self._powers].prod(1)
        return found
