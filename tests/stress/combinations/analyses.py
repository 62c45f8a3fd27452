"""Solves, surrogates and statistics. Each call returns the result, and its true error over twice
the tolerance. A tail statistic adds its true error and its error bar."""

from functools import partial

import numpy as np
import torch

import torchlr as lr
from tests.stress.cases import pick
from tests.stress.combinations.rod import RARE, product, quantiles

MANY = 2**17


def rms(values, weights):
    return np.sqrt(weights @ np.square(values).reshape(len(values), -1).sum(1))


def deviation(values, weights):
    return rms(values - weights @ values, weights)


def tail(values, weights, level):
    """The quantile and the CVaR."""
    order = values.argsort()
    below = weights[order].cumsum()
    shares = np.diff(below.clip(level), prepend=level) / (1 - level)
    return values[order[below.searchsorted(level)]], shares @ values[order]


def solved(rod, rtol):
    load, options = rod.scaled(rod.load), {"rtol": rtol, "seed": rod.seed}
    if rod.nodes is None:
        return lr.solve(rod.stated(), load, format=rod.format, **options)
    load = rod.nodes.constant(load, format=rod.format)
    return lr.solve(rod.stated(), load, grid=rod.nodes, **options)


def solve(rod):
    found, (points, weights) = (
        solved(rod, rtol := pick(rod.random, [1e-2, 1e-3, 1e-4])),
        rod.reference(),
    )
    exact = rod.responses(points)[:, :, -1]
    ours = found(points) if rod.nodes is None else found.x.to_dense().flatten(1).T
    return found, rms(ours.numpy() - exact, weights) / rms(exact, weights) / (2 * rtol)


def built(rod):
    """A surrogate of the temperature, and the error that its tolerance allows."""
    rtol, (points, weights) = pick(rod.random, [1e-2, 1e-3]), rod.reference()
    exact, options = rod.temperature(points), {"format": rod.format, "seed": rod.seed}
    if rod.nodes is not None:
        found = lr.surrogate(rod.black_box(), rod.nodes, rtol=rtol / 1e3, **options)
        return found, rtol / 1e3 * rms(exact, weights)
    if rod.random.random() < 0.3:
        options["x0"] = (planned := rod.planned(), rod.temperature(planned))
        if len(np.unique(planned, axis=0)) < 4:
            del options["x0"]
    found = lr.surrogate(rod.black_box(), rod.laws, rtol=rtol, **options)
    return found, rtol * deviation(exact, weights)


def surrogate(rod):
    (found, allowed), (points, weights) = built(rod), rod.reference()
    return found, rms(found(points).numpy() - rod.temperature(points), weights) / (2 * allowed)


def fit(rod):
    planned, (points, weights) = rod.planned(), rod.reference(law=True)
    given = map(rod.given, (planned, rod.temperature(planned)))
    rtol = pick(rod.random, [0.1, 0.3])
    found = lr.fit(*given, rod.nodes or rod.laws, rtol=rtol, format=rod.format, seed=rod.seed)
    exact = rod.temperature(points)
    return found, rms(found(points).numpy() - exact, weights) / deviation(exact, weights) / (
        2 * rtol
    )


def moments(rod):
    (found, allowed), (points, weights) = built(rod), rod.reference(2**15)
    exact = rod.temperature(points)
    ours, true = (
        (found.mean(), found.variance().sqrt()),
        (weights @ exact, deviation(exact, weights)),
    )
    return found, np.abs(np.subtract(ours, true)).max() / (2 * allowed)


def sobol_indices(rod):
    found, allowed = built(rod)
    if rod.nodes is not None:
        points, weights, masses = *rod.reference(), rod.nodes.weights[0].numpy()
    else:
        scores = np.linspace(-5, 5, 41 if rod.order > 2 else 201)
        values, masses = marginal(rod.law, scores)
        points, weights = product(*[values] * rod.order), product(*[masses] * rod.order).prod(1)
    exact = rod.temperature(points)
    means = (weights * exact).reshape(len(masses), -1).sum(1) / masses
    # The root of an index is a ratio of two deviations, each of which is off by at most the error.
    spread, ours = deviation(exact, weights), float(found.sobol_indices().first[0]) ** 0.5
    return found, abs(ours * spread - deviation(means, masses)) / (4 * allowed)


def marginal(law, scores):
    """A fine rule of one parameter."""
    masses = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    if law == "discrete":
        return RARE.xk, RARE.pk
    if law == "mixture":
        pairs = [(0.9 + 0.05 * scores, 0.85 * masses), (1.6 + 0.1 * scores, 0.15 * masses)]
        values, masses = (np.concatenate(part)[::2] for part in zip(*pairs, strict=True))
        return values, masses / masses.sum()
    return quantiles(law, torch.special.ndtr(torch.from_numpy(scores)).numpy()), masses


def statistic(name, rod):
    level, (points, weights) = pick(rod.random, [0.9, 0.99, 0.999]), rod.reference(MANY, law=True)
    if rod.nodes is None and rod.random.random() < 0.3:
        found, output = solved(rod, 1e-3), rod.sensor
        exact = rod.responses(points)[:, output, -1]
    else:
        found, output, exact = built(rod)[0], (), rod.temperature(points)
    quantile, cvar = tail(exact, weights, level)
    # A discrete output has no run exactly at this threshold.
    threshold = quantile - 1e-3 * deviation(exact, weights)
    argument = threshold if name == "exceedance" else level
    true = {"quantile": quantile, "cvar": cvar, "exceedance": weights @ (exact > threshold)}[name]
    ours = getattr(found, name)(argument, seed=rod.seed)
    # Both count as at least the rounding errors, so that an exact answer has a ratio of 1.
    pair = abs(float(ours[output]) - true), float(ours.error[output])
    return found, 0.0, tuple(max(x, 1e-8 * abs(true)) for x in pair)


CALLS = {f.__name__: f for f in (solve, surrogate, fit, moments, sobol_indices)}
CALLS |= {name: partial(statistic, name) for name in ("quantile", "cvar", "exceedance")}
