"""A problem, its statement as a black box, and the truth about a control.

    problem = developed.PROBLEMS["cantilever"]
    box = problem.black_box(seed=0)
    solution = lr.minimize(problem.statement(box), max_runs=500)
    print(box.runs, problem.judge(solution.x))

The truth comes from numpy and scipy alone.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, special, stats

import torchlr as lr

MAX_GAP = 0.01
MAX_RATIO = 1.3
MAX_EXCESS = 0.1  # In deviations. So far out, a normal tail of 1% grows by MAX_RATIO.
MAX_VIOLATION = 1e-4
_BATCH = 2**13  # Rows that stay in the processor's cache.


class Judgement(NamedTuple):
    """The truth about a control. A figure is 0 if the problem has no such constraint."""

    objective: float
    gap: float
    """Over the least objective, and relative to it. An unsafe design may have a negative one."""
    ratio: float
    """The largest probability of failure over its target."""
    excess: float
    """Under a `RiskConstraint`, the largest risk of a limit state in its standard deviations."""
    violation: float
    """Of the bounds and the constraints on the control, relative to their sizes."""
    constrained: np.ndarray
    """The probabilities or risks that are bounded, as in `solution.constraints[0].value`."""

    @property
    def admissible(self):
        return self.violation <= MAX_VIOLATION

    @property
    def hit(self):
        safe = self.ratio <= MAX_RATIO and self.excess <= MAX_EXCESS
        return self.gap <= MAX_GAP and safe and self.admissible


class BlackBox:
    """A model with noise, which counts its rows in `runs` and its CPU time in `seconds`."""

    def __init__(self, model, noise, seed):
        self.model, self.noise, self.random = model, noise, np.random.default_rng(seed)
        self.runs, self.seconds = 0, 0.0

    def __call__(self, u, p):
        self.runs += len(p)
        started = time.process_time()
        with np.errstate(all="ignore"):
            result = self.model(u, p)
        self.seconds += time.process_time() - started
        if isinstance(result, tuple):
            return tuple(map(self.random.normal, result, self.noise))
        return self.random.normal(result, self.noise[0])


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    model: Callable
    """Maps numpy rows of controls and parameters to costs, or to costs and limit states, which are
    safe up to 0."""
    laws: list
    start: list
    bounds: tuple = (-np.inf, np.inf)
    least: float | None = None
    """The least objective, from `references.py`."""
    status: str = "converged"
    """The right verdict. Under any other than this one there is no least objective."""
    correlation: Any = None
    """The matrix of the correlations of the parameters' normal scores."""
    risk: Any = field(default_factory=lr.Expectation)
    probability: float | None = None
    """The target of each limit state, or with `joint` of all together."""
    joint: bool = False
    limit_risk: Any = None
    """In place of a probability: this risk of each limit state is at most 0."""
    constraints: tuple = ()
    """scipy's, on the control."""
    noise: tuple = (0.0, 0.0)
    """The deviations of a normal noise on the cost and the limit states. The truth has none."""
    samples: int = 2**18
    """The number of Sobol points from which the truth comes."""
    exact: Callable | None = None
    """In place of those: maps a control to its objective, or to that and its probability."""
    near: list | None = None
    """A further start for the reference, where there are many local minima."""

    def black_box(self, seed=0):
        return BlackBox(self.model, self.noise, seed)

    def statement(self, box=None):
        """The `RiskControl` of a black box. A constraint on the limit states comes first."""
        laws = self.laws if self.correlation is None else lr.Correlated(self.laws, self.correlation)
        simulator = lr.Simulator(box or self.black_box())
        model = lr.Model(simulator, laws, start=np.array(self.start, float), bounds=self.box)
        limits = []
        if self.probability:
            options = {"probability": self.probability, "joint": self.joint}
            limits.append(lr.ChanceConstraint(bounds=(None, 0), **options))
        if self.limit_risk:
            limits.append(lr.RiskConstraint(risk=self.limit_risk, upper=0))
        return lr.RiskControl(model=model, risk=self.risk, constraints=[*limits, *self.constraints])

    def judge(self, control):
        u, ratio, excess, constrained = np.asarray(control, float), 0.0, 0.0, np.empty(0)
        if self.exact and self.probability:
            objective, *constrained = self.exact(u)
        elif self.exact:
            objective = self.exact(u)
        else:
            costs, limits = self.outputs(u, self.points)
            objective = risk_of(self.risk, costs)
            if self.probability:
                constrained = (~(limits <= 0)).mean(1)
            if self.limit_risk:
                constrained = np.array([risk_of(self.limit_risk, limit) for limit in limits])
                excess = float(max(0, *constrained / limits.std(1)))
        if self.probability:
            ratio = float(max(constrained) / self.probability)
        gap = np.nan if self.least is None else float(objective - self.least) / abs(self.least)
        return Judgement(
            float(objective), gap, ratio, excess, self._violation(u), np.array(constrained)
        )

    @cached_property
    def box(self):
        return tuple(np.broadcast_to(end, len(self.start)).astype(float) for end in self.bounds)

    @cached_property
    def points(self):
        uniforms = stats.qmc.Sobol(len(self.laws), rng=2718).random(self.samples) + 2.0**-31
        if self.correlation is not None:
            factor = np.linalg.cholesky(self.correlation)
            uniforms = special.ndtr(special.ndtri(uniforms) @ factor.T)
        return np.array([law.ppf(row) for law, row in zip(self.laws, uniforms.T, strict=True)]).T

    def outputs(self, u, points):
        """The costs without noise, and a row for each limit state, or for the worst if `joint`."""
        results = [
            self.model(np.tile(u, (len(batch), 1)), batch)
            for batch in np.array_split(points, max(1, len(points) // _BATCH))
        ]
        if not isinstance(results[0], tuple):
            return np.concatenate(results), None
        costs, limits = zip(*results, strict=True)
        rows = [batch.max(1)[None] if self.joint else batch.T.copy() for batch in limits]
        return np.concatenate(costs), np.hstack(rows)

    def _violation(self, u):
        ranges = [(u, *self.box)]
        for given in self.constraints:
            linear = isinstance(given, optimize.LinearConstraint)
            ranges.append((given.A @ u if linear else given.fun(u), given.lb, given.ub))
        return max(
            float(np.max(abs(value - allowed) / np.where(allowed, abs(allowed), 1)))
            for value, lower, upper in ranges
            for allowed in [np.clip(value, lower, upper)]
        )


def risk_of(risk, values):
    """The risk of equally likely values. Only the settings of `risk` are used."""
    match risk:
        case lr.Expectation():
            return values.mean()
        case lr.MeanStd():
            return values.mean() + risk.std_weight * values.std()
        case lr.CVaR():
            threshold = np.quantile(values, risk.level, method="inverted_cdf")
            return threshold + np.maximum(values - threshold, 0).mean() / (1 - risk.level)
        case lr.Entropic():
            return special.logsumexp(risk.aversion * values, b=1 / len(values)) / risk.aversion
    raise TypeError(f"there is no formula for {risk}")


def in_numpy(model):
    """A model of torch tensors as one of numpy arrays."""

    @wraps(model)
    def converted(u, p):
        result = model(torch.tensor(u), torch.tensor(p))
        return tuple(r.numpy() for r in result) if isinstance(result, tuple) else result.numpy()

    return converted
