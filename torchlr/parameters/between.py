"""An operator or a tensor on a grid, as a family that has values between the nodes too."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.factors import Nodes
from torchlr.linalg.truncation import Truncation
from torchlr.operators.batches import Sparsity
from torchlr.operators.fibres import FibreSystems, fibre_systems, interpolated
from torchlr.operators.operator import Operator
from torchlr.operators.tensor_terms import TensorTerm
from torchlr.parameters.families import Affine, Assembled, Family, column
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.quadrature import Rule
from torchlr.tensors.interface import LowRankTensor

_VANISHING = 1e-9  # Polynomial coefficients below this share of all are rounding errors.


class Interpolation:
    """How values at the nodes extend between them, and whether that is `exact`.

    It is exact for a function that is affine in its parameter, or a polynomial of low degree. The
    values show that if two degrees are left to spare: with one, symmetry could hide the rest.

    Args:
        values: for each parameter, the functions of it that need to show that, as rows.
    """

    def __init__(self, grid: ParameterGrid, values: Sequence[Sequence[Array]]) -> None:
        self._grid, pairs = grid, list(zip(grid._rules, values, strict=True))
        self._affine = [_is_affine(rule, rows) for rule, rows in pairs]
        self.exact = all(
            affine or _is_polynomial(rule, rows)
            for affine, (rule, rows) in zip(self._affine, pairs, strict=True)
        )

    def __call__(self, points: Tensor) -> tuple[list[Array], Array]:
        """For each mode the N × n weights of its nodes, and then the latent variables."""
        latent = self._grid._latent(to_numpy(points))
        triples = zip(self._grid._rules, self._affine, latent.T, strict=True)
        bases = [_linear(rule, x) if affine else rule.at_values(x) for rule, affine, x in triples]
        return bases, latent


def of_tensor(x: LowRankTensor, grid: ParameterGrid) -> Affine:
    """The vectors along mode 0."""
    first, *cores = x.detach().to("cpu", torch.float64)._to_cores(Truncation())
    between = Interpolation(grid, [[_functions(core)] for core in cores])
    found = Affine.of(list(map(column, first[0].T)), partial(_of_cores, cores, between))
    found.exact = between.exact
    return found


def of_operator(operator: Operator, grid: ParameterGrid) -> Family:
    """The matrices on mode 0. A random field that is no polynomial counts with its exact values."""
    parts = [_with_exact_field(term, grid) for term in operator._tensor_terms]
    values: list[list[Array]] = [[] for _ in grid.shape]
    for term in operator._terms:
        for mode, factor in term.items():
            if mode and not isinstance(factor, Nodes):
                values[mode - 1].append(to_numpy(factor.diagonal)[None])
    for part in (part for part in parts if part.exact is None):
        for own, core in zip(values, part.cores[1:], strict=True):
            own.append(_functions(core))
    if parts != operator._tensor_terms:
        operator = Operator(operator.shape, operator._terms, parts)
    systems, between = fibre_systems(operator), Interpolation(grid, values)
    rows = np.repeat(np.arange(systems.size), np.diff(systems._pointers))
    sparsity = Sparsity((systems.size,) * 2, rows, systems._columns.astype(np.int64))
    found: Family = Affine(sparsity, systems._values, partial(_of_systems, systems, between))
    if systems.has_exact_field:  # Each of its entries would be a term.
        found = Assembled(found.shape, partial(_one_matrix, found))
    found.exact = between.exact
    return found


def _with_exact_field(term: TensorTerm, grid: ParameterGrid) -> TensorTerm:
    if term.field is None or term.exact is not None:
        return term
    if Interpolation(grid, [[_functions(core)] for core in term.cores[1:]]).exact:
        return term
    return TensorTerm(term.entries, term.patterns, replace(term.field, weighted=True))


def _functions(core: Tensor) -> Array:
    return to_numpy(core.transpose(1, 2).flatten(0, 1))


def _is_affine(rule: Rule, values: Sequence[Array]) -> bool:
    if len(rule.weights) < (4 if values else 2):
        return False
    line = _linear(rule, rule.nodes)
    return all(_vanishes(rows - rows @ line.T, rows) for rows in values)


def _is_polynomial(rule: Rule, values: Sequence[Array]) -> bool:
    if rule.complete:
        return True
    series = [rows @ rule.projection.T for rows in values]
    return len(rule.weights) >= 4 and all(_vanishes(rows[:, -2:], rows) for rows in series)


def _vanishes(part: Array, whole: Array) -> bool:
    return bool(np.abs(part).max() <= _VANISHING * np.abs(whole).max())


def _linear(rule: Rule, values: Array) -> Array:
    """The weights that interpolate linearly from the two middle nodes."""
    above = len(rule.nodes) // 2
    shares = (values - rule.nodes[above - 1]) / (rule.nodes[above] - rule.nodes[above - 1])
    found = np.zeros((len(values), len(rule.nodes)))
    found[:, above - 1], found[:, above] = 1 - shares, shares
    return found


def _of_cores(cores: Sequence[Tensor], between: Interpolation, points: Tensor) -> Tensor:
    return torch.from_numpy(interpolated(cores, between(points)[0]))


def _of_systems(systems: FibreSystems, between: Interpolation, points: Tensor) -> Tensor:
    return torch.from_numpy(systems._between_nodes(*between(points)))


def _one_matrix(family: Family, point: Array) -> Any:
    return family.matrix(torch.from_numpy(point))
