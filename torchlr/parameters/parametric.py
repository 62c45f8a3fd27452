"""A matrix or a vector that depends on the parameters, exactly."""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.errors import ModelError
from torchlr.linalg.arrays import (
    Array,
    as_finite,
    as_list,
    as_numbers,
    as_vector,
    check_real,
    double,
    to_numpy,
)
from torchlr.linalg.factors import as_matrix
from torchlr.parameters.families import Affine, Assembled, Family, column
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters, as_parameters
from torchlr.watching import heartbeat

_TURNED_COMPLEX = (
    "returned complex numbers, and real ones at the medians: if they are meant, return a complex "
    "dtype at every point"
)

Coefficient = int | Callable[[Tensor], Any] | None
"""The number of a parameter, a function of all, or None for 1."""


class Parametric:
    """A matrix or a vector that depends on the parameters, exactly and under their law.

    No grid is given with it. Matrices may be dense or of any sparse class, and may keep their
    boundary values as rows of the identity or under a penalty. As an operator, a vector stands for
    a diagonal matrix. For `solve`, the matrices and the functions' values may be complex. `-K` is
    the negative, as `evolve` takes a stiffness matrix.

    Args:
        parameters: their distributions, as `surrogate` takes them.
        constant: the part that does not depend on them, or None. Or a function that assembles the
            whole: it maps one point, a numpy vector, to a matrix or a vector. Solvers approximate
            such a function from a few calls, and use the function itself in every check.
        terms: a list with a matrix for each parameter, which that parameter multiplies; it may be
            None, and the list may be a dict by name. Or any number of pairs `(matrix, function)`,
            where the function maps N × d points, a torch array, to the N factors of that matrix.

    Attributes:
        parameters: the checked distributions.
        shape: that of its value.

    Raises:
        ValueError: if the shapes differ, or a matrix holds NaN or infinity.
        ModelError: if a function fails. The error names the point.

    >>> K = lr.Parametric([scipy.stats.norm()], [[1.0]], [([[2.0]], lambda p: p[:, 0].exp())])
    >>> K([0.0]).toarray().tolist()
    [[3.0]]
    """

    _is_complex = False
    _factor_dtype: torch.dtype | None = None  # That of the functions' values at the medians.

    def __init__(self, parameters: Any, constant: Any, terms: Any = None) -> None:
        if isinstance(parameters, ParameterGrid):
            raise TypeError("parameters must be distributions, not a grid: give grid.distributions")
        self.parameters = as_parameters("parameters", parameters)
        self._assemble = constant if callable(constant) else None
        self._terms: list[tuple[Any, Coefficient]] = []
        if self._assemble is not None:
            if terms is not None:
                raise TypeError("terms cannot be given with a function that assembles the whole")
            self.shape: tuple[int, ...] = ()
            self._first = self._assembled(to_numpy(self._centre))
            self.shape, self._is_complex = _shape(self._first), np.iscomplexobj(self._first)
            return
        named: list[tuple[str, Any, Coefficient]]
        named = [] if constant is None else [("constant", constant, None)]
        named += _named_terms(self.parameters, [] if terms is None else terms)
        if not named:
            raise ValueError("constant and all terms are None, so there is no matrix")
        for name, value, coefficient in named:
            self._terms.append((matrix := _checked(name, value), coefficient))
            if matrix.shape != (first := self._terms[0][0]).shape:
                raise ValueError(
                    f"{name} has shape {_shape(matrix)}, but {named[0][0]} {_shape(first)}"
                )
        self._names, self.shape = [name for name, *_ in named], _shape(self._terms[0][0])
        self._factor_dtype = dtype = self._coefficients(self._centre.expand(2, -1)).dtype
        self._is_complex = dtype.is_complex or any(np.iscomplexobj(m) for m, _ in self._terms)

    def __call__(self, point: Any) -> Any:
        """The value at one point: a scipy CSR array, or a numpy vector."""
        given = as_vector("point", point, len(self.parameters)).detach().to("cpu", torch.float64)
        found = self._family.matrix(given)
        return found.toarray()[:, 0] if len(self.shape) == 1 and self.shape[0] > 1 else found

    def __neg__(self) -> "Parametric":
        negative = copy.copy(self)
        vars(negative).pop("_family", None)
        negative._terms = [(-matrix, coefficient) for matrix, coefficient in self._terms]
        if self._assemble is not None:
            negative._assemble, negative._first = partial(_negated, self._assemble), -self._first
        return negative

    def __repr__(self) -> str:
        kind = "assembled" if self._assemble else f"{len(self._terms)} terms"
        return f"Parametric(shape={self.shape}, {len(self.parameters)} parameters, {kind})"

    @cached_property
    def _centre(self) -> Tensor:
        return self._law._centre

    @cached_property
    def _law(self) -> ParameterGrid:
        return ParameterGrid(self.parameters, nodes=1)

    @cached_property
    def _family(self) -> Family:
        if self._assemble is not None:
            return Assembled(self._first.shape, self._assembled_once)
        return Affine.of([matrix for matrix, _ in self._terms], self._coefficients)

    def _fingerprint(self) -> Array:
        """Numbers that differ if it does: at one point, products with a fixed vector."""
        matrix = self._family.matrix(torch.from_numpy(_probes(self)[0]))
        return np.asarray(matrix @ (2 + np.sin(np.arange(matrix.shape[1]) ** 1.5)))

    def _as_vectors(self, name: str, size: int) -> Family:
        if self._family.shape != (size, 1):
            raise ValueError(
                f"{name} has shape {self.shape}, but a vector of size {size} is needed"
            )
        return self._family

    def _as_matrices(self, name: str) -> Family:
        rows, columns = self._family.shape
        if rows == columns:
            return self._family
        if columns > 1:
            raise ValueError(f"{name} must be square, got shape {self.shape}")
        if self._assemble is not None:
            return Assembled((rows, rows), lambda point: _diagonal(self._assembled_once(point)))
        return Affine.of([_diagonal(matrix) for matrix, _ in self._terms], self._coefficients)

    def _coefficients(self, points: Tensor) -> Tensor:
        return torch.stack([self._coefficient(t, points) for t in range(len(self._terms))], dim=1)

    def _coefficient(self, term: int, points: Tensor) -> Tensor:
        coefficient = self._terms[term][1]
        if not callable(coefficient):
            return torch.ones_like(points[:, 0]) if coefficient is None else points[:, coefficient]
        name = f"the function of {self._names[term]}"
        try:
            found = as_numbers(name, coefficient(points.clone()), allow_complex=True).detach()
        except Exception as error:
            if len(points) > 1:  # Find a point at which it does.
                for half in points.tensor_split(2):
                    self._coefficient(term, half)
            hint = ". It gets an N × d torch array"
            raise self._error(points[0], f"{name} raised {error!r}{hint}") from error
        if found.shape not in ((), (len(points),), (len(points), 1)):
            raise ValueError(
                f"{name} returned shape {tuple(found.shape)} for {len(points)} points: it gets "
                "N × d points, and each needs one number"
            )
        if found.is_complex() and self._factor_dtype == torch.float64:
            row = int(found.imag.abs().argmax())
            raise self._error(points[row], f"{name} {_TURNED_COMPLEX}")
        found = found.to(points.device, self._factor_dtype or double(found.dtype))
        found = found.reshape(-1).expand(len(points))
        if not (finite := found.isfinite()).all():
            row = int(finite.int().argmin())
            raise self._error(points[row], f"{name} returned {found[row].item()}")
        return found

    def _assembled_once(self, point: Array) -> Any:
        return self._first if (point == to_numpy(self._centre)).all() else self._assembled(point)

    def _assembled(self, point: Array) -> Any:
        assert self._assemble is not None
        heartbeat()
        try:
            value = self._assemble(point.copy())
        except Exception as error:
            raise self._error(point, f"the assembly function raised {error!r}") from error
        try:
            found = _checked("the assembly function's result", value)
        except (TypeError, ValueError) as error:
            raise self._error(point, str(error)) from None
        if self.shape and found.shape != self._first.shape:
            change = f"returned shape {_shape(found)}, and at first {self.shape}"
            raise self._error(point, f"the assembly function {change}")
        if self.shape and np.iscomplexobj(found) and not self._is_complex:
            raise self._error(point, f"the assembly function {_TURNED_COMPLEX}")
        return found.astype(self._first.dtype, copy=False) if self.shape else found

    def _error(self, point: Tensor | Array, text: str) -> ModelError:
        error = ModelError(f"at the point {self.parameters._place(point)}, {text}")
        error.point = torch.as_tensor(point, device="cpu").clone()
        return error


def _negated(assemble: Callable[[Array], Any], point: Array) -> Any:
    value = assemble(point)
    return -np.asarray(value) if isinstance(value, list | tuple) else -value


def common_parameters(
    given: Mapping[str, Any], *, allow_complex: bool = False
) -> Parameters | None:
    """The parameters of those values that are `Parametric`, which must agree. None if none is."""
    found = {name: x.parameters for name, x in given.items() if isinstance(x, Parametric)}
    if not found:
        return None
    for name in found:
        check_real(name, given[name]._is_complex and not allow_complex)
    (first, parameters), *others = found.items()
    for name, other in others:
        if len(other) != len(parameters):
            raise ValueError(
                f"{name} has {len(other)} parameters, and {first} has {len(parameters)}: give all "
                "parameters to each, with None among its terms for those that it does not depend on"
            )
        renamed = other.names and parameters.names and other.names != parameters.names
        if renamed or not np.allclose(_probes(given[name]), _probes(given[first]), 1e-6, 0):
            raise ValueError(f"{name} and {first} must have the same parameters, in one order")
    return parameters


def _probes(x: Parametric) -> Array:
    """Points that differ if the laws do."""
    levels = np.arange(1, 1 + 4 * len(x.parameters)) * (math.sqrt(5) - 1) / 2 % 1
    return x._law._quantiles(levels.reshape(4, -1))


def _named_terms(parameters: Parameters, terms: Any) -> list[tuple[str, Any, Coefficient]]:
    if isinstance(terms, Mapping):
        return [
            (f"terms[{key!r}]", matrix, parameters._number("terms", key))
            for key, matrix in terms.items()
            if matrix is not None
        ]
    listed = as_list("terms", terms, "matrices, or of pairs") if len(terms) else []
    pairs = [isinstance(t, list | tuple) and len(t) == 2 and callable(t[1]) for t in listed]
    if not all(pairs) and len(listed) != len(parameters):
        raise ValueError(
            f"terms has {len(listed)} matrices for {len(parameters)} parameters: give one for "
            "each, or pairs (matrix, function)"
        )
    return [
        (f"terms[{k}]", term[0], term[1]) if pair else (f"terms[{k}]", term, k)
        for k, (term, pair) in enumerate(zip(listed, pairs, strict=True))
        if term is not None
    ]


def _checked(name: str, value: Any) -> Any:
    """A canonical CSR array of its own. A vector, a row or a number becomes a column."""
    if scipy.sparse.issparse(value) and value.ndim == 2 and value.dtype.kind in "fiubc":
        dtype = complex if value.dtype.kind == "c" else float
        found = scipy.sparse.csr_array(value, dtype=dtype, copy=True)
        found.sum_duplicates()
        if not np.isfinite(found.data).all():
            as_matrix(name, found)  # Its error names the entry.
    elif isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"{name} requires gradients, which need an operator on a ParameterGrid")
    elif scipy.sparse.issparse(value) and value.ndim == 1:
        found = column(as_finite(name, value.toarray()))
    elif scipy.sparse.issparse(value) or getattr(value, "layout", torch.strided) != torch.strided:
        found = as_matrix(name, value, allow_complex=True).to_scipy()
    elif (array := as_finite(name, value)).ndim < 2 and array.numel():
        found = column(to_numpy(array))
    else:
        found = as_matrix(name, array, allow_complex=True).to_scipy()
    return found.T.tocsr() if found.shape[0] == 1 else found


def _shape(matrix: Any) -> tuple[int, ...]:
    return tuple(matrix.shape if matrix.shape[1] > 1 else matrix.shape[:1])


def _diagonal(vector: Any) -> Any:
    return scipy.sparse.diags_array(vector.toarray()[:, 0], format="csr")
