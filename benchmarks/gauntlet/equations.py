"""Problems of a linear equation, and their answers by dense algebra on all points of the grid.

They have no constant in their cost. That variant scales the target, the load and the bounds by the
inverse of the constant instead. A `SparseControl` or an `Obstacle` has one unit for all entries.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
import torch
from scipy.stats import uniform

import torchlr as lr


def layers(cells, count, dimension=1):
    """The stiffness matrices of `count` slabs of the unit cube, by finite differences, and its
    points."""
    one, size = np.diff(np.eye(cells + 1), axis=0)[:, 1:-1] * cells, cells - 1
    owners = np.arange(cells) * count // cells
    parts = []
    for k in range(count):
        inside = (owners == k).astype(float)
        along = one.T @ (inside[:, None] * one)
        if dimension == 2:
            along = np.kron(along, np.eye(size)) + np.kron(
                np.diag(inside[1:] + inside[:-1]) / 2, one.T @ one
            )
        parts.append(along / cells**dimension)
    return parts, np.array(list(itertools.product(np.arange(1, cells) / cells, repeat=dimension))).T


@dataclass(frozen=True, kw_only=True)
class Equation:
    """Each of `count` slabs has a conductivity that is uniform between `least` and 1. The wind
    blows along the first axis."""

    cells: int
    count: int
    least: float
    target: Callable
    nodes: int = 3
    dimension: int = 1
    wind: float = 0.0
    regularization: float = 1e-3
    bounds: tuple = (-np.inf, np.inf)

    @cached_property
    def parts(self):
        return layers(self.cells, self.count, self.dimension)[0]

    @cached_property
    def wanted(self):
        return self.target(*layers(self.cells, 1, self.dimension)[1])

    @property
    def area(self):
        return self.cells ** -float(self.dimension)

    @cached_property
    def transport(self):
        size = self.cells - 1
        upwind = np.kron(np.eye(size) - np.eye(size, k=-1), np.eye(size ** (self.dimension - 1)))
        return self.wind * self.cells * self.area * upwind

    @cached_property
    def points(self):
        """The probability and the matrix of each point of the grid."""
        nodes, weights = scipy.special.roots_legendre(self.nodes)
        nodes = self.least + (1 - self.least) * (nodes + 1) / 2
        return [
            (np.prod(weights[i,] / 2), np.tensordot(nodes[i,], self.parts, 1) + self.transport)
            for i in itertools.product(range(self.nodes), repeat=self.count)
        ]

    def operator(self, variant, factor=1.0):
        grid = lr.ParameterGrid(
            [uniform(self.least, 1 - self.least)] * self.count, nodes=self.nodes
        )
        parts = self.parts[::-1] if variant.reverse else self.parts
        terms = [
            {0: scipy.sparse.csr_array(factor * K), k + 1: grid.nodes[k]}
            for k, K in enumerate(parts)
        ]
        terms += [{0: scipy.sparse.csr_array(self.transport)}] if self.wind else []
        return lr.KroneckerOperator(terms, (len(self.wanted), *grid.shape)), grid

    def units(self, variant):
        """Of each entry of the control."""
        return np.array([variant.unit] + [1.0] * (len(self.wanted) - 1)) / (variant.shift or 1.0)

    def tracking(self, variant):
        units, masses = (
            self.units(variant) * (variant.shift or 1.0),
            np.full(len(self.wanted), self.area),
        )
        return {
            "control_matrix": masses / units,
            "mass": variant.factor * masses,
            "control_mass": masses / units**2,
            "target": self.wanted / (variant.shift or 1.0),
            "regularization": variant.factor * self.regularization,
        }

    def x0(self, variant):
        far = np.where(np.isfinite(self.bounds[1]), self.bounds[1], 10 * abs(self.optimum).max())
        start = {"optimum": self.optimum, "bound": far + 0 * self.optimum}.get(variant.start)
        if start is None or start.ndim == 1:
            return start
        return lr.from_dense(torch.tensor(start.reshape(-1, *[self.nodes] * self.count)), rtol=1e-8)

    def gap(self, solution, variant):
        x = solution.x if isinstance(solution.x, torch.Tensor) else solution.x.to_dense()
        if variant.reverse and x.ndim > 2:
            x = x.permute(0, *range(self.count, 0, -1))
        u = (x.numpy().reshape(self.optimum.shape).T / self.units(variant)).T
        least = self.objective(self.optimum)
        return (self.objective(u) - least) / abs(least)


class Control(Equation):
    def statement(self, variant):
        (A, grid), units = self.operator(variant), self.units(variant)
        bounds = tuple(units * end for end in self.bounds)
        return lr.LinearControl(operator=A, grid=grid, bounds=bounds, **self.tracking(variant))

    @cached_property
    def squares(self):
        """The objective is ½ ‖rows u − values‖²."""
        rows = [(w * self.area) ** 0.5 * self.area * np.linalg.inv(K) for w, K in self.points]
        values = [(w * self.area) ** 0.5 * self.wanted for w, _ in self.points]
        own = (self.regularization * self.area) ** 0.5 * np.eye(len(self.wanted))
        return np.vstack([*rows, own]), np.concatenate([*values, 0 * self.wanted])

    @cached_property
    def optimum(self):
        q, r = np.linalg.qr(self.squares[0])
        size = np.linalg.norm(self.squares[1])
        return scipy.optimize.lsq_linear(
            r / size, q.T @ self.squares[1] / size, self.bounds, "bvls", 1e-15
        ).x

    def objective(self, u):
        return np.sum((self.squares[0] @ u - self.squares[1]) ** 2) / 2


class OneUnit(Equation):
    def units(self, variant):
        return np.full(len(self.wanted), variant.unit / (variant.shift or 1.0))


class Contact(OneUnit):
    """A membrane under a unit load, above the obstacle `target`."""

    def statement(self, variant):
        unit, masses = self.units(variant)[0], np.full(len(self.wanted), self.area)
        A, load = self.operator(variant, variant.factor)[0], -variant.factor * unit * masses
        return lr.Obstacle(operator=A, load=load, bounds=(unit * self.wanted, None), mass=masses)

    @cached_property
    def optimum(self):
        roots = [np.linalg.cholesky(K) for _, K in self.points]
        load, bounds = np.full(len(self.wanted), -self.area), (self.wanted, np.inf)
        solved = [
            scipy.optimize.lsq_linear(L.T, np.linalg.solve(L, load), bounds, "bvls", 1e-14).x
            for L in roots
        ]
        return np.array(solved).T

    def objective(self, y):
        """A violation gains nothing."""
        states = np.maximum(y.T, self.wanted)
        return sum(
            v @ K @ v / 2 + self.area * v.sum()
            for v, (_, K) in zip(states, self.points, strict=True)
        )


@dataclass(frozen=True, kw_only=True)
class Sparse(OneUnit):
    sparsity_weight: float

    def statement(self, variant):
        (A, grid), given, unit = (
            self.operator(variant),
            self.tracking(variant),
            self.units(variant)[0],
        )
        weight = variant.factor * self.sparsity_weight * variant.unit / (variant.shift or 1.0)
        return lr.SparseControl(
            operator=A, grid=grid, sparsity_weight=weight, smoothing=1e-3 * unit, **given
        )

    @cached_property
    def responses(self):
        return np.array([w for w, _ in self.points]), [
            self.area * np.linalg.inv(K) for _, K in self.points
        ]

    @cached_property
    def optimum(self):
        """By iteratively reweighted least squares."""
        (weights, responses), sizes = self.responses, np.ones(len(self.wanted))
        normal, rhs = (
            np.array([S.T @ S for S in responses]),
            np.array([S.T @ self.wanted for S in responses]),
        )
        for _ in range(1000):
            diagonal = np.diag(self.regularization + self.sparsity_weight / sizes)
            u = np.linalg.solve(normal + diagonal, rhs[..., None])[..., 0].T
            sizes = np.sqrt(u**2 @ weights + 1e-6)
        return u

    def objective(self, u):
        weights, responses = self.responses
        misfits = np.array(
            [np.sum((S @ v - self.wanted) ** 2) for S, v in zip(responses, u.T, strict=True)]
        )
        squares = u**2 @ weights
        own = self.regularization / 2 * squares + self.sparsity_weight * np.sqrt(squares + 1e-6)
        return self.area * (weights @ misfits / 2 + own.sum())


@dataclass(frozen=True, kw_only=True)
class Galerkin(Equation):
    """In Legendre polynomials of a total degree below `nodes`. Only their order is torchlr's."""

    std_weight: float = 0.0

    @cached_property
    def chaos(self):
        return lr.PolynomialChaos([uniform(-1, 2)] * self.count, degree=self.nodes - 1)

    def terms(self, parts):
        half = (1 - self.least) / 2
        mean = {0: (1 - half) * sum(parts) + self.transport}
        return [
            mean,
            *({0: half * K, 1: self.chaos.matrix(k).toarray()} for k, K in enumerate(parts)),
        ]

    def statement(self, variant):
        terms = self.terms(self.parts[::-1] if variant.reverse else self.parts)
        A = lr.KroneckerOperator(terms, (len(self.wanted), self.chaos.size))
        return lr.GalerkinControl(
            operator=A, chaos=self.chaos, std_weight=self.std_weight, **self.tracking(variant)
        )

    def x0(self, variant):
        """It starts only from a solution. One for ten times the target stands for a bound."""
        shifts = {"optimum": 0.0, "bound": 0.1}
        if variant.start not in shifts:
            return None
        return lr.minimize(self.statement(variant._replace(shift=shifts[variant.start])))

    def gap(self, solution, variant):
        u = (solution.x.to_dense().numpy().T / self.units(variant)).T
        rows, values = self.squares(self.parts[::-1] if variant.reverse else self.parts)
        least = np.sum((self.squares(self.parts)[0] @ self.optimum.ravel() - values) ** 2)
        return np.sum((rows @ u.ravel() - values) ** 2) / least - 1

    def squares(self, parts):
        size, first = self.chaos.size, np.eye(self.chaos.size)[0]
        matrix = sum(np.kron(term[0], term.get(1, np.eye(size))) for term in self.terms(parts))
        roots = np.tile(np.sqrt(1 + self.std_weight * (1 - first)), len(self.wanted))
        rows = [
            roots[:, None] * self.area * np.linalg.inv(matrix),
            self.regularization**0.5 * np.eye(len(matrix)),
        ]
        return np.vstack(rows), np.concatenate([np.kron(self.wanted, first), np.zeros(len(matrix))])

    @cached_property
    def optimum(self):
        return scipy.linalg.lstsq(*self.squares(self.parts))[0].reshape(len(self.wanted), -1)


def bump(*axes):
    return np.prod([np.sin(np.pi * x) for x in axes], axis=0)


DEVELOPED = {
    # Tröltzsch, "Optimal control of partial differential equations", §1.2: an optimal heat source.
    "heat-source": Control(
        cells=40, count=4, least=0.01, nodes=5, target=lambda x: 0.1 + 0 * x, regularization=1e-5
    ),
    # Rodrigues, "Obstacle problems in mathematical physics", §1.2: a string over a hill.
    "string": Contact(
        cells=32, count=3, least=0.2, nodes=5, target=lambda x: 0.05 - 2 * (x - 0.4) ** 2
    ),
    # Stadler, "Elliptic optimal control problems with L¹-control cost and applications for the
    # placement of control devices", in one dimension.
    "devices": Sparse(
        cells=24,
        count=3,
        least=0.3,
        target=lambda x: np.sin(2 * np.pi * x) * np.exp(2 * x) / 6,
        regularization=1e-4,
        sparsity_weight=5e-3,
    ),
    # Rosseel and Wells, "Optimal control with stochastic PDE constraints and uncertain controls".
    "random-source": Galerkin(
        cells=24,
        count=3,
        least=0.3,
        target=lambda x: np.where(x < 0.5, 1.0, -1.0),
        regularization=1e-5,
        std_weight=1,
    ),
}
HELD_OUT = {
    # Becker and Vexler, "Optimal control of the convection-diffusion equation using stabilized
    # finite element methods".
    "plume": Control(
        cells=10,
        count=5,
        least=0.05,
        dimension=2,
        wind=8.0,
        target=bump,
        regularization=1e-6,
        bounds=(0, 40),
    ),
    # Glowinski, "Numerical methods for nonlinear variational problems", §2.3: elastic-plastic
    # torsion.
    "torsion": Contact(
        cells=12,
        count=3,
        least=0.1,
        nodes=4,
        dimension=2,
        target=lambda x, y: -0.3 * np.minimum(np.minimum(x, 1 - x), np.minimum(y, 1 - y)),
    ),
    # Li and Stadler, "Sparse solutions in optimal control of PDEs with uncertain parameters: the
    # linear case".
    "actuators": Sparse(
        cells=9,
        count=2,
        least=0.1,
        nodes=5,
        dimension=2,
        target=lambda x, y: bump(2 * x, 2 * y) * np.exp(2 * x) / 6,
        regularization=1e-5,
        sparsity_weight=5e-3,
    ),
    # Tiesler, Kirby, Xiu and Preusser, "Stochastic collocation for optimal control problems with
    # stochastic PDE constraints".
    "ablation": Galerkin(
        cells=8,
        count=2,
        least=0.1,
        nodes=4,
        dimension=2,
        target=lambda x, y: 1.0 * (bump(x, y) > 0.6),
        regularization=1e-7,
    ),
}
