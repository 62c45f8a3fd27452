"""The least objective of a problem, by scipy's SLSQP on its closed form or on a fixed sample."""

from functools import cache

import numpy as np
from scipy import optimize, special

from benchmarks.costly.problem import risk_of

_STARTS = 4
_COARSE = 32  # The starts are compared on this many times fewer points.
_SLACK = 1e-3


def optimum(problem):
    """The best of several local minima on a small sample, refined on the whole."""
    random = np.random.default_rng(0)
    starts = [problem.start, *random.uniform(*problem.box, (_STARTS - 1, len(problem.start)))]
    starts += [problem.near] if problem.near else []
    minima = [_descend(problem, start, problem.samples // _COARSE) for start in starts]
    *_, best = min(minima, key=lambda minimum: minimum[:2])
    infeasible, _, best = _descend(problem, best, problem.samples)
    if infeasible:
        raise RuntimeError("SLSQP found no control that meets the constraints")
    return best


def _descend(problem, start, samples):
    """Whether a local minimum is infeasible, its objective and its control."""
    lower, upper = problem.box
    unit = abs(_figures(problem, np.array(start, float), samples)[0]) or 1.0

    def control(x):
        return lower + (upper - lower) * np.clip(x, 0, 1)

    @cache
    def figures(*x):
        return _figures(problem, control(x), samples)

    def margins(x):
        return figures(*x)[1]

    x = (start - lower) / (upper - lower)
    constraints = [_scaled(given, control) for given in problem.constraints]
    if len(margins(x)):
        constraints.append(optimize.NonlinearConstraint(margins, 0, np.inf))
    options = {"fun": lambda x: figures(*x)[0] / unit, "bounds": [(0, 1)] * len(x)}
    accuracy = {"ftol": 1e-13 if problem.exact else 1e-7, "maxiter": 60}
    x = optimize.minimize(
        x0=x, method="SLSQP", constraints=constraints, options=accuracy, **options
    ).x
    if not constraints and len(x) <= 4:  # SLSQP stalls on kinks and in narrow valleys.
        accuracy = {"xatol": 1e-8 if problem.exact else 1e-4, "fatol": np.inf}
        x = optimize.minimize(x0=x, method="Nelder-Mead", options=accuracy, **options).x
    infeasible = any(
        np.any((c.fun(x) < c.lb - _SLACK) | (c.fun(x) > c.ub + _SLACK)) for c in constraints
    )
    return infeasible, figures(*x)[0], control(x)


def _scaled(given, control):
    """One of scipy's constraints, as a function of the point in the unit box."""
    function = given.A.dot if isinstance(given, optimize.LinearConstraint) else given.fun
    return optimize.NonlinearConstraint(lambda x: function(control(x)), given.lb, given.ub)


def _figures(problem, u, samples):
    """The objective, and margins of about unit size that must not be negative."""
    if problem.exact and problem.probability:
        objective, probability = problem.exact(u)
        return objective, _safety_index([probability]) - _safety_index(problem.probability)
    if problem.exact:
        return problem.exact(u), np.empty(0)
    costs, limits = problem.outputs(u, problem.points[:samples])
    objective = risk_of(problem.risk, costs)
    if limits is None:
        return objective, np.empty(0)
    if problem.limit_risk:
        levels = [risk_of(problem.limit_risk, limit) for limit in limits]
    else:
        levels = [_upper_quantile(limit, problem.probability) for limit in limits]
    return objective, -np.array(levels) / limits.std(1)


def _safety_index(probability):
    return -special.ndtri(np.clip(probability, 1e-300, 1 - 1e-16))


def _upper_quantile(values, probability):
    """A mean of the order statistics around the quantile, which is smoother than one of them."""
    failures = round(probability * len(values))
    reach = max(1, failures // 8)
    tail = np.partition(values, -failures - reach)[-failures - reach :]
    return np.sort(tail)[: 2 * reach].mean()
