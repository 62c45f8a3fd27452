"""Decisions under laws from data: a portfolio over scenarios, and the control of the tutorial."""

import runpy
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.stats as st

import torchlr as lr

LEVEL = 0.95
TUTORIAL = Path(__file__).parents[2] / "docs/examples/from_data_to_control.py"


def scenarios(count=500, assets=8):
    random = np.random.default_rng(0)
    market, own = random.standard_t(4, (count, 1)), random.standard_t(5, (count, assets))
    sizes = np.linspace(0.01, 0.04, assets)
    return sizes / 4 + sizes * (market * random.uniform(-0.3, 1, assets) + own)


def linear_program(returns):
    """That of Rockafellar and Uryasev, for the least CVaR."""
    count, assets = returns.shape
    costs = np.r_[np.zeros(assets), 1, np.full(count, 1 / (count * (1 - LEVEL)))]
    excesses = np.c_[-returns, -np.ones(count), -np.eye(count)]
    budget = [np.r_[np.ones(assets), np.zeros(1 + count)]]
    bounds = [(0, 1)] * assets + [(None, None)] + [(0, None)] * count
    return scipy.optimize.linprog(costs, excesses, np.zeros(count), budget, [1], bounds).fun


def least_cvar(returns, **options):
    """Our solution, and the least CVaR."""
    assets = returns.shape[1]
    start = np.full(assets, 1 / assets)
    model = lr.Model(
        lambda u, p: -(u * p).sum(1), lr.Empirical(returns), start=start, bounds=(0, 1)
    )
    budget = scipy.optimize.LinearConstraint(np.ones(assets), 1, 1)
    problem = lr.RiskControl(model=model, risk=lr.CVaR(LEVEL), constraints=[budget])
    return lr.minimize(problem, **options), linear_program(returns)


def tail_shares(values, weights, level):
    """The weights whose mean of the values is their CVaR."""
    order, found = np.argsort(-values), np.empty(len(values))
    found[order] = np.diff(weights[order].cumsum().clip(max=1 - level), prepend=0) / (1 - level)
    return found


def gap_of_the_tutorial(count=2**18):
    """Against dense solves at Sobol points of the prior, weighted by their likelihood."""
    names = runpy.run_path(TUTORIAL)
    flux, given, data = names["flux"], names["given"], names["data"]
    parts, mass = np.array([part.toarray() for part in names["parts"]]), given["mass"].toarray()
    responses, weights = [], []
    for points in np.split(0.4 + 1.2 * st.qmc.Sobol(4, seed=0).random(count), count // 1024):
        states = np.linalg.solve(np.tensordot(points, parts, 1), flux)
        misfits = np.square((states.sum(2) @ names["sensors"].T - data) / 0.02).sum(1) / 2
        responses.append(states[misfits < 20])
        weights.append(np.exp(-misfits[misfits < 20]))
    responses, weights = np.concatenate(responses), np.concatenate(weights)

    def objective(u):
        misses = responses @ u - given["target"]
        costs, penalty = (misses @ mass * misses).sum(1) / 2, 1e-2 * given["control_mass"] @ u
        shares = tail_shares(costs, weights / weights.sum(), 0.9)
        gradient = np.einsum("sn,snu->u", shares[:, None] * misses @ mass, responses)
        return shares @ costs + u @ penalty / 2, gradient + penalty

    ours, options = names["best"].x.numpy(), {"ftol": 1e-14, "gtol": 1e-12}
    least = scipy.optimize.minimize(
        objective, ours, jac=True, bounds=[(0, 2)] * len(ours), options=options
    )
    return objective(ours)[0] / least.fun - 1


def main():
    found, least = least_cvar(returns := scenarios())
    losses = -returns @ found.x.numpy()
    ours = tail_shares(losses, np.full(len(losses), 1 / len(losses)), LEVEL) @ losses
    print(f"The portfolio has {found.status}, with a gap of {ours / least - 1:.1e}")
    print(f"The control of the tutorial has a gap of {gap_of_the_tutorial():.1e}")
