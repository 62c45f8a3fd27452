"""Polynomial chaos of total degree, for the stochastic Galerkin method."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import Array, abs_square, as_finite, check_allocation, to_numpy
from torchlr.linalg.truncation import compress_rows
from torchlr.operators.operator import KroneckerOperator
from torchlr.operators.tensor_valued import linear_images
from torchlr.parameters.affine import checked_matrices
from torchlr.parameters.frozen import family_name
from torchlr.parameters.hermite import lognormal_terms
from torchlr.parameters.joint import as_parameters
from torchlr.parameters.quadrature import Rule, make_rules
from torchlr.parameters.random_fields import KarhunenLoeve
from torchlr.parameters.statistics import as_cores
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor, check_tensor

_MOST_POLYNOMIALS = 10**6


class PolynomialChaos:
    """The products of orthonormal polynomials in the parameters, as a basis for stochastic
    Galerkin.

    A tensor in this basis has its physical modes first, and last one mode of coefficients, of which
    the first is the mean.

    Args:
        distributions: a list or a dict of laws. A uniform one gives Legendre polynomials and a
            normal one Hermite's. Any other with light tails works too, as do discrete ones,
            constants, and correlated normal ones.
        degree: the largest total degree.

    Attributes:
        size: the number of polynomials.
        indices: `size` × d: the degree of each polynomial in each parameter.

    Raises:
        MemoryError: for more than a million polynomials.
        ValueError: for a law whose tail is too heavy.

    >>> chaos = lr.PolynomialChaos([scipy.stats.uniform(-1, 2)], degree=8)
    >>> A = chaos.operator([[2.0]], [[[1.0]]])
    >>> y = lr.solve(A, chaos.constant([1.0]), solver="pcg").x
    >>> round(float(chaos.mean(y)), 8)  # Of 1 / (2 + ξ), which is ln(3) / 2.
    0.54930614
    """

    def __init__(self, distributions: Any, *, degree: int = 3) -> None:
        self._parameters = listed = as_parameters("distributions", distributions)
        self._offsets, self._mixing = listed._affine("a polynomial chaos")
        self.degree = checks.integer("degree", degree, minimum=0, maximum=limits.DEGREE)
        count = len(listed)
        self.size = math.comb(count + degree, degree)
        if self.size > _MOST_POLYNOMIALS or self.size * count > 100 * _MOST_POLYNOMIALS:
            raise MemoryError(
                f"degree={degree} in {count} parameters gives {self.size:,} "
                "polynomials, too many to hold: lower the degree, or use a ParameterGrid, which "
                "has no such limit"
            )
        self._rules = [
            Rule.gauss(rule.variable, degree + 2) if rule.variable.discrete else rule
            for rule in make_rules(listed._latent, [degree + 2] * count)
        ]
        for k, rule in enumerate(self._rules):
            if rule.variable.kind != "value":
                raise ValueError(
                    f"distributions[{listed._label(k)}] has too heavy a tail for its polynomials "
                    "to converge: it must be uniform, normal, beta or gamma, or another with light "
                    "tails"
                )
        # A polynomial is named by its parameters, each as often as its degree.
        names: list[tuple[int, ...]] = []
        for n in range(degree + 1):
            names += itertools.combinations_with_replacement(range(count), n)
        # A discrete law has no more polynomials than values.
        few = [(k, len(r.weights)) for k, r in enumerate(self._rules) if len(r.weights) <= degree]
        names = [name for name in names if all(name.count(k) < most for k, most in few)]
        self.size = len(names)
        self._numbers = {name: j for j, name in enumerate(names)}
        self._degrees = np.array([np.bincount(list(name), minlength=count) for name in names])

    @property
    def indices(self) -> Tensor:
        """The degree in each parameter of each polynomial: `size` × d."""
        return torch.tensor(self._degrees, device="cpu")

    def matrix(self, parameter: int | str) -> Any:
        """Build the Galerkin matrix E[ξ ψ_i ψ_j] of one parameter ξ.

        Args:
            parameter: its number or its name.

        Returns:
            A scipy sparse matrix of order `size`.
        """
        k = self._parameters._number("parameter", parameter)
        found = sum(
            self._mixing[k, j] * self._of_latent(j) for j in self._mixing[k].nonzero()[0].tolist()
        )
        return (
            found + self._offsets[k] * scipy.sparse.eye_array(self.size)
            if self._offsets[k]
            else found
        )

    def operator(self, constant: Any, factors: Sequence[Any]) -> KroneckerOperator:
        """Build the Galerkin operator of the matrix `constant` + Σ_k ξ_k `factors[k]`.

        Args:
            constant: an n × n matrix, or None for zero.
            factors: an n × n matrix for each parameter, or None if the matrix does not depend on
                it.

        Returns:
            An operator of shape (n, size).
        """
        first, matrices = checked_matrices(constant, factors, len(self._rules))
        terms: list[dict[int, Any]] = [] if first is None else [{0: first}]
        terms += [{0: matrix, 1: self.matrix(k)} for k, matrix in enumerate(matrices)]
        return KroneckerOperator(terms, (matrices[0].shape[0], self.size))

    def lognormal_operator(
        self,
        assemble: Callable[[Array], Any],
        field: KarhunenLoeve,
        *,
        mean: Any = 0.0,
        rtol: float = 1e-4,
    ) -> KroneckerOperator:
        """Build the Galerkin operator of a log-normal coefficient, exp(`mean` + `field`).

        The coefficient's expansion is taken to twice the degree, which makes the operator exact and
        so positive definite. It is then compressed to a few terms.

        Args:
            assemble: as for a `StiffnessOperator`. It is called once for each term.
            field: a `KarhunenLoeve` with a term for each parameter, all of which must be normal.
            mean: a number, or a vector over the field's points.
            rtol: the error of the compression at each point, relative to the coefficient's mean.

        Returns:
            An operator of shape (n, size).
        """
        if not isinstance(field, KarhunenLoeve):
            raise TypeError(f"field must be a KarhunenLoeve, got {type(field).__name__}")
        if field.terms != len(self._rules):
            raise ValueError(f"field has {field.terms} terms for {len(self._rules)} parameters")
        for k, law in enumerate(self._parameters):
            if family_name(law) != "norm":
                label = self._parameters._label(k)
                raise ValueError(f"a log-normal field needs normal parameters, and {label} is not")
        latent = [rule.distribution for rule in self._rules]
        slopes = to_numpy(field.modes) @ self._mixing
        centre = to_numpy(field._centre(mean)) + to_numpy(field.modes) @ self._offsets
        centre = centre + slopes @ [law.mean() for law in latent]
        slopes = slopes * [law.std() for law in latent]
        vectors, couplings = lognormal_terms(
            centre, slopes, self._degrees, checks.number("rtol", rtol)
        )
        matrices, _ = linear_images(assemble, vectors)
        terms = [{0: K, 1: G} for K, G in zip(matrices, couplings, strict=True)]
        return KroneckerOperator(terms, (matrices[0].shape[0], self.size))

    def constant(self, vector: Any, *, format: str = "tt") -> LowRankTensor:
        """Build the tensor of a spatial vector that does not depend on the parameters.

        Args:
            vector: one of size n, such as a load.
            format: the name of the result's format.

        Returns:
            A tensor of rank 1, with the spatial mode first.
        """
        column = as_finite("vector", vector).reshape(-1, 1).clone()
        FORMATS.get(format)._check_dtype("vector", column.dtype)
        unit = torch.eye(self.size, 1, dtype=column.dtype, device=column.device)
        found: LowRankTensor = FORMATS.get(format)._from_factors([column, unit])
        return found

    def mean(self, y: LowRankTensor) -> Tensor:
        """Compute E[y].

        Args:
            y: a tensor whose last mode holds the coefficients.

        Returns:
            A torch array over its other modes.
        """
        mean = self._checked(y)[..., 0]
        return mean if isinstance(mean, Tensor) else mean.to_dense()

    def variance(self, y: LowRankTensor) -> Tensor:
        """Compute E[|y − E[y]|²].

        Args:
            y: a tensor whose last mode holds the coefficients.

        Returns:
            A torch array over its other modes.
        """
        basis, last = as_cores(self._checked(y), y.ndim - 1)
        root = compress_rows(last[:, 1:, 0].T)
        return abs_square(basis[0] @ root.T).sum(1).reshape(y.shape[:-1])

    def evaluate(self, y: LowRankTensor, points: Any) -> Tensor:
        """Evaluate an expansion.

        Args:
            y: a tensor whose last mode holds the coefficients.
            points: N × d values of the parameters.

        Returns:
            A torch array of N times the shape of the other modes.
        """
        basis, last = as_cores(self._checked(y), y.ndim - 1)
        values = self._parameters._to_latent(to_numpy(self._parameters._points(points)))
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

    def _of_latent(self, k: int) -> Any:
        means, couplings = self._rules[k].recurrence
        # Set rounding errors to zero, which keeps the matrix sparse.
        means = np.where(np.abs(means) > 1e-13 * couplings[:1].sum(), means, 0)
        degrees = self._degrees[:, k]
        raised = np.array(
            [self._numbers.get(tuple(sorted((*name, k))), -1) for name in self._numbers]
        )
        lower = np.flatnonzero(raised >= 0)
        entries = (couplings[degrees[lower]], (lower, raised[lower]))
        upper = scipy.sparse.csr_array(entries, (self.size,) * 2)
        return scipy.sparse.csr_array(upper + upper.T + scipy.sparse.diags_array(means[degrees]))

    def _checked(self, y: LowRankTensor) -> LowRankTensor:
        if check_tensor("y", y, allow_complex=True).shape[-1] != self.size:
            raise ValueError(
                f"y has shape {y.shape}, which does not end in the chaos's size {self.size}"
            )
        return y
