"""Problems of a model with one control for all parameters, and their answers by plain sampling."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
import scipy.stats
import torch

import torchlr as lr


@dataclass(frozen=True, kw_only=True)
class Sampled:
    """`local` tells that it has several minima, of which any will do."""

    cost: Callable
    laws: list
    start: list
    bounds: tuple = (-np.inf, np.inf)
    risk: Any = field(default_factory=lr.Expectation)
    regularization: float = 0.0
    local: bool = False
    samples: int = 2**16

    def statement(self, variant):
        return lr.RiskControl(
            model=self.model(variant),
            risk=self.risk,
            regularization=variant.factor * self.regularization,
        )

    def model(self, variant, masses=None):
        units = self.units(variant)

        def function(u, p):
            found = self.cost(u / units, p.flip(1) if variant.reverse else p)
            if isinstance(found, tuple):
                return variant.factor * found[0] + variant.shift, found[1]
            return variant.factor * found + variant.shift

        return lr.Model(
            function,
            self.laws[::-1] if variant.reverse else self.laws,
            start=units * torch.tensor(self._start(variant.start)),
            bounds=tuple(units * torch.tensor(end) for end in self.box),
            control_mass=units**-2 if self.regularization else masses,
        )

    def units(self, variant):
        return torch.tensor([variant.unit] + [1.0] * (len(self.start) - 1), dtype=torch.float64)

    def x0(self, variant):
        return None

    def gap(self, solution, variant):
        u = solution.x / self.units(variant)
        best = self._minimized(u.numpy()) if self.local else self.optimum
        least = float(self.objective(torch.tensor(best)))
        return (float(self.objective(u)) - least) / abs(least)

    @cached_property
    def box(self):
        return [np.broadcast_to(end, len(self.start)).astype(float) for end in self.bounds]

    @cached_property
    def points(self):
        uniforms = scipy.stats.qmc.Sobol(len(self.laws), rng=12345).random(self.samples) + 2.0**-31
        pairs = zip(self.laws, uniforms.T, strict=True)
        return torch.tensor(np.column_stack([law.ppf(column) for law, column in pairs]))

    @cached_property
    def optimum(self):
        return self._minimized(np.array(self.start, float))

    def objective(self, u):
        costs = self.losses(u)
        if isinstance(self.risk, lr.CVaR):
            costs = costs.topk(round((1 - self.risk.level) * len(costs)), sorted=False).values
        spread = self.risk.std_weight * costs.std() if isinstance(self.risk, lr.MeanStd) else 0
        return costs.mean() + spread + self.regularization / 2 * u @ u

    def losses(self, u):
        return self.cost(u.expand(self.samples, -1), self.points)

    def _start(self, kind):
        start, (lower, upper) = np.array(self.start, float), self.box
        if kind == "optimum":
            return self.optimum
        if kind == "bound":  # Each control at its farther bound. One without any goes far out.
            ends = np.where(
                np.nan_to_num(upper, posinf=-1e300) - start > start - lower, upper, lower
            )
            ends = np.where(np.isfinite(ends), ends, upper)
            return np.where(np.isfinite(ends), ends, 3 * start + 1)
        return start

    def _minimized(self, start):
        """L-BFGS-B stalls on kinks. A run from where it stalled goes on, or else a simplex does."""
        sizes = np.where(start == 0, 1.0, abs(start))

        def function(x):
            gradient, value = torch.func.grad_and_value(self.objective)(torch.tensor(x * sizes))
            return float(value), gradient.numpy() * sizes

        x, bounds = start / sizes, scipy.optimize.Bounds(*(end / sizes for end in self.box))
        for _ in range(3):
            options = {"ftol": 1e-13, "gtol": 0, "maxcor": 50, "maxls": 50, "maxfun": 300}
            x = scipy.optimize.minimize(function, x, jac=True, bounds=bounds, options=options).x
        for _ in range(2 * (len(x) <= 4)):
            x = scipy.optimize.minimize(
                lambda x: float(self.objective(torch.tensor(x * sizes))),
                x,
                method="Nelder-Mead",
                bounds=bounds,
                options={"xatol": 1e-5, "fatol": np.inf},
            ).x
        return x * sizes


@dataclass(frozen=True, kw_only=True)
class Penalized(Sampled):
    """`cost` also gives a state, which is to stay below zero, under a given penalty."""

    penalty: float
    smoothing: float

    def statement(self, variant):
        return lr.StateConstraints(
            model=self.model(variant),
            bounds=(None, 0),
            penalty=variant.factor * self.penalty,
            smoothing=self.smoothing,
            regularization=variant.factor * self.regularization,
        )

    def losses(self, u):
        costs, states = super().losses(u)
        excess = torch.nn.functional.softplus(states, beta=1 / self.smoothing)
        return costs + self.penalty / 2 * excess.square().sum(1)


@dataclass(frozen=True, kw_only=True)
class Reliable(Sampled):
    """The same under `penalty="auto"`, which aims at a probability of failure of 0.001. A design
    may fail three times as often, and may cost as much as the best that fails a third as often."""

    samples: int = 2**18

    def statement(self, variant):
        return lr.StateConstraints(model=self.model(variant), bounds=(None, 0), penalty="auto")

    def gap(self, solution, variant):
        costs, states = self.losses(solution.x / self.units(variant))
        if (states > 0).any(1).double().mean() > 3e-3:
            return np.inf
        allowed = float(self.losses(torch.tensor(self.optimum))[0].mean())
        return max(0.0, (float(costs.mean()) - allowed) / abs(allowed))

    def _minimized(self, start):
        def margin(x):
            return -np.quantile(self.losses(torch.tensor(x * start))[1].amax(1), 1 - 1e-3 / 3)

        size = abs(float(self.losses(torch.tensor(start))[0].mean()))
        found = scipy.optimize.minimize(
            lambda x: float(self.losses(torch.tensor(x * start))[0].mean()) / size,
            np.ones_like(start),
            method="SLSQP",
            bounds=scipy.optimize.Bounds(*(end / start for end in self.box)),
            constraints={"type": "ineq", "fun": margin},
            options={"eps": 1e-3, "ftol": 1e-5},
        )
        return found.x * start
