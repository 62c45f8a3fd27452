"""Orthonormal polynomials of one variable, by their three-term recurrence."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from torchlr.linalg.arrays import Array


class Recurrence(NamedTuple):
    """x φ_p = b_{p−1} φ_{p−1} + a_p φ_p + b_p φ_{p+1}, with n `means` a and n − 1 `couplings` b."""

    means: Array
    couplings: Array

    @classmethod
    def of(cls, points: Array, weights: Array, count: int) -> "Recurrence":
        """The first `count` polynomials of a discrete law, by the method of Lanczos."""
        centre = weights @ points / weights.sum()
        basis, means, couplings = np.zeros((count, len(points))), np.zeros(count), np.zeros(count)
        vector = np.sqrt(weights)
        for p in range(count):
            couplings[p] = np.linalg.norm(vector)
            basis[p] = vector / (couplings[p] or 1.0)
            vector = (points - centre) * basis[p]
            means[p] = vector @ basis[p]
            for _ in range(2):
                vector -= basis[: p + 1] @ vector @ basis[: p + 1]
        return cls(centre + means, couplings[1:])

    def at(self, x: Array) -> Array:
        """Evaluate the polynomials, with a row for each x and a column for each degree."""
        found = np.ones((len(self.means), len(x)))
        for p, coupling in enumerate(self.couplings):
            below = self.couplings[p - 1] * found[p - 1] if p else 0
            found[p + 1] = ((x - self.means[p]) * found[p] - below) / coupling
        return found.T

    def gauss(self) -> tuple[Array, Array]:
        """The nodes and weights of the law's Gauss rule. Christoffel's formula gives even the
        smallest weights all their digits, which the eigenvectors would not."""
        nodes = scipy.linalg.eigvalsh_tridiagonal(self.means, self.couplings)
        with np.errstate(over="ignore", invalid="ignore"):
            weights = np.nan_to_num(1 / np.square(self.at(nodes)).sum(1))
        return nodes, weights / weights.sum()
