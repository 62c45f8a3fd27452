"""Small linear systems of each kind, with their dense matrices."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import scipy.stats
import torch
from torch import Tensor

import torchlr as lr
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid


class System(NamedTuple):
    operator: Operator
    matrix: Tensor


def kronecker(terms: Sequence[Mapping[int, Tensor]], shape: Sequence[int]) -> System:
    """A factor is a matrix or a diagonal."""

    def dense(term: Mapping[int, Tensor]) -> Tensor:
        factors = [term.get(k, torch.ones(n, dtype=torch.float64)) for k, n in enumerate(shape)]
        matrices = [f.diag() if f.ndim == 1 else f.contiguous() for f in factors]
        return functools.reduce(torch.kron, matrices)

    matrix = functools.reduce(torch.add, map(dense, terms))
    return System(lr.KroneckerOperator(terms, shape), matrix)


def stencil(n: int, lower: complex = -1.0, middle: complex = 3.0, upper: complex = -1.0) -> Tensor:
    ones = torch.ones(n, dtype=torch.float64)
    return lower * ones[1:].diag(-1) + middle * ones.diag() + upper * ones[1:].diag(1)


def stiffnesses(size: int, parts: int) -> list[Tensor]:
    """Of a rod with fixed ends and `size` inner nodes, one for each of its equal parts."""
    identity = torch.eye(size + 1, dtype=torch.float64)
    differences = (identity[:, :-1] - identity[:, 1:]).tensor_split(parts)
    return [(size + 1) * rows.T @ rows for rows in differences]


def rod(size: int, parameters: int) -> tuple[System, ParameterGrid]:
    """Each part conducts with a coefficient that is uniform on [0.5, 1.5]."""
    grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * parameters, nodes=3)
    terms = [{0: K, k + 1: grid.nodes[k]} for k, K in enumerate(stiffnesses(size, parameters))]
    return kronecker(terms, (size, *grid.shape)), grid


def laplacian(
    shape: Sequence[int], lower: complex = -1.0, middle: complex = 3.0, upper: complex = -1.0
) -> System:
    return kronecker([{k: stencil(n, lower, middle, upper)} for k, n in enumerate(shape)], shape)


def _magnetic_rod(size: int, parameters: int) -> System:
    """The rod, plus a term that is Hermitian and positive definite."""
    (A, matrix), _ = rod(size, parameters)
    coupling = kronecker([{0: stencil(size, 1j, 2.0, -1j)}], A.shape)
    return System(A + coupling.operator, matrix + coupling.matrix)


def _saddle(block: System) -> System:
    A, matrix = block
    identity, ones = kronecker([{}], A.shape)
    dense = torch.cat([torch.cat([ones, matrix], dim=1), torch.cat([matrix, 0 * ones], dim=1)])
    return System(lr.BlockOperator([[identity, A], [A, None]]), dense)


SYSTEMS: dict[str, Callable[[], System]] = {
    "parametric": lambda: rod(8, 3)[0],
    "definite": lambda: laplacian((5, 4, 6)),
    "indefinite": lambda: laplacian((5, 4, 3), middle=0.9),
    "nonsymmetric": lambda: laplacian((5, 4, 5), lower=-2.5, middle=3.5),
    "saddle": lambda: _saddle(rod(5, 2)[0]),
}

# The same kinds, where Hermitian takes the place of symmetric.
COMPLEX_SYSTEMS: dict[str, Callable[[], System]] = {
    "parametric": lambda: _magnetic_rod(8, 3),
    "definite": lambda: laplacian((5, 4, 6), -0.6 + 0.8j, 3.0, -0.6 - 0.8j),
    "indefinite": lambda: laplacian((5, 4, 3), -0.6 + 0.8j, 0.9, -0.6 - 0.8j),
    "nonsymmetric": lambda: laplacian((5, 4, 5), -2.5 + 0.5j, 3.5 + 1j),
    "saddle": lambda: _saddle(_magnetic_rod(5, 2)),
}
