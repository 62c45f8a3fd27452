"""`RiskControl` under constraints, with the defaults, against exact deterministic equivalents.

    python benchmarks/constraints.py --seeds 5

Each problem has a formula or an independent sample for its true objective and its true constraints.
The table has the worst over the seeds: of the objective's relative error, and of each probability
over its target.
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.stats as st
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

import torchlr as lr

NORMAL = st.norm()


class Case(NamedTuple):
    problem: lr.RiskControl
    optimum: float
    objective: Any
    """The true one, of a numpy control."""
    ratio: Any = None
    """Likewise, the largest probability over its target."""


def stated(function, laws, start, *constraints, risk=None, bounds=None):
    model = lr.Model(function, laws, start=start, bounds=bounds)
    return lr.RiskControl(model=model, risk=risk or lr.Expectation(), constraints=constraints)


def least(objective, start, constraints, bounds=None):
    options = {"ftol": 1e-14, "maxiter": 2000}
    return scipy.optimize.minimize(
        objective, start, method="SLSQP", constraints=constraints, bounds=bounds, options=options
    ).fun


def sampled(function, points, target, joint=False):
    def ratio(u):
        failed = function(torch.from_numpy(u).expand(len(points), -1), points)[1] > 0
        return float((failed.any(1, True) if joint else failed).double().mean(0).max()) / target

    return ratio


def normals(order):
    return NORMAL.ppf(st.qmc.Sobol(order, rng=1).random(2**21) + 2.0**-31)


def portfolio(level, returns, covariance, wanted):
    count, factor = len(returns), NORMAL.pdf(NORMAL.ppf(level)) / (1 - level)
    rows = [LinearConstraint(np.ones(count), 1, 1), LinearConstraint(returns, wanted)]
    law, start = st.multivariate_normal(returns, covariance), np.full(count, 1 / count)

    def cvar(u):
        return factor * np.sqrt(u @ covariance @ u) - returns @ u

    problem = stated(
        lambda u, p: -(u * p).sum(1), law, start, *rows, risk=lr.CVaR(level), bounds=(0, None)
    )
    return Case(problem, least(cvar, start, rows, [(0, None)] * count), cvar)


def three_assets(level):
    """Rockafellar and Uryasev, "Optimization of conditional value-at-risk"."""
    upper = [[324625, 22983, 420395], [0, 49937, 19247], [0, 0, 764097]]
    covariance = 1e-8 * (upper + np.triu(upper, 1).T)
    return portfolio(level, np.array([0.0101110, 0.0043532, 0.0137058]), covariance, 0.011)


def thirty_assets():
    random = np.random.default_rng(0)
    factors = random.normal(0.02, 0.02, (30, 3))
    covariance = factors @ factors.T + np.diag(random.uniform(0.02, 0.06, 30) ** 2)
    return portfolio(0.95, random.uniform(0, 0.02, 30), covariance, 0.012)


def beam(u, p):
    (w, t), (strength, modulus, x, y) = u.T, p.T
    stress = 600 * y / (w * t**2) + 600 * x / (w**2 * t)
    deflection = 4e6 / (modulus * w * t) * ((y / t**2) ** 2 + (x / w**2) ** 2).sqrt()
    return w * t, torch.stack([stress - strength, deflection - 2.2535], dim=1)


def cantilever():
    means, deviations = np.array([[4e4, 2.9e7, 500, 1000], [2e3, 1.45e6, 100, 100]])
    safe = lr.ChanceConstraint(bounds=(None, 0), probability=0.00135)
    problem = stated(beam, list(map(st.norm, means, deviations)), [2.0, 2.0], safe, bounds=(1, 4))
    points = torch.from_numpy(means + deviations * normals(4))
    return Case(problem, 9.52, np.prod, sampled(beam, points, 0.00135))


def three_limit_states():
    """Youn and Choi, "A new response surface methodology for reliability-based design
    optimization". The optimum is that which plain sampling gives."""

    def function(u, p):
        x, y = (u + 0.3 * p).T
        margins = [
            x**2 * y / 20 - 1,
            (x + y - 5) ** 2 / 30 + (x - y - 12) ** 2 / 120 - 1,
            80 / (x**2 + 8 * y + 5) - 1,
        ]
        return u.sum(1), -torch.stack(margins, dim=1)

    points = torch.from_numpy(normals(2))

    def quantiles(u):
        return function(torch.from_numpy(u)[None], points)[1][:, :2].quantile(1 - 0.00135, 0)

    best = scipy.optimize.root(quantiles, [3.45, 3.28], options={"eps": 1e-5}).x
    safe = lr.ChanceConstraint(bounds=(None, 0), probability=0.00135)
    problem = stated(function, [NORMAL] * 2, [5.0, 5.0], safe, bounds=(0, 10))
    return Case(problem, best.sum(), np.sum, sampled(function, points, 0.00135))


def warehouses():
    """Twelve stocks against log-normal demands, all of which are to be met at once."""
    prices, spreads = np.linspace(1, 3, 12), np.linspace(0.2, 0.8, 12)

    def ratio(u):
        return -np.expm1(NORMAL.logcdf(np.log(u) / spreads).sum()) / 0.01

    served = lr.ChanceConstraint(bounds=(0, None), probability=0.01, joint=True)
    laws, costs = [st.lognorm(spread) for spread in spreads], torch.from_numpy(prices)
    problem = stated(lambda u, p: (u @ costs, u - p), laws, np.ones(12), served, bounds=(0, None))
    limit = NonlinearConstraint(lambda u: np.log(ratio(u)), -np.inf, 0)
    return Case(
        problem, least(prices.dot, np.exp(3 * spreads), limit, [(1, None)] * 12), prices.dot, ratio
    )


def heated_rod():
    """Ten heaters, and a bound at each of 60 nodes under 40 random sources."""
    x = np.linspace(0, 1, 62)[1:-1]
    green = np.minimum.outer(x, x) - np.outer(x, x)
    heat = green @ np.exp(-200 * np.subtract.outer(x, np.linspace(0.05, 0.95, 10)) ** 2) / 61
    noise = green @ (np.sin(np.pi * np.outer(x, k := np.arange(1, 41))) * np.sqrt(k)) / 61
    spreads, limit = np.linalg.norm(noise, axis=1), 0.9

    def function(u, p):
        y = u @ torch.from_numpy(heat.T) + p @ torch.from_numpy(noise.T)
        return (y - 1).square().mean(1) + 1e-5 * u.square().sum(1), y

    def objective(u):
        return np.mean((heat @ u - 1) ** 2 + spreads**2) + 1e-5 * u @ u

    rows = LinearConstraint(heat, ub=limit - NORMAL.isf(0.01) * spreads)
    cool = lr.ChanceConstraint(bounds=(None, limit), probability=0.01)
    return Case(
        stated(function, [NORMAL] * 40, np.zeros(10), cool),
        least(objective, np.zeros(10), rows),
        objective,
        lambda u: NORMAL.sf((limit - heat @ u) / spreads).max() / 0.01,
    )


def hock_schittkowski_71():
    def objective(u):
        return u[..., 0] * u[..., 3] * u[..., :3].sum(-1) + u[..., 2]

    rows = [
        NonlinearConstraint(lambda u: u.prod(), 25, np.inf),
        NonlinearConstraint(lambda u: u @ u, 40, 40),
    ]
    laws, start = [st.norm(1, 0.1)] * 4, [1.0, 5.0, 5.0, 1.0]
    problem = stated(lambda u, p: objective(u * p), laws, start, *rows, bounds=(1, 5))

    def mean(u):
        return objective(u) + 0.01 * u[0] ** 2 * u[3]

    return Case(problem, least(mean, start, rows, [(1, 5)] * 4), mean)


def rosenbrock_in_a_disk():
    def function(u, p):
        x, y = u.T
        return (1 - x) ** 2 + 100 * (y - x**2) ** 2, (u.square().sum(1) * p[:, 0])[:, None]

    factor = 1 + 0.2 * NORMAL.pdf(NORMAL.isf(0.05)) / 0.05
    limit = lr.RiskConstraint(risk=lr.CVaR(0.95), upper=1.0)
    disk = NonlinearConstraint(lambda u: factor * u @ u, -np.inf, 1)
    rosen = scipy.optimize.rosen
    problem = stated(function, [st.norm(1, 0.2)], [-1.2, 1.0], limit)
    return Case(problem, least(rosen, [0.0, 0.0], disk), rosen)


CASES = {
    "portfolio 0.9": lambda: three_assets(0.9),
    "portfolio 0.95": lambda: three_assets(0.95),
    "portfolio 0.99": lambda: three_assets(0.99),
    "cantilever": cantilever,
    "three limit states": three_limit_states,
    "thirty assets": thirty_assets,
    "warehouses": warehouses,
    "heated rod": heated_rod,
    "Hock-Schittkowski 71": hock_schittkowski_71,
    "Rosenbrock in a disk": rosenbrock_in_a_disk,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lr.ConvergenceWarning)
    for name in (name for name in CASES if name.startswith(tuple(arguments.names))):
        case, start = CASES[name](), time.perf_counter()
        found = [lr.minimize(case.problem, seed=seed) for seed in range(arguments.seeds)]
        seconds, controls = (time.perf_counter() - start) / len(found), [s.x.numpy() for s in found]
        true, reported = (
            max(abs(value / case.optimum - 1) for value in values)
            for values in (map(case.objective, controls), (s.objective for s in found))
        )
        ratio = f", probability {max(map(case.ratio, controls)):.3f}" if case.ratio else ""
        print(
            f"{name}: {sum(s.converged for s in found)} converged, error {true:.1e} "
            f"(as reported {reported:.1e}){ratio}, controls within "
            f"{np.ptp(controls, 0).max():.1e}, {np.median([s.evaluations for s in found]):,.0f} "
            f"runs, {seconds:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
