"""The problems of a model that were put aside until the optimisers were thought to be done."""

import numpy as np
import torch
from scipy.stats import beta, gamma, gumbel_r, norm, uniform, weibull_min

import torchlr as lr
from benchmarks.gauntlet.developed import log_normal, tensor
from benchmarks.gauntlet.references import Penalized, Reliable, Sampled


def wood(u, p):
    """Moré, Garbow and Hillstrom, "Testing unconstrained optimization software", problem 14."""
    a, b, c, d = u.T
    valleys = 100 * (b - p[:, 0] * a**2) ** 2 + 90 * (d - p[:, 1] * c**2) ** 2
    rest = 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10
    return valleys + (p[:, 2] - a) ** 2 + (p[:, 3] - c) ** 2 + rest


def weber(u, p):
    """Katz and Cooper, "An always-convergent numerical scheme for a random locational equilibrium
    problem": the weighted distance from five customers whose places are uncertain."""
    places = tensor([[0, 0], [8, 1], [3, 9], [11, 7], [5, 4]]) + p.unflatten(1, (5, 2))
    return (u[:, None] - places).norm(dim=2) @ tensor([3, 1, 2, 1.5, 0.5])


def kelly(u, p):
    """Kelly, "A new interpretation of information rate": the growth of wealth from three assets."""
    return -(1.02 + (u * (p - 1.02)).sum(1)).log()


def hedge(u, p):
    """Alexander, Coleman and Li, "Minimizing CVaR and VaR for a portfolio of derivatives": a short
    call, hedged with the stock and with two other calls."""
    payoffs = torch.column_stack([p - 100, (p - 90).relu() - 14.5, (p - 115).relu() - 3.4])
    return (p[:, 0] - 100).relu() - (u * payoffs).sum(1)


def assembly(u, p):
    """Shapiro, Dentcheva and Ruszczyński, "Lectures on stochastic programming", §1.3: two products
    share a part, and the dearer is served first."""
    first = torch.minimum(torch.minimum(u[:, 0], u[:, 2]), p[:, 0])
    second = torch.minimum(torch.minimum(u[:, 1], u[:, 2] - first), p[:, 1])
    return u @ tensor([2, 1.5, 3]) - 12 * first - 9 * second


def fishery(u, p):
    """Clark, "Mathematical bioeconomics": the discounted profit of twelve seasons of effort."""
    stock, profit = p[:, 2], 0
    for season, effort in enumerate(u.T):
        caught = stock * (1 - (-effort).exp())
        profit = profit + 0.95**season * (caught - 0.1 * effort - 0.2 * effort**2)
        left = stock - caught
        stock = left * (1 + p[:, 0]) / (1 + p[:, 0] * left / p[:, 1])
    return -profit - 0.5 * stock


def replacement(u, p):
    """Barlow and Hunter, "Optimum preventive maintenance policies": the cost per hour of overhauls
    at a fixed interval, with minimal repairs between them."""
    return (500 + p[:, 0] * (u[:, 0] / p[:, 1]) ** p[:, 2]) / u[:, 0]


def column(u, p):
    """Kuschel and Rackwitz, "Two basic problems in reliability-based structural optimization"."""
    (b, h), strength = u.T, p[:, 2]
    force, moment = 500 + 100 * p[:, 0], 2000 + 400 * (p[:, 0] / 2 + 0.75**0.5 * p[:, 1])
    return b * h, (4 * moment / (b * h**2 * strength) + (force / (b * h * strength)) ** 2 - 1)[
        :, None
    ]


def truss(u, p):
    """Jin, Du and Chen, "The use of metamodeling techniques for optimization under uncertainty":
    two tubes that may neither yield nor buckle."""
    (diameter, height), (load, span, modulus, wall) = u.T, p.T
    length = torch.hypot(span, height)
    stress = load * length / (2 * np.pi * wall * diameter * height)
    critical = np.pi**2 * modulus * (diameter**2 + wall**2) / (8 * length**2)
    limits = torch.stack([stress / 400 - 1, stress / critical - 1], dim=1)
    return 2e-6 * np.pi * diameter * wall * length, limits


def reservoir(u, p):
    """Prékopa and Szántai, "On optimal regulation of a storage level with application to the water
    level regulation of a lake": six releases that keep the level between two marks."""
    level = 50 + (p - u).cumsum(1)
    worth = tensor([1, 1.4, 2, 1.7, 1.2, 0.8])
    return -(worth * (1 + u).sqrt()).sum(1), torch.cat([30 - level, level - 90], dim=1)


PROBLEMS = {
    "wood": Sampled(
        cost=wood, laws=[norm(1, 0.05)] * 4, start=[-3, -1, -3, -1], bounds=(-4, 4), local=True
    ),
    "weber": Sampled(
        cost=weber, laws=[norm()] * 10, start=[0, 0], bounds=(-5, 15), risk=lr.CVaR(0.9)
    ),
    "kelly": Sampled(
        cost=kelly,
        laws=[log_normal(1.06, 0.4), log_normal(1.08, 0.55), beta(4, 2, 0.3, 1.11)],
        start=[0, 0, 0],
        bounds=(0, 0.33),
    ),
    "hedge": Sampled(
        cost=hedge,
        laws=[log_normal(100.5, 22)],
        start=[0, 0, 0],
        bounds=(-1, 1),
        risk=lr.CVaR(0.95),
    ),
    "assembly": Sampled(
        cost=assembly,
        laws=[gamma(8, scale=10), weibull_min(2, scale=120)],
        start=[10, 20, 40],
        bounds=(0, 400),
    ),
    "fishery": Sampled(
        cost=fishery,
        laws=[uniform(0.4, 0.6), log_normal(1, 0.2), beta(5, 3)],
        start=[0.1] * 12,
        bounds=(0, 1),
        risk=lr.MeanStd(1.0),
        samples=2**14,
    ),
    "replacement": Sampled(
        cost=replacement,
        laws=[log_normal(2000, 800), log_normal(1000, 200), uniform(1.5, 2)],
        start=[100],
        bounds=(10, 1e4),
        risk=lr.CVaR(0.8),
    ),
    "column": Reliable(
        cost=column,
        laws=[norm(), norm(), log_normal(5, 0.5)],
        start=[10, 20],
        bounds=([5, 15], [15, 25]),
    ),
    "truss": Reliable(
        cost=truss,
        laws=[gumbel_r(1.45e5, 8e3), norm(750, 10), log_normal(2.1e5, 1e4), norm(2.5, 0.1)],
        start=[50, 600],
        bounds=([20, 200], [80, 1000]),
    ),
    "reservoir": Penalized(
        cost=reservoir,
        laws=[gamma(16, scale=mean / 16) for mean in (30, 22, 12, 8, 14, 25)],
        start=[10] * 6,
        bounds=(0, 60),
        penalty=1.0,
        smoothing=0.1,
    ),
}
