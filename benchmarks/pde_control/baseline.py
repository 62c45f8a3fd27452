"""A control problem in plain numpy, its sample average, and its true objective."""

import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
import scipy.stats

import torchlr as lr

_FEW_CONTROLS = 130  # Up to so many, the reference keeps a dense Hessian for each point.


@dataclass
class Case:
    """`operator`, `load` and `target` are constants, or what follows the laws in `lr.Parametric`:
    a tuple of its arguments. `power` is the pair (m, k) of a nonlinearity m yᵏ."""

    laws: list
    operator: tuple
    control_matrix: Any
    control_mass: Any
    mass: Any
    target: Any
    regularization: float
    level: float = 0.0
    bounds: tuple = (None, None)
    load: Any = None
    observation: Any = None
    power: tuple | None = None

    def statement(self):
        names = ("control_matrix", "control_mass", "mass", "bounds", "observation")
        given = {name: getattr(self, name) for name in names}
        for name in ("operator", "load", "target"):
            value = getattr(self, name)
            given[name] = lr.Parametric(self.laws, *value) if isinstance(value, tuple) else value
        if not (self.level or self.power):
            return lr.LinearControl(**given, regularization=self.regularization)
        if self.power:
            given["nonlinearity"] = lambda y, m=self.power[0], k=self.power[1]: m * y**k
        risk = lr.CVaR(self.level) if self.level else lr.Expectation()
        model = lr.EquationModel(**given)
        return lr.RiskControl(model=model, risk=risk, regularization=self.regularization)

    def at(self, name, point):
        value = getattr(self, name)
        if not isinstance(value, tuple):
            return 0.0 if value is None else value
        if callable(value[0]):
            return value[0](point)
        total = 0 if value[0] is None else value[0]
        for k, term in enumerate(value[1]):
            if isinstance(term, tuple):
                total = total + float(term[1](point[None])[0]) * term[0]
            elif term is not None:
                total = total + point[k] * term
        return total

    def points(self, count, seed):
        uniforms = scipy.stats.qmc.Sobol(len(self.laws), rng=seed).random(count) + 2.0**-31
        return np.column_stack([law.ppf(u) for law, u in zip(self.laws, uniforms.T, strict=True)])

    @cached_property
    def sensors(self):
        size = self.control_matrix.shape[0]
        return sp.eye_array(size, format="csr") if self.observation is None else self.observation

    def shares(self, costs):
        """The weight of each cost in the risk."""
        steps = np.maximum(np.linspace(0, 1, len(costs) + 1) - self.level, 0) / (1 - self.level)
        found = np.empty(len(costs))
        found[costs.argsort()] = np.diff(steps)
        return found

    def descend(self, objective, start, callback=None):
        """L-BFGS-B, in the norm of the control's mass and with the first objective as unit."""
        roots, unit = np.sqrt(self.control_mass.diagonal()), objective(start)[0]

        def scaled(v):
            value, gradient = objective(v / roots)
            return value / unit, gradient / roots / unit

        ends = zip(self.bounds, (-np.inf, np.inf), strict=True)
        found = scipy.optimize.minimize(
            scaled,
            start * roots,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*(roots * (e if b is None else b) for b, e in ends)),
            callback=callback and (lambda v: callback(v / roots)),
            options={"ftol": 1e-11, "gtol": 0, "maxcor": 30, "maxiter": 300},
        )
        return found.x / roots


def factorized(matrix):
    matrix = sp.csc_array(matrix)
    if not matrix.diagonal().all():
        return scipy.sparse.linalg.splu(matrix)
    options = {"diag_pivot_thresh": 0.01, "relax": 1, "options": {"SymmetricMode": True}}
    return scipy.sparse.linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", panel_size=4, **options)


class SampleAverage:
    """The objective and its gradient on Sobol points. A linear problem keeps its factorisations,
    and a nonlinear one starts Newton's method from the last state."""

    def __init__(self, case, count, seed):
        self._case, points = case, case.points(count, seed)
        self._matrices = [case.at("operator", p) for p in points]
        self._factors = [None if case.power else factorized(A) for A in self._matrices]
        self._fields = [(case.at("load", p), case.at("target", p)) for p in points]
        self._states = [np.zeros(case.control_matrix.shape[0])] * count

    def __call__(self, control):
        case, source = self._case, self._case.control_matrix @ control
        costs, forces = np.zeros(len(self._states)), []
        for k, (load, target) in enumerate(self._fields):
            misfit = case.sensors @ self._state(k, source + load) - target
            forces.append(case.mass @ misfit)
            costs[k] = misfit @ forces[-1] / 2
        shares, own = case.shares(costs), case.regularization * (case.control_mass @ control)
        adjoint = sum(
            shares[k] * self._factors[k].solve(case.sensors.T @ forces[k], "T")
            for k in np.flatnonzero(shares)
        )
        return shares @ costs + own @ control / 2, case.control_matrix.T @ adjoint + own

    def _state(self, k, source):
        if not self._case.power:
            return self._factors[k].solve(source)
        (m, power), A, y = self._case.power, self._matrices[k], self._states[k]
        while True:
            self._factors[k] = factorized(A + sp.diags_array(power * m * y ** (power - 1)))
            y = y - (step := self._factors[k].solve(A @ y + m * y**power - source))
            if np.linalg.norm(step) <= 1e-5 * np.linalg.norm(y):
                self._states[k] = y
                return y


class Quadratics:
    """The same for few controls of a linear problem, from the dense Hessian of each cost."""

    def __init__(self, case, count, seed):
        self._case, sources, grams = case, sp.csr_array(case.control_matrix).toarray(), []
        for p in case.points(count, seed):
            columns = np.column_stack([sources, 0 * sources[:, 0] + case.at("load", p)])
            misfits = case.sensors @ factorized(case.at("operator", p)).solve(columns)
            misfits[:, -1] -= case.at("target", p)
            grams.append(misfits.T @ (case.mass @ misfits))
        self._grams = np.array(grams)

    def __call__(self, control):
        case, extended = self._case, np.append(control, 1)
        images = (self._grams.reshape(-1, len(extended)) @ extended).reshape(-1, len(extended))
        shares = case.shares(costs := images @ extended / 2)
        own = case.regularization * (case.control_mass @ control)
        return shares @ costs + own @ control / 2, shares @ images[:, :-1] + own


def true_gap(case, count, start):
    """A function for the relative excess of a control's objective, on `count` direct solves."""
    dense = len(start) <= _FEW_CONTROLS and not case.power
    objective = (Quadratics if dense else SampleAverage)(case, count, seed=1000)
    least = objective(case.descend(objective, start))[0]
    return lambda control: objective(np.asarray(control))[0] / least - 1


def sampled(case, gap, wanted, most, seed):
    """The points and the seconds in which a sample average reaches a gap, if it is told both how
    many points suffice and when to stop. If `most` do not, it is their time."""
    count = 8
    while True:
        begin, steps = time.process_time(), []
        objective = SampleAverage(case, count, seed=count + seed)
        start = np.zeros(case.control_matrix.shape[1]).clip(*case.bounds)
        case.descend(objective, start, lambda u, s=steps: s.append((time.process_time(), u)))
        if gap(steps[-1][1]) <= wanted:
            low, high = -1, len(steps) - 1
            while high - low > 1:
                middle = (low + high) // 2
                low, high = (low, middle) if gap(steps[middle][1]) <= wanted else (middle, high)
            return count, steps[high][0] - begin
        if count >= most:
            return -count, steps[-1][0] - begin
        count *= 2
