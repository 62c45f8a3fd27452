"""A `Parametric` as an operator or a tensor on a grid, and grids that suit its law."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import CrossSolver, choose_solver
from torchlr.drivers.cross_run import approximate
from torchlr.linalg.arrays import Array, double
from torchlr.linalg.boundaries import equilibration
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.models.grid_functions import ModelOnGrid
from torchlr.operators.batches import Sparsity
from torchlr.operators.exact_fibres import ExactFibres
from torchlr.operators.operator import KroneckerOperator, Operator
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.parameters import resolution
from torchlr.parameters.families import Affine, Family
from torchlr.parameters.grid import ParameterGrid, latent_rules
from torchlr.parameters.interpolation import EmpiricalInterpolation
from torchlr.parameters.joint import Parameters
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.variables import Variable
from torchlr.sampling.samples import Samples
from torchlr.tensors.creation import from_cores, from_factors
from torchlr.tensors.interface import LowRankTensor

_FIRST_NODES = 5  # The fewest that show how fast the coefficients decay, in spite of any symmetry.
_MOST_NODES = 65  # With more, the polynomials of an unbounded law overflow between the outer ones.
_WIDE = 10.0  # A positive parameter that varies by this factor is taken to act by its logarithm.
MOST_ASSEMBLIES = 1024  # The most for the stand-in of an assembled matrix.
_PRODUCT_RTOL = 1e-11  # A coefficient is a product of one factor for each parameter, to this error.


def first_grid(parameters: Parameters) -> ParameterGrid:
    return _grid(parameters, [_FIRST_NODES] * len(parameters))


def finer_grid(
    grid: ParameterGrid, parts: Sequence[LowRankTensor], rtol: float, least: int = 0
) -> ParameterGrid | None:
    """A grid on which the decay of these tensors promises `rtol` between the nodes. Each parameter
    gets at least `least` more. None if none can have or needs more."""
    counts, share = np.array(grid.shape) + least, rtol / math.sqrt(len(grid.shape))
    if all(rule.complete for rule in grid._rules):
        return None
    for part in parts:
        ordered, x, order = grid._in_leaf_order(part.detach().to("cpu", double(part.dtype)))
        grams = resolution.grams(resolution.coefficients(ordered._cores(x), ordered._rules))
        for k, gram in zip(order, grams, strict=True):
            decay = resolution.Resolution.of(gram.diagonal() / (np.trace(gram) or 1.0))
            counts[k] = max(counts[k], math.ceil(min(decay.needed(share), 2 * grid.shape[k])))
    found = _grid(grid.distributions, counts.clip(max=_MOST_NODES).tolist())
    return None if found.shape == grid.shape else found


def _grid(parameters: Parameters, counts: Sequence[int]) -> ParameterGrid:
    rules = latent_rules(parameters, counts)
    return ParameterGrid._of_rules(list(map(_in_suitable_variable, rules)), parameters)


def _in_suitable_variable(rule: Rule) -> Rule:
    """A solution has a pole where a positive coefficient would vanish, which polynomials in the
    coefficient itself approach slowly if that is near its range."""
    law = rule.distribution
    if rule.variable.kind != "value" or rule.variable.discrete:
        return rule
    lower, upper = rule.variable.support
    if lower < 0 or upper <= _WIDE * lower or (lower == 0 and math.isfinite(upper)):
        return rule
    return Rule.gauss(Variable(law, "log" if math.isfinite(upper) else "normal"), len(rule.weights))


class _Separated(NamedTuple):
    """Some `products` of a sparse matrix and a factor for each parameter, and the `rest` of the
    entries as a train, which stands for the family `exact`."""

    products: list[tuple[Any, list[Tensor]]]
    sparsity: Sparsity
    rest: LowRankTensor | None = None
    exact: Family | None = None


class Gridding:
    """Puts families on grids. An assembled one is interpolated, once for all grids.

    Args:
        operator: its diagonal gives the scales in which errors are measured.
    """

    def __init__(self, operator: Family, law: ParameterGrid, seed: int) -> None:
        self._law, self._seed = law, seed
        self._scales = equilibration(operator.matrix(law._centre))
        self._interpolations: dict[int, tuple[Family, EmpiricalInterpolation]] = {}

    def operator(self, family: Family, grid: ParameterGrid, rtol: float) -> Operator:
        """Where it is only approximate, single solves use the true matrices."""
        products, sparsity, rest, exact = self._separated(family, grid, rtol, self._scales)
        shape = (family.shape[0], *grid.shape)
        terms = [dict(enumerate([matrix, *factors])) for matrix, factors in products]
        found: Operator = KroneckerOperator(terms, shape) if terms else Operator(shape, [], [])
        if rest is None or exact is None:
            return found
        places = torch.from_numpy(np.stack([sparsity.rows, sparsity.columns]))
        patterns = [Pattern(shape[0], places), *map(Pattern.of_diagonal, grid.shape)]
        nodes = [rule.nodes for rule in grid._rules]
        field = ExactFibres(partial(_entries_at, exact, sparsity, grid), nodes, rtol)
        return found + Operator(shape, [], [TensorTerm(rest, patterns, field)])

    def tensor(
        self, family: Family, grid: ParameterGrid, rtol: float, *, load: bool
    ) -> LowRankTensor:
        rows = np.multiply(*self._scales) if load else np.ones(family.shape[0])
        products, sparsity, rest, _ = self._separated(family, grid, rtol, (rows, np.ones(1)))
        parts = [from_factors([vector.toarray()[:, 0], *factors]) for vector, factors in products]
        if rest is not None:
            first, *cores = rest._to_cores(Truncation())
            full = first.new_zeros(1, family.shape[0], first.shape[2])
            full[:, sparsity.rows] = first
            parts.append(from_cores([full, *cores]))
        return sum(parts[1:], parts[0])

    def _separated(
        self, family: Family, grid: ParameterGrid, rtol: float, scales: tuple[Array, Array]
    ) -> _Separated:
        if isinstance(family, Affine):
            affine, factors = family, _factors(family, grid, self._seed)
        else:
            fresh = EmpiricalInterpolation(
                family, self._law, scales, Stream(self._seed, "matrices")
            )
            interpolation = self._interpolations.setdefault(id(family), (family, fresh))[1]
            interpolation.refine(rtol, MOST_ASSEMBLIES)
            affine, factors = interpolation.affine, {}
        products = [(affine.terms[t], own) for t, own in factors.items()]
        if not (others := [t for t in range(affine.count) if t not in factors]):
            return _Separated(products, affine.sparsity)
        table = affine.table[others]
        table = table if isinstance(table, np.ndarray) else table.toarray()
        sizes = np.linalg.norm(
            table * scales[0][affine.sparsity.rows] * scales[1][affine.sparsity.columns], axis=1
        ).clip(1e-300)
        function = partial(_scaled, affine.coefficients, others, torch.from_numpy(sizes))
        solver = choose_solver("solver", "pca-cross", CrossSolver)
        train = approximate(
            ModelOnGrid(partial(_in_real_parts, function), grid),
            solver,
            Truncation(rtol, None, self._seed),
        ).x
        first, *cores = train._to_cores(Truncation())
        if first.shape[1] > len(others):
            first = torch.complex(*first.chunk(2, dim=1))
        terms = torch.from_numpy(table.T / sizes)
        dtype = torch.promote_types(terms.dtype, first.dtype)
        rest = from_cores([terms.to(dtype) @ first.to(dtype), *(c.to(dtype) for c in cores)])
        if affine is family:
            family = Affine(
                affine.sparsity, table, partial(_scaled, affine.coefficients, others, 1)
            )
        return _Separated(products, affine.sparsity, rest, family)


def _factors(family: Affine, grid: ParameterGrid, seed: int) -> dict[int, list[Tensor]]:
    """For each coefficient that is a product of one factor for each parameter, those factors."""
    samples = Samples(grid, 64, seed, "products")
    values, found = family.coefficients(samples.points), {}
    pivots = values.abs().argmax(0)
    for row in pivots.unique().tolist():
        lines = np.repeat(samples.indices[[row]], sum(grid.shape), axis=0)
        modes = np.repeat(np.arange(len(grid.shape)), grid.shape)
        lines[np.arange(len(lines)), modes] = np.concatenate(list(map(np.arange, grid.shape)))
        level = values[row].where(values[row] != 0, 1.0)
        factors = list((family.coefficients(grid.points(lines)) / level).split(list(grid.shape)))
        factors[0] = factors[0] * level
        guesses = math.prod(f[i] for f, i in zip(factors, samples.indices.T, strict=True))
        agree = ((guesses - values).abs() <= _PRODUCT_RTOL * values.abs()).all(0)
        for t in (agree & (pivots == row)).nonzero()[:, 0].tolist():
            found[t] = _with_constants_at_one([factor[:, t] for factor in factors])
    return dict(sorted(found.items()))


def _with_constants_at_one(factors: list[Tensor]) -> list[Tensor]:
    """Move the first factor into one that varies, if it is a constant: operators skip
    identities."""
    varying = next((k for k, factor in enumerate(factors) if (factor != factor[0]).any()), 0)
    if varying:
        factors[varying] = factors[varying] * factors[0][0]
        factors[0] = torch.ones_like(factors[0])
    return factors


def _scaled(
    coefficients: Callable[[Tensor], Tensor], terms: list[int], sizes: Any, points: Tensor
) -> Tensor:
    return coefficients(points)[:, terms].mul(sizes)


def _in_real_parts(function: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    """Complex values as their real parts, followed by their imaginary parts."""
    values = function(points)
    return torch.cat([values.real, values.imag], dim=1) if values.is_complex() else values


def _entries_at(family: Family, sparsity: Sparsity, grid: ParameterGrid, latent: Array) -> Array:
    batch = family.at(torch.from_numpy(grid._physical(latent)))
    if batch.sparsity is sparsity:
        return batch.entries
    return np.array([batch.matrix(k)[sparsity.rows, sparsity.columns] for k in range(len(latent))])
