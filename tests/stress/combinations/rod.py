"""A rod of two or three uncertain materials: its arguments for torchlr, and its dense solves."""

import itertools
from functools import cache, cached_property

import numpy as np
import scipy.sparse
import scipy.stats as st
import torch

import torchlr as lr

CELLS, NODES, WALL = 6, 5, 0.05
RARE = st.rv_discrete(values=([0.2, 0.7, 1.0, 1.5], [0.002, 0.3, 0.5, 0.198]))
MODES, SHARES = [st.Normal(mu=0.9, sigma=0.05), st.Normal(mu=1.6, sigma=0.1)], [0.85, 0.15]
CORRELATION = 0.6
LAWS = {
    "uniform": st.uniform(0.5, 1),
    "normal": st.norm(1, 0.1),
    "log-normal": st.lognorm(0.3),
    "log-uniform": st.loguniform(0.25, 4),
    "discrete": RARE,
    "mixture": st.Mixture(MODES, weights=SHARES),
    "correlated": st.norm(1, 0.1),
}


def quantiles(law, uniforms):
    if law == "mixture":
        values = np.linspace(0.5, 2.3, 20001)
        return np.interp(uniforms, LAWS[law].cdf(values), values)
    if law == "correlated":
        matrix = CORRELATION + (1 - CORRELATION) * np.eye(uniforms.shape[1])
        uniforms = st.norm.cdf(st.norm.ppf(uniforms) @ np.linalg.cholesky(matrix).T)
    return LAWS[law].ppf(uniforms)


def product(*columns):
    return np.array(list(itertools.product(*columns)))


@cache
def sample(law, order, count):
    """Points and their probabilities."""
    if law == "discrete":
        return product(*[RARE.xk] * order), product(*[RARE.pk] * order).prod(1)
    uniforms = st.qmc.Sobol(order, rng=2024).random(count) + 2.0**-31
    return quantiles(law, uniforms), np.full(count, 1 / count)


def one_at_a_time(order, levels):
    others = [x for x in np.linspace(0.03, 0.97, levels) if abs(x - 0.5) > 1e-9]
    moved = [np.where(np.arange(order) == k, x, 0.5) for k in range(order) for x in others]
    return np.vstack([np.full(order, 0.5), *moved])


DESIGNS = {
    "sobol": lambda d, random: st.qmc.Sobol(d, rng=random).random(32),
    "random": lambda d, random: random.random((40, d)),
    "factorial": lambda d, random: product(*[np.linspace(0.03, 0.97, random.integers(3, 6))] * d),
    "composite": lambda d, _: np.vstack([product(*[[0.15, 0.85]] * d), one_at_a_time(d, 3)]),
    "one-at-a-time": lambda d, _: one_at_a_time(d, 7),
    "one-column": lambda d, random: np.column_stack(
        [np.tile([0.03, 0.3, 0.7, 0.97], 8), random.random((32, d - 1))]
    ),
}


class Rod:
    """A(p) = Σ p_k `terms[k]` + `constant`, with two heaters. Its walls are held at `WALL`.

    The arrays are in units of 1. What torchlr gets is multiplied by `units`, but for boundary rows.
    """

    def __init__(self, number, **settings):
        vars(self).update(settings)
        self.seed, self.random = number, np.random.default_rng([number, 1])
        self.order = int(self.random.integers(2, 4))
        laws = [LAWS[self.law]] * self.order
        self.laws = lr.Correlated(laws, CORRELATION) if self.law == "correlated" else laws
        self.nodes = lr.ParameterGrid(self.laws, nodes=NODES) if self.grid else None
        self._assemble()

    def _assemble(self):
        random, size = self.random, CELLS + 1
        slopes = np.diff(np.eye(size), axis=0) * CELLS**0.5
        owners = random.permutation(CELLS) % self.order
        terms = [slopes[owners == k].T @ slopes[owners == k] for k in range(self.order)]
        constant, x = 0.3 * slopes.T @ slopes, np.linspace(0, 1, size)
        if self.operator == "convective":
            constant += random.uniform(1, 4) * (np.eye(size, k=1) - np.eye(size, k=-1))
        if self.operator == "indefinite":  # No parameter can move an eigenvalue across zero.
            constant[3, 3] -= 500
        heaters = np.exp(-12 * (x[:, None] - random.uniform([0.1, 0.6], [0.4, 0.9])) ** 2) / CELLS
        arrays = [constant, *terms, heaters, np.full((size, 1), random.uniform(0.2, 1) / CELLS)]
        target, walls = (
            WALL + random.uniform(0.1, 0.3) * np.sin(np.pi * x ** random.uniform(1, 2)),
            x % 1 == 0,
        )
        if self.operator == "saddle":  # Two temperatures are tied together.
            arrays = [np.pad(a, ((0, 1), (0, a.shape[1] == size))) for a in arrays]
            arrays[0][-1, [2, 4]] = arrays[0][[2, 4], -1] = 1, -0.8
            target, walls = np.append(target, 0), np.append(walls, False)
        *matrices, heaters, load = arrays
        self.rows = np.where(walls, 1.0, self.units)
        if self.boundary == "eliminated":
            # Without a load that depends on the parameters, the walls' temperature has to be zero.
            matrices, self.rows = [A[~walls][:, ~walls] for A in matrices], self.rows[~walls]
            heaters, load, target = heaters[~walls], load[~walls], target[~walls]
        else:
            weight = 1.0 if self.boundary == "identity" else 10.0 ** random.integers(10, 31)
            for array in [heaters, load, *matrices][: 2 if weight > 1 else None]:
                array[walls] = 0
            matrices[0][walls, walls], load[walls] = weight, weight * WALL
            self.rows = self.rows if weight == 1 else np.full(len(walls), self.units)
        (self.constant, *self.terms), self.heaters, self.load = matrices, heaters, load[:, 0]
        self.target, self.size = target, len(target)
        self.sensor = 1 if self.boundary == "eliminated" else 2
        self.mass = np.where(target == 0, 1e-3, 1.0) / CELLS

    def matrices(self, points):
        return self.constant + np.tensordot(points, self.terms, 1)

    def responses(self, points):
        """N × n × 3: the states of the two heaters, and of the load."""
        sizes = np.abs(self.constant).max(1, keepdims=True)
        sources = np.column_stack([self.heaters, self.load]) / sizes
        return np.linalg.solve(self.matrices(points) / sizes, sources[None])

    def reference(self, count=2**13, *, law=False):
        """The points and probabilities of the grid, or else of the law."""
        if self.nodes is None or law:
            return sample(self.law, self.order, count)
        return nodes_of(self.nodes)

    def planned(self):
        return quantiles(self.law, DESIGNS[self.design](self.order, self.random))

    def temperature(self, points):
        """That of the sensor, in the problem's units and with an offset."""
        return self.units * (3 + self.responses(np.asarray(points))[:, self.sensor, -1])

    def given(self, array):
        return torch.from_numpy(array) if self.arrays == "torch" else array

    def scaled(self, array):
        return self.given((self.rows * array.T).T.copy())

    @cached_property
    def parts(self):
        parts = [self.scaled(A) for A in (self.constant, *self.terms)]
        return parts if self.arrays == "torch" else list(map(scipy.sparse.csr_array, parts))

    def stated(self):
        """The operator: on the grid, by its terms, or by a function that assembles it."""
        if self.nodes is not None:
            return self.nodes.operator(self.parts[0], self.parts[1:])
        if self.arrays == "numpy" and self.random.random() < 0.5:
            return lr.Parametric(self.laws, lambda p: self.scaled(self.matrices(p)))
        return lr.Parametric(self.laws, self.parts[0], self.parts[1:])

    def black_box(self):
        if self.arrays == "numpy":
            return lr.Simulator(self.temperature)
        return lambda points: torch.from_numpy(self.temperature(points))


def nodes_of(grid):
    indices = product(*map(range, grid.shape))
    return grid.points(indices).numpy(), product(*(w.numpy() for w in grid.weights)).prod(1)
