"""The problems that the benchmarks and the tests share."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import scipy.stats
from skfem.models import mass

import torchlr as lr
from benchmarks.pde_control import problems as fem

LAWS = [fem.SYMMETRIC] * 6


def sobol(count, seed):
    return 2 * scipy.stats.qmc.Sobol(len(LAWS), rng=seed).random(count) - 1


def square(cells):
    """The basis, the inner nodes' coordinates, and the restriction of a matrix to them."""
    basis = fem.box(cells, cells)
    inner = basis.mesh.interior_nodes()
    return basis, basis.mesh.p[:, inner], fem.restricted(inner)


def plume(cells):
    """A pollutant in an uncertain wind: M y′ = A y. Gives A, y(0) and M."""
    basis, points, inside = square(cells)
    wind = inside(fem.transport(basis, 1, 0.5))
    terms = [-0.02 * inside(fem.diffusion(basis, wave)) for wave in fem.cosines(5)]
    nominal = -0.05 * inside(fem.diffusion(basis, lambda x: 1)) - 0.5 * wind
    start = fem.bumps(points, [(0.3, 0.3)], 50**-0.5)[:, 0]
    return lr.Parametric(LAWS, nominal, [*terms, -0.2 * wind]), start, inside(mass.assemble(basis))


@dataclass
class Heaters:
    """Four heaters make a plate follow a warm spot that moves in a circle."""

    cells: int
    steps: int = 16
    regularization = 1e-5

    def __post_init__(self):
        basis, points, inside = square(self.cells)
        terms = [0.06 * inside(fem.diffusion(basis, wave)) for wave in fem.cosines(6)]
        self.operator = lr.Parametric(LAWS, 0.2 * inside(fem.diffusion(basis, lambda x: 1)), terms)
        self.mass = sp.csr_array(inside(mass.assemble(basis)))
        places = list(itertools.product((0.3, 0.7), repeat=2))
        self.sources = self.mass @ fem.bumps(points, places, 40**-0.5)
        angles = 6 * np.arange(1, self.steps + 1) / self.steps
        spots = 0.5 + 0.25 * np.column_stack([np.cos(angles), np.sin(angles)])
        self.target = fem.bumps(points, spots, 12**-0.5)
        self.weights = np.r_[0.5, np.ones(self.steps - 2), 0.5] / self.steps

    def statement(self, level=0.0):
        given = {"operator": self.operator, "control_matrix": self.sources, "mass": self.mass}
        given |= {"control_mass": np.ones(4), "target": self.target, "bounds": (0, 30)}
        if not level:
            return lr.LinearControl(**given, steps=self.steps, regularization=self.regularization)
        model = lr.EquationModel(**given, steps=self.steps)
        return lr.RiskControl(model=model, risk=lr.CVaR(level), regularization=self.regularization)


def oscillators(count=20, size=12, coupling=0.3):
    """Coupled oscillators in Hermite functions, and their ground energy by normal modes."""
    raising = np.diag(np.sqrt(np.arange(1, size) / 2), -1)
    place = raising + raising.T
    terms = [{k: np.arange(size) + 0.5} for k in range(count)]
    terms += [{k: coupling * place, k + 1: place} for k in range(count - 1)]
    springs = np.eye(count) + coupling * (np.eye(count, k=1) + np.eye(count, k=-1))
    energy = np.sqrt(np.linalg.eigvalsh(springs)).sum() / 2
    return lr.KroneckerOperator(terms, (size,) * count), energy


def lowest_of_laplacian(size, order, count):
    """The eigenvalues of `lr.laplacian((size,) * order)`."""
    line = (2 * (size + 1) * np.sin(np.pi / 2 * np.arange(1, size + 1) / (size + 1))) ** 2
    found = np.zeros(1)
    for _ in range(order):
        found = np.sort(np.add.outer(found, line[:count]), axis=None)[:count]
    return found
