"""Small PDEs as plain arrays, and their optimal controls from dense solves."""

import numpy as np
import scipy.optimize
import scipy.stats as st

import torchlr as lr
from tests.dense import stencil, stiffness

SYMMETRIC = st.uniform(-1, 2)


def parts(size=23, count=3):
    owner = np.arange(size + 1) * count // (size + 1)
    return [stiffness(1.0 * (owner == k)).toarray() for k in range(count)]


def wind(size=23):
    return stencil(size, -0.5, 0.0, 0.5).toarray()


def sobol(laws, count=4096):
    uniforms = st.qmc.Sobol(len(laws), rng=7).random(count)
    return np.column_stack([law.ppf(u) for law, u in zip(laws, uniforms.T, strict=True)])


def tracking(size=23, controls=4):
    x = np.arange(1, size + 1) / (size + 1)
    bumps = np.exp(-40 * (x[:, None] - np.linspace(0.1, 0.9, controls)) ** 2)
    return {
        "control_matrix": bumps / (size + 1),
        "mass": np.full(size, 1 / (size + 1)),
        "control_mass": np.ones(controls),
        "target": 0.1 * np.sin(np.pi * x**2),
    }


def cvar(costs, level):
    return np.sort(costs)[round(level * len(costs)) :].mean()


class Dense:
    """The states at Sobol points, as affine functions of the control."""

    def __init__(self, laws, matrix, given, load=None, target=None, count=4096):
        points, B = sobol(laws, count), given["control_matrix"]
        loads = [0 * B[:, 0] if load is None else load(p) for p in points]
        sources = np.array([np.column_stack([B, f]) for f in loads])
        self.responses = np.linalg.solve(np.array(list(map(matrix, points))), sources)
        self.targets = given["target"] if target is None else np.array(list(map(target, points)))
        self.sensors = given.get("observation", np.eye(len(B)))
        self.mass = given["mass"]

    def states(self, u):
        return self.responses @ np.append(np.asarray(u), 1)

    def costs(self, u):
        return (self.states(u) @ self.sensors.T - self.targets) ** 2 @ self.mass / 2

    def gap(self, u, regularization, risk=np.mean, bounds=None, constraints=()):
        u = np.asarray(u)
        size = np.abs(u).max()

        def objective(v):
            return risk(self.costs(size * v)) + regularization * size**2 * v @ v / 2

        unit = objective(u / size)
        found = scipy.optimize.minimize(
            lambda v: objective(v) / unit,
            u / size,
            method="SLSQP",
            bounds=bounds and [np.array(bounds) / size] * len(u),
            constraints=[{"type": "ineq", "fun": lambda v, f=f: f(size * v)} for f in constraints],
            tol=1e-10,
        )
        return 1 / found.fun - 1


def controlled(operator, given, risk=None, regularization=1e-5, constraints=(), **more):
    model = lr.EquationModel(operator=operator, **given | more)
    return lr.RiskControl(
        model=model,
        risk=risk or lr.Expectation(),
        regularization=regularization,
        constraints=constraints,
    )
