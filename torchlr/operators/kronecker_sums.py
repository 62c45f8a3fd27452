"""The inverse of a Kronecker sum Σ I ⊗ A_k ⊗ I, as a short sum of Kronecker products."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from torchlr.linalg.exponential_sums import exponential_sum
from torchlr.linalg.factorization import factorize
from torchlr.linalg.factors import Dense, Diagonal, Factor, Inverse
from torchlr.operators.operator import Operator

_RTOL = 1e-2  # Each step of a Krylov method is rounded about as roughly.
_LARGEST_DENSE = 512
_EULER_STEPS = 8  # They stand for the exponential of a larger matrix, to about 1 / 8.
_NOISE = 1e-14  # An eigenvalue below this share of the largest is zero.

Product = tuple[float, dict[int, Factor]]


def is_kronecker_sum(A: Operator) -> bool:
    """Whether it is one, over several modes."""
    plain = A._on_digits is None and not A._tensor_terms and all(len(t) <= 1 for t in A._terms)
    return plain and len({mode for term in A._terms for mode in term}) > 1


def inverse_products(A: Operator) -> list[Product]:
    """Weights and factors of Σ w exp(−t A₀) ⊗ exp(−t A₁) ⊗ ⋯, for the terms of A that act on one
    mode at most. See Grasedyck, "Existence and computation of low Kronecker-rank approximations for
    large linear systems of tensor product structure"."""
    terms = [term for term in A._terms if len(term) <= 1]
    if not any(terms):
        raise ValueError(
            'preconditioner="exponential-sums" needs terms of a KroneckerOperator that act on one '
            'mode each, and A has none: try "mean"'
        )
    shift, distinct, modes = terms.count({}), dict[Hashable, _Mode](), {}
    for k in sorted({mode for term in terms for mode in term}):
        factors = [term[k] for term in terms if k in term]
        if (key := tuple(factor.key for factor in factors)) not in distinct:
            distinct[key] = _Mode(sum(factor.to_scipy() for factor in factors))
        modes[k] = distinct[key]
    lowest = shift + sum(mode.lowest for mode in modes.values())
    highest = shift + sum(mode.highest for mode in modes.values())
    if lowest <= _NOISE * highest:
        raise ValueError(
            'preconditioner="exponential-sums" needs a positive definite Kronecker sum, and that '
            f"of A has a real part down to {lowest:.3g}: check its sign and boundary conditions. "
            "Only the terms of a KroneckerOperator count, so state a shift as one"
        )
    products = []
    for time, weight in zip(*exponential_sum(highest / lowest, _RTOL), strict=True):
        own = {mode: mode.exponential(time / lowest) for mode in distinct.values()}
        size = float(weight) * math.exp(-time) / lowest
        products.append((size, {k: own[mode] for k, mode in modes.items()}))
    return products


class _Mode:
    """The sparse matrix of one mode.

    Attributes:
        lowest, highest: the least eigenvalue of its Hermitian part, and a bound of its norm.
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._identity = matrix, scipy.sparse.eye_array(matrix.shape[0])
        self._diagonal = matrix.count_nonzero() == np.count_nonzero(matrix.diagonal())
        self.highest = float(max(abs(matrix).sum(0).max(), abs(matrix).sum(1).max()))
        hermitian = (matrix + matrix.conj().T) / 2
        if self._diagonal:
            self.lowest = float(matrix.diagonal().real.min())
        elif matrix.shape[0] <= _LARGEST_DENSE:
            self.lowest = float(np.linalg.eigvalsh(hermitian.toarray())[0])
        else:
            self.lowest = _least_eigenvalue(hermitian, _NOISE * self.highest)

    def exponential(self, time: float) -> Factor:
        """exp(−time (matrix − lowest)), whose norm is at most 1."""
        exponent = time * (self._matrix - self.lowest * self._identity)
        if self._diagonal:
            return Diagonal(torch.from_numpy(np.exp(-exponent.diagonal())))
        if exponent.shape[0] <= _LARGEST_DENSE:
            return Dense(torch.from_numpy(scipy.linalg.expm(-exponent.toarray())))
        step = self._identity + exponent / _EULER_STEPS
        return _EulerSteps(Inverse(factorize("an implicit Euler step", step.tocsr())))


def _least_eigenvalue(hermitian: Any, margin: float) -> float:
    """By Lanczos's method on the inverse, with a shift just below Gershgorin's bound."""
    diagonal = hermitian.diagonal().real
    bound = float((diagonal + abs(diagonal) - abs(hermitian).sum(1)).min()) - margin
    start = np.random.default_rng(0).random(len(diagonal))
    options = {"sigma": bound, "v0": start, "tol": 1e-8, "return_eigenvectors": False}
    return float(scipy.sparse.linalg.eigsh(hermitian.tocsc(), 1, **options)[0])


class _EulerSteps(Factor):
    def __init__(self, step: Factor) -> None:
        self._step, self.shape = step, step.shape

    def __matmul__(self, matrix: Tensor) -> Tensor:
        for _ in range(_EULER_STEPS):
            matrix = self._step @ matrix
        return matrix

    @property
    def T(self) -> Factor:
        return _EulerSteps(self._step.T)

    @property
    def is_complex(self) -> bool:
        return self._step.is_complex
