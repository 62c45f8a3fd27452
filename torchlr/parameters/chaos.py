"""Polynomial chaos of total degree, for the stochastic Galerkin method."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import as_real, check_allocation
from torchlr.linalg.truncation import compress_rows
from torchlr.operators.operator import KroneckerOperator
from torchlr.parameters.affine import checked_matrices
from torchlr.parameters.laws import check_laws
from torchlr.parameters.quadrature import check_points, make_rules
from torchlr.parameters.statistics import as_cores
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor, check_tensor

_MOST_POLYNOMIALS = 10**6


class PolynomialChaos:
    """The products of orthonormal polynomials in independent parameters, up to a total `degree`.

    A uniform distribution gives Legendre polynomials and a normal one Hermite's; any other with
    light tails works too. A tensor in this basis has its physical modes first, and last one mode of
    coefficients, of which the first is the mean.

    Attributes:
        size: the number of polynomials.
        indices: `size` × d: the degree of each polynomial in each parameter.

    >>> chaos = lr.PolynomialChaos([scipy.stats.uniform(-1, 2)], degree=8)
    >>> A = chaos.operator([[2.0]], [[[1.0]]])
    >>> y = lr.solve(A, chaos.constant([1.0]), solver="pcg").x
    >>> round(float(chaos.mean(y)), 8)  # Of 1 / (2 + ξ), which is ln(3) / 2.
    0.54930614
    """

    def __init__(self, distributions: Sequence[Any], *, degree: int = 3) -> None:
        listed = check_laws("distributions", distributions)
        self.degree = checks.integer("degree", degree, minimum=0)
        count = len(listed)
        self.size = math.comb(count + degree, degree)
        if self.size > _MOST_POLYNOMIALS or self.size * count > 100 * _MOST_POLYNOMIALS:
            raise MemoryError(
                f"degree={degree} in {count} parameters gives {self.size:,} polynomials, too many "
                "to hold: lower the degree, or use a ParameterGrid, which has no such limit"
            )
        self._rules = make_rules(listed, [degree + 2] * count)
        for k, rule in enumerate(self._rules):
            if rule.variable.kind != "value":
                raise ValueError(
                    f"distributions[{k}] has too heavy a tail for its polynomials to converge: it "
                    "must be uniform, normal, beta or gamma, or another with light tails"
                )
        # A polynomial is named by its parameters, each as often as its degree.
        names: list[tuple[int, ...]] = []
        for n in range(degree + 1):
            names += itertools.combinations_with_replacement(range(count), n)
        self._numbers = {name: j for j, name in enumerate(names)}
        self._degrees = np.array([np.bincount(list(name), minlength=count) for name in names])

    @property
    def indices(self) -> Tensor:
        """The degree in each parameter of each polynomial: `size` × d."""
        return torch.tensor(self._degrees)

    def matrix(self, parameter: int) -> Any:
        """The sparse Galerkin matrix E[ξ ψ_i ψ_j] of one parameter ξ."""
        k = checks.mode("parameter", parameter, len(self._rules))
        means, couplings = self._rules[k].recurrence
        means = np.where(np.abs(means) > 1e-13 * couplings[0], means, 0)  # It keeps them sparse.
        degrees = self._degrees[:, k]
        lower = [name for name in self._numbers if len(name) < self.degree]
        raised = [self._numbers[tuple(sorted((*name, k)))] for name in lower]
        places = (np.arange(len(lower)), np.array(raised, int))
        upper = scipy.sparse.csr_array((couplings[degrees[: len(lower)]], places), (self.size,) * 2)
        return scipy.sparse.csr_array(upper + upper.T + scipy.sparse.diags_array(means[degrees]))

    def operator(self, constant: Any, factors: Sequence[Any]) -> KroneckerOperator:
        """The Galerkin operator of the matrix `constant` + Σ_k ξ_k `factors[k]`."""
        first, matrices = checked_matrices(constant, factors, len(self._rules))
        terms: list[dict[int, Any]] = [] if first is None else [{0: first}]
        terms += [{0: matrix, 1: self.matrix(k)} for k, matrix in enumerate(matrices)]
        return KroneckerOperator(terms, (matrices[0].shape[0], self.size))

    def constant(self, vector: Any, *, format: str = "tt") -> LowRankTensor:
        """The tensor of a spatial vector that does not depend on the parameters."""
        column = as_real("vector", vector).reshape(-1, 1).clone()
        unit = torch.eye(self.size, 1, dtype=column.dtype, device=column.device)
        found: LowRankTensor = FORMATS.get(format)._from_factors([column, unit])
        return found

    def mean(self, y: LowRankTensor) -> Tensor:
        """E[y], as a dense array over the physical modes."""
        mean = self._checked(y)[..., 0]
        return mean if isinstance(mean, Tensor) else mean.to_dense()

    def variance(self, y: LowRankTensor) -> Tensor:
        """E[(y − E[y])²], as a dense array over the physical modes."""
        basis, last = as_cores(self._checked(y), y.ndim - 1)
        root = compress_rows(last[:, 1:, 0].T)
        return (basis[0] @ root.T).square().sum(1).reshape(y.shape[:-1])

    def evaluate(self, y: LowRankTensor, points: Any) -> Tensor:
        """The expansion at N × d values of the parameters: N × the physical shape."""
        basis, last = as_cores(self._checked(y), y.ndim - 1)
        values = check_points(points, self._rules)
        sizes = (len(values), max(self.size, basis.shape[1]))
        check_allocation("the values", sizes, y.dtype, "take fewer points")
        products = np.ones((len(values), self.size))
        for k, x in enumerate(values.T):
            products *= self._rules[k].polynomials(x)[:, self._degrees[:, k]]
        result = torch.from_numpy(products).to(last) @ last[:, :, 0].T @ basis[0].T
        return result.reshape(len(values), *y.shape[:-1])

    def __repr__(self) -> str:
        count = len(self._rules)
        return f"PolynomialChaos({count} parameters, degree {self.degree}, size {self.size})"

    def _checked(self, y: LowRankTensor) -> LowRankTensor:
        if check_tensor("y", y).shape[-1] != self.size:
            raise ValueError(
                f"y has shape {y.shape}, which does not end in the chaos's size {self.size}"
            )
        return y
