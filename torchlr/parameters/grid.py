"""The tensor grid of uncertain parameters."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.special
import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import (
    Array,
    abs_square,
    as_finite,
    as_list,
    check_allocation,
    double,
    to_numpy,
    widened,
)
from torchlr.linalg.factors import Nodes
from torchlr.operators.operator import KroneckerOperator
from torchlr.parameters import resolution, statistics
from torchlr.parameters.affine import checked_matrices
from torchlr.parameters.discrete import Discrete
from torchlr.parameters.joint import Parameters, as_parameters
from torchlr.parameters.joint_laws import Table
from torchlr.parameters.quadrature import Rule, make_rules
from torchlr.parameters.shapley import shapley_effects
from torchlr.parameters.statistics import SobolIndices
from torchlr.parameters.tails import TailSampler
from torchlr.registry import FORMATS
from torchlr.sampling.laws import Law
from torchlr.sampling.samples import Samples
from torchlr.tensors.interface import LowRankTensor, as_scalar, check_tensor
from torchlr.tensors.ordering import leaf_order, reordered

_NODES = 9


class ParameterGrid(Law):
    """Parameters, each with a quadrature rule of its distribution.

    A tensor on the grid has its physical modes first, if any, and then one mode for each parameter.
    Statistics are dense arrays over the physical modes. A complex tensor has all of them but
    `quantile`, `cvar` and `exceedance`.

    Args:
        distributions: a list, or a dict by name, of distributions of finite variance and of
            constants; or `Correlated` ones. The mode of a correlated parameter is that of an
            independent normal variable, from which `points` computes it. The nodes of a discrete
            one are values that it takes, so it may have fewer than are asked for. The first mode
            of an `Empirical` runs over all its rows, and its others have one node.
        nodes: the number of nodes of each, or a list with one number for each, or a dict by name.
        rules: "gauss" gives each law its own Gauss rule, so that its moments are exact. A tail that
            is heavier than exponential, as the log-normal one, has no such rule that converges. It
            gets that of a normal variable, mapped to the law and reweighted to have its mean and
            variance. "mapped" maps a normal or uniform variable to every law but the uniform,
            normal, beta and gamma ones, which suits one that spans orders of magnitude.

    >>> grid = lr.ParameterGrid([scipy.stats.uniform(0, 1)] * 20, nodes=3)
    >>> product = lr.from_factors([2 * nodes for nodes in grid.nodes])
    >>> round(float(grid.mean(product)), 9), round(float(grid.variance(product)), 3)
    (1.0, 314.337)
    """

    def __init__(
        self,
        distributions: Any,
        *,
        nodes: int | Sequence[int] | Mapping[str, int] = _NODES,
        rules: str = "gauss",
    ) -> None:
        self._parameters = listed = as_parameters("distributions", distributions)
        checks.choice("rules", rules, ("gauss", "mapped"))
        if isinstance(nodes, Mapping):
            given = {listed._number("nodes", key): count for key, count in nodes.items()}
            counts = checks.shape(
                "nodes", [given.get(k, _NODES) for k in range(len(listed))], limits.NODES
            )
        elif isinstance(nodes, Iterable):
            counts = checks.shape("nodes", nodes, limits.NODES)
        else:
            counts = (checks.integer("nodes", nodes, maximum=limits.NODES),) * len(listed)
        if len(counts) != len(listed):
            raise ValueError(f"nodes has {len(counts)} counts for {len(listed)} distributions")
        self._rules = latent_rules(listed, counts, mapped=rules == "mapped")

    @classmethod
    def _of_rules(cls, rules: Sequence[Rule], parameters: Parameters) -> Self:
        grid = cls.__new__(cls)
        grid._rules, grid._parameters = list(rules), parameters
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes of each parameter."""
        return tuple(len(rule.weights) for rule in self._rules)

    @property
    def distributions(self) -> Parameters:
        """The laws of the parameters, as a tuple that keeps their names and their correlation."""
        return self._parameters

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the parameters, if they were given in a dict."""
        return self._parameters.names

    @property
    def independent(self) -> "ParameterGrid":
        """The grid of the independent variables that correlated parameters are computed from."""
        return self._of_rules(self._rules, self._parameters._latent) if self._mixes else self

    @property
    def nodes(self) -> tuple[Tensor, ...]:
        """The nodes of each parameter, in ascending order. Correlated parameters have none."""
        if self._mixes:
            raise ValueError(
                "the grid's parameters are correlated, so none has nodes of its own: use "
                "grid.points, grid.operator, or lr.surrogate on the grid"
            )
        return tuple(torch.tensor(rule.nodes, device="cpu") for rule in self._rules)

    @property
    def weights(self) -> tuple[Tensor, ...]:
        """The probabilities of the nodes of each parameter."""
        return tuple(torch.tensor(rule.weights, device="cpu") for rule in self._rules)

    def operator(self, constant: Any, factors: Sequence[Any]) -> KroneckerOperator:
        """Build the operator of a matrix that is affine in the parameters ξ.

        Args:
            constant: an n × n matrix, or None for zero.
            factors: an n × n matrix for each parameter, or None if the matrix does not depend on
                it.

        Returns:
            The operator that is `constant` + Σ_k ξ_k `factors[k]` at each point of the grid. Its
            shape is (n, *grid.shape).

        >>> grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)], nodes=9)
        >>> y = lr.solve(grid.operator([[2.0]], [[[1.0]]]), grid.constant([1.0]), grid=grid).x
        >>> round(float(grid.mean(y)), 4)  # Of 1 / (2 + ξ), which is ln(3) / 2.
        0.5493
        """
        first, matrices = checked_matrices(constant, factors, len(self.shape))
        terms: list[dict[int, Any]] = [] if first is None else [{0: first}]
        if (table := self._parameters._table) is not None:
            rows = 1 + self._parameters._joined[0]
            pairs = zip(matrices, table.points.T, strict=True)
            terms += [
                {0: matrix, rows: Nodes(torch.tensor(x, device="cpu"))} for matrix, x in pairs
            ]
            return KroneckerOperator(terms, (matrices[0].shape[0], *self.shape))
        offsets, mixing = self._parameters._affine("grid.operator")
        for matrix, offset, row in zip(matrices, offsets, mixing, strict=True):
            terms += [{0: matrix.scaled(float(offset))}] if offset else []
            terms += [
                {0: matrix, k + 1: Nodes(torch.from_numpy(row[k] * self._rules[k].nodes))}
                for k in row.nonzero()[0].tolist()
            ]
        return KroneckerOperator(terms, (matrices[0].shape[0], *self.shape))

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
        ones = [column.new_ones(n, 1) for n in self.shape]
        found: LowRankTensor = FORMATS.get(format)._from_factors([column, *ones])
        return found

    def mean(self, y: LowRankTensor) -> Tensor:
        """Compute E[y] by the grid's quadrature.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.

        Returns:
            A torch array of the physical shape.
        """
        first = self._physical_order(y)
        mean = y.contract(dict(enumerate(self.weights, start=first)))
        return mean if isinstance(mean, Tensor) else mean.to_dense()

    def variance(self, y: LowRankTensor) -> Tensor:
        """Compute E[|y − E[y]|²] by the grid's quadrature.

        It stays accurate where the deviation is far smaller than the mean, and costs about as much
        as an inner product.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.

        Returns:
            A torch array of the physical shape.
        """
        order = self._physical_order(y)
        physical = y.shape[:order]
        check_allocation("the variance", physical, y.dtype, "slice the physical modes first")
        return y._variance(self._weights_like(y))

    def mean_square(self, y: LowRankTensor) -> Tensor:
        """Compute E[|y|²] by the grid's quadrature.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.

        Returns:
            A torch array of the physical shape.
        """
        return abs_square(self.mean(y)) + self.variance(y)

    def covariance(self, y: LowRankTensor, z: LowRankTensor | None = None) -> Tensor:
        """Compute the covariance between the physical entries of two tensors.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.
            z: another such tensor. By default y.

        Returns:
            A torch array with the physical modes of y, and then those of z. If z is complex, its
            deviations are conjugated.

        Raises:
            MemoryError: if that would take more than 4 GiB.
        """
        z = y if z is None else z
        shape = (*y.shape[: self._physical_order(y)], *z.shape[: self._physical_order(z, "z")])
        check_allocation("the covariance", shape, y.dtype, "slice the physical modes first")
        grid, y, order = self._in_leaf_order(y._as_operand(widened(y.dtype, z.dtype.is_complex)))
        z = reordered(z._as_operand(y.dtype).to(y.device), order)
        first, second = grid._cores(y), grid._cores(z)
        return statistics.covariance(first, second, grid._weights_like(y)).reshape(shape)

    def sobol_indices(
        self, y: LowRankTensor, groups: Sequence[Sequence[int | str]] | None = None
    ) -> SobolIndices:
        """Compute the first-order and the total Sobol indices, exactly and without sampling.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.
            groups: lists of the parameters' numbers or names. Each group then counts as one
                parameter, so its first-order index includes the interactions within it.

        Returns:
            The pair `first`, `total`. The last axis of each runs over the parameters or groups. If
            the parameters have names, `indices["load"]` is the pair of that one.

        Raises:
            ValueError: for correlated parameters, which have `shapley_effects` instead.

        >>> grid = lr.ParameterGrid([scipy.stats.norm()] * 2, nodes=3)
        >>> y = lr.surrogate(lambda p: p[:, 0] + p[:, 0] * p[:, 1], grid).x
        >>> [(index + 1e-9).round(decimals=6).tolist() for index in grid.sobol_indices(y)]
        [[0.5, 0.0], [1.0, 0.5]]
        """
        grid, y, order = self._in_leaf_order(y)
        anova, places = grid._anova(y), np.argsort(order).tolist()
        names = self.names
        if groups is None:
            found = [index[:, places] for index in anova.of_parameters()]
        else:
            members = self._groups(groups)
            found = list(anova.of_groups([[places[k] for k in group] for group in members]))
            names = names and tuple(" + ".join(names[k] for k in group) for group in members)
        return SobolIndices(*(grid._shaped(index, y) for index in found))._named(names)

    def shapley_effects(self, y: LowRankTensor, *, samples: int = 65536, seed: int = 0) -> Tensor:
        """Estimate the share of the variance that is due to each parameter, also if they are
        correlated.

        The shares sum to 1, and do not depend on the order of the parameters. A discrete parameter
        that is correlated counts by its normal score.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.
            samples: the polynomial is evaluated at d + 1 times so many points. The model is not
                run.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A torch array whose last axis runs over the parameters. Its attribute `error` has the
            standard errors.
        """
        grid, ordered, order = self._in_leaf_order(y)
        grid = grid._as_independent("Shapley effects") if grid._parameters._joints else grid
        sampler, parameters = grid._sampler(ordered, samples, seed), grid._parameters
        unmixing = np.linalg.inv(parameters._root) if self._mixes else np.eye(len(order))
        found = shapley_effects(
            sampler, parameters._root @ parameters._root, unmixing.astype(float)
        )
        return self._with_error(y, *(part[:, np.argsort(order)] for part in found))

    def pair_indices(self, y: LowRankTensor) -> Tensor:
        """Compute the second-order Sobol indices.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.

        Returns:
            A torch array that ends in a symmetric d × d matrix. Entry (i, j) is the share of the
            variance that the two parameters cause only together.

        Raises:
            ValueError: for correlated parameters.
        """
        grid, y, order = self._in_leaf_order(y)
        places = np.argsort(order).tolist()
        return grid._shaped(grid._anova(y).of_pairs()[:, places][:, :, places], y)

    def evaluate(self, y: LowRankTensor, points: Any) -> Tensor:
        """Interpolate a tensor between the nodes.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.
            points: N × d values of the parameters, or a dict of columns by name.

        Returns:
            A torch array of N times the physical shape.

        Raises:
            ValueError: if a point is outside the support of the law.
        """
        grid, ordered, order = self._in_leaf_order(y)
        cores = grid._cores(ordered)
        values = self._latent(to_numpy(self._parameters._points(points)))
        physical = y.shape[: self._physical_order(y)]
        check_allocation("the values", (len(values), *physical), y.dtype, "take fewer points")

        def lagrange(k: int, rows: slice) -> Array:
            return grid._rules[k].at_values(values[rows, order[k]])

        right = statistics.interpolate(cores, lagrange, len(values))
        return (right @ cores[0][0].T).reshape(len(values), *physical)

    def quantile(
        self, y: LowRankTensor, level: float, *, samples: int = 65536, seed: int = 0
    ) -> Tensor:
        """Estimate the value that y stays below with a given probability.

        Like `cvar` and `exceedance`, it samples the interpolant of y under the continuous law, and
        draws from the tail if the event is rare.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.
            level: a probability, strictly between 0 and 1.
            samples: the number of samples of the interpolant.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A torch array of the physical shape. Its attribute `error` is the standard error of the
            samples, and leaves out the error of the interpolation.
        """
        share = checks.fraction("level", level)
        return self._with_error(
            y, *self._sampler(_ordered(y, "quantile"), samples, seed).quantile(share)
        )

    def cvar(
        self, y: LowRankTensor, level: float, *, samples: int = 65536, seed: int = 0
    ) -> Tensor:
        """Estimate the mean of y above one of its quantiles.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.
            level: a probability, strictly between 0 and 1.
            samples: the number of samples of the interpolant.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A torch array with the attribute `error`, as from `quantile`.
        """
        share = checks.fraction("level", level)
        return self._with_error(y, *self._sampler(_ordered(y, "cvar"), samples, seed).cvar(share))

    def exceedance(
        self, y: LowRankTensor, threshold: float, *, samples: int = 65536, seed: int = 0
    ) -> Tensor:
        """Estimate the probability that y is above a threshold.

        Args:
            y: a tensor whose last modes are the parameters. Those before them are its physical
                modes.
            threshold: a number.
            samples: the number of samples of the interpolant.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A torch array with the attribute `error`, as from `quantile`.
        """
        sampler = self._sampler(_ordered(y, "exceedance"), samples, seed)
        thresholds = torch.zeros_like(sampler.noise) + as_scalar("threshold", threshold)
        return self._with_error(y, *sampler.exceedance(thresholds))

    def __repr__(self) -> str:
        return f"ParameterGrid(shape={self.shape})"

    def _sampler(self, y: LowRankTensor, samples: int, seed: int) -> TailSampler:
        count = checks.integer("samples", samples, maximum=limits.SAMPLES)
        seed = checks.integer("seed", seed, minimum=0)
        grid, y, _ = self._in_leaf_order(y)
        cores = grid._cores(y)
        weights = grid._parameters._weights if grid._parameters._is_weighted else None
        noise = cores[0].new_zeros(cores[0].shape[1])
        return TailSampler(cores, grid._rules, count, seed, noise, weights=weights)

    def _with_error(self, y: LowRankTensor, values: Tensor, errors: Tensor) -> Tensor:
        estimate = self._shaped(values, y)
        vars(estimate)["error"] = self._shaped(errors, y)
        return estimate

    def _anova(self, y: LowRankTensor) -> statistics.Anova:
        if self._parameters._joints:
            return self._as_independent("Sobol indices")._anova(y)
        if dependent := self._parameters._dependent:
            raise ValueError(
                f"Sobol indices need independent parameters, and parameter "
                f"{self._parameters._label(dependent[0])} is correlated: the variance then has no "
                "split that is free of their order. Use shapley_effects()"
            )
        cores, weights = self._cores(y), self._weights_like(y)
        if isinstance(y, FORMATS.get("tt")):
            return statistics.Anova(cores, weights)
        # Conversion to a train has spread rounding errors across the physical entries.
        return statistics.Anova(cores, weights, self.mean_square(y).detach().max().sqrt())

    def _as_independent(self, statistic: str) -> "ParameterGrid":
        """The same grid, under a law without the joint ones, if those show no dependence."""
        given = self._parameters
        if self._mixes or not all(joint.seems_independent for _, joint in given._joints):
            raise ValueError(
                f"{statistic} need independent parameters, and these have a joint law that is not. "
                "Fit s.points and s.values again under lr.Correlated(list(s.grid.distributions), "
                "correlation), with the correlation of the law's samples, and take "
                "shapley_effects() of that"
            )
        return self._of_rules(self._rules, Parameters._of(given, given.names, given.correlation))

    def _groups(self, groups: Any) -> list[list[int]]:
        found = []
        for k, group in enumerate(as_list("groups", groups, "lists of parameters")):
            name = f"groups[{k}]"
            if isinstance(group, list | tuple):
                group = [self._parameters._number(name, member) for member in group]
            found.append(checks.modes(name, group, len(self.shape)))
        return found

    def points(self, indices: Any) -> Tensor:
        """Look up the values of the parameters at nodes.

        Args:
            indices: N × d indices of nodes.

        Returns:
            A torch array of N × d values.
        """
        pairs = zip(self._rules, np.asarray(indices).T, strict=True)
        return torch.from_numpy(self._physical(np.stack([r.nodes[i] for r, i in pairs], axis=1)))

    @property
    def _mixes(self) -> bool:
        """Whether some modes are those of latent variables."""
        return bool(self._parameters._dependent)

    @property
    def _centre(self) -> Tensor:
        """The point of the medians."""
        return torch.from_numpy(self._quantiles(np.full((1, len(self._rules)), 0.5)))[0]

    @property
    def _middle(self) -> Tensor:
        """The point of the middle nodes."""
        return self.points(torch.tensor([self.shape], device="cpu") // 2)[0]

    def _physical(self, latent: Array) -> Array:
        return self._parameters._from_latent(latent) if self._mixes else latent

    def _latent(self, points: Array) -> Array:
        return self._parameters._to_latent(points) if self._mixes else points

    def _quantiles(self, uniforms: Array) -> Array:
        """Points of the unit cube as values of the parameters, under the continuous law."""
        pairs = zip(self._rules, uniforms.T, strict=True)
        return self._physical(np.stack([r.variable.ppf(column) for r, column in pairs], axis=1))

    def _weighted(self, uniforms: Array) -> tuple[Array, Array] | None:
        parameters = self._parameters
        return (
            parameters._weighted(scipy.special.ndtri(uniforms)) if parameters._is_weighted else None
        )

    @property
    def _is_the_law(self) -> bool:
        return self._mixes and self._parameters._table is not None

    def _interpolated(self, cores: Sequence[Tensor], uniforms: Array) -> Tensor:
        def lagrange(k: int, rows: slice) -> Array:
            return self._rules[k].at_probabilities(uniforms[rows, k])

        # `interpolate` skips a first, physical core.
        return statistics.interpolate([cores[0], *cores], lagrange, len(uniforms))

    def _interpolated_mean(self, y: LowRankTensor) -> Tensor:
        if self._parameters._is_weighted:
            (first, *cores), samples = self._cores(y), self._many_samples
            return self._shaped(first[0] @ (samples.weights @ samples.coordinates(cores)), y)
        rules = [rule.interpolatory for rule in self._rules]
        return self._of_rules(rules, self._parameters).mean(y)

    @cached_property
    def _many_samples(self) -> Samples:
        """No rule has the weights of a law, so they come from so many samples that those of an
        optimiser are far less accurate."""
        return Samples(self, 2**17, 0, "mean", continuous=True)

    def _nearest(self, point: Tensor) -> Tensor:
        pairs = zip(self.distributions, point.numpy(), strict=True)
        values = [float(law.nearest(x) if isinstance(law, Discrete) else x) for law, x in pairs]
        return point.new_tensor(values)

    def _in_leaf_order(self, y: LowRankTensor) -> tuple["ParameterGrid", LowRankTensor, list[int]]:
        """The grid and y with the parameters in an order that suits a train, and that order."""
        order = leaf_order(y, self._physical_order(y))
        grid = self._of_rules([self._rules[k] for k in order], self._parameters._in_order(order))
        return grid, reordered(y, order), order

    def _between_nodes(self, y: LowRankTensor) -> tuple[list[float], float]:
        """See `resolution.between_nodes`."""
        grid, y, order = self._in_leaf_order(y.detach().to("cpu", double(y.dtype)))
        errors, size = resolution.between_nodes(grid._cores(y), grid._rules)
        return [errors[k] for k in np.argsort(order)], size

    def _cores(self, y: LowRankTensor) -> list[Tensor]:
        return statistics.as_cores(y, self._physical_order(y))

    def _shaped(self, values: Tensor, y: LowRankTensor) -> Tensor:
        return values.reshape((*y.shape[: self._physical_order(y)], *values.shape[1:]))

    def _weights_like(self, y: LowRankTensor) -> list[Tensor]:
        return [weights.to(y.device, y.dtype) for weights in self.weights]

    def _physical_order(self, y: LowRankTensor, name: str = "y") -> int:
        if check_tensor(name, y, allow_complex=True).shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"{name} has shape {y.shape}, which does not end in the grid's shape {self.shape}: "
                "physical modes come first, parameters last"
            )
        return y.ndim - len(self.shape)


def latent_rules(
    parameters: Parameters, counts: Sequence[int], *, mapped: bool = False
) -> list[Rule]:
    """The rule of a table has all its rows, since no fewer stand for them."""
    counts = list(counts)
    for columns, joint in parameters._joints:
        if isinstance(joint, Table):
            counts[columns[0]] = len(joint.weights)
    return make_rules(parameters._latent, counts, mapped=mapped)


def _ordered(y: LowRankTensor, statistic: str) -> LowRankTensor:
    """Check that the values of y have an order, as a statistic of its tail needs."""
    if check_tensor("y", y, allow_complex=True).dtype.is_complex:
        raise TypeError(
            f"{statistic} needs real values, and y is complex: give y.real, y.imag, or the squared "
            "modulus (y * y.conj()).real"
        )
    return y


def check_grid(grid: object, shape: tuple[int, ...] | None = None) -> ParameterGrid:
    """Check that `grid` describes all modes but the first of an operator of this shape."""
    if not isinstance(grid, ParameterGrid):
        raise TypeError(f"grid must be a ParameterGrid, got {type(grid).__name__}")
    if grid.distributions._dependent and not grid._mixes:
        raise ValueError(
            "grid is that of a surrogate of correlated parameters, whose weights are those of the "
            "marginals: use lr.ParameterGrid(grid.distributions)"
        )
    if shape is not None:
        checks.grid_shape(shape, grid.shape)
    return grid
