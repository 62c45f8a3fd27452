"""The problems of a model on which the optimisers were developed."""

import numpy as np
import torch
from scipy.stats import lognorm, norm, uniform

import torchlr as lr
from benchmarks.gauntlet.references import Penalized, Reliable, Sampled


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def log_normal(mean, deviation):
    spread = np.log1p((deviation / mean) ** 2)
    return lognorm(spread**0.5, scale=mean * np.exp(-spread / 2))


def rosenbrock(u, p):
    """Rosenbrock, "An automatic method for finding the greatest or least value of a function"."""
    return (p[:, 0] - u[:, 0]) ** 2 + p[:, 1] * (u[:, 1] - p[:, 2] * u[:, 0] ** 2) ** 2


def newsvendor(u, p):
    """Arrow, Harris and Marschak, "Optimal inventory policy"."""
    return 5 * u[:, 0] - 7 * torch.minimum(u[:, 0], p[:, 0])


RETURNS = tensor([0.0101110, 0.0043532, 0.0137058])
COVARIANCE = tensor(
    [
        [0.00324625, 0.00022983, 0.00420395],
        [0.00022983, 0.00049937, 0.00019247],
        [0.00420395, 0.00019247, 0.00764097],
    ]
)


def portfolio(u, p):
    """Rockafellar and Uryasev, "Optimization of conditional value-at-risk". The control is the
    bond's share. The budget and a mean return of 0.011 give the other two."""
    bond, (first, second, third) = u[:, 0], RETURNS
    small_caps = (0.011 - second * bond - first * (1 - bond)) / (third - first)
    shares = torch.stack([1 - bond - small_caps, bond, small_caps], dim=1)
    return -(shares * (RETURNS + p @ torch.linalg.cholesky(COVARIANCE).T)).sum(1)


def farmer(u, p):
    """Birge and Louveaux, "Introduction to stochastic programming", §1.1. Wheat gets the rest."""
    acres = torch.column_stack([500 - u.sum(1), u])
    wheat, corn, beets = (acres * p).T
    bought = 238 * (200 - wheat).relu() + 210 * (240 - corn).relu()
    sold = 170 * (wheat - 200).relu() + 150 * (corn - 240).relu()
    return acres @ tensor([150, 230, 260]) + bought - sold - 36 * beets + 26 * (beets - 6000).relu()


def lasso(u, p):
    """Tibshirani, "Regression shrinkage and selection via the lasso", example 1."""
    lags = (torch.arange(8)[:, None] - torch.arange(8)).abs()
    predictors = p[:, :8] @ torch.linalg.cholesky(0.5 ** lags.double()).T
    errors = ((u - tensor([3, 1.5, 0, 0, 2, 0, 0, 0])) * predictors).sum(1) - 3 * p[:, 8]
    return errors**2 / 2 + u.abs().sum(1)


def ridge(u, p):
    """Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods": a curved kink."""
    return 8 * p[:, 1] * (u[:, 0] ** 2 - u[:, 1]).abs() + (p[:, 0] - u[:, 0]) ** 2


def damper(u, p):
    """Crandall and Mark, "Random vibration in mechanical systems": the variance of a structure
    under white noise, by the frequency and the damping of an absorber of a twentieth of its
    mass."""
    mass, tuning, absorbing, own = 0.05, u[:, 0] / p[:, 0], u[:, 1], p[:, 1]
    a0, a1 = tuning**2, 2 * tuning * (absorbing + own * tuning)
    a2 = 1 + (1 + mass) * tuning**2 + 4 * own * absorbing * tuning
    a3, b0, b1 = 2 * own + 2 * (1 + mass) * absorbing * tuning, tuning**2, 2 * absorbing * tuning
    numerator = b0**2 / a0 * (a2 * a3 - a1) + a3 * (b1**2 - 2 * b0) + a1
    return numerator / (a1 * (a2 * a3 - a1) - a0 * a3**2) / p[:, 0] ** 3


def cantilever(u, p):
    """Wu, Shin, Sues and Cesare, "Safety-factor based approach for probability-based design
    optimization"."""
    (w, t), (strength, modulus, x, y) = u.T, p.T
    stress = 600 * y / (w * t**2) + 600 * x / (w**2 * t)
    deflection = 4e6 / (modulus * w * t) * torch.hypot(y / t**2, x / w**2)
    return w * t, torch.stack([stress / strength - 1, deflection / 2.2535 - 1], dim=1)


def three_limits(u, p):
    """Youn and Choi, "An investigation of nonlinearity of reliability-based design optimization
    approaches"."""
    x, y = (u + p).T
    second = 1 - (x + y - 5) ** 2 / 30 - (x - y - 12) ** 2 / 120
    return u.sum(1), torch.stack([1 - x**2 * y / 20, second, (x**2 + 8 * y + 5) / 80 - 1], dim=1)


ROSENBROCK = {
    "cost": rosenbrock,
    "laws": [norm(1, 0.1), uniform(50, 100), norm(1, 0.1)],
    "start": [-1.2, 1],
    "bounds": (-2, 2),
}
PORTFOLIO = {"cost": portfolio, "laws": [norm()] * 3, "start": [0.2], "bounds": (0, 0.28)}
CANTILEVER = {
    "cost": cantilever,
    "laws": [norm(4e4, 2e3), norm(2.9e7, 1.45e6), norm(500, 100), norm(1000, 100)],
    "start": [3, 3],
    "bounds": (1, 4),
}

PROBLEMS = {
    "rosenbrock": Sampled(**ROSENBROCK),
    "rosenbrock-cvar": Sampled(**ROSENBROCK, risk=lr.CVaR(0.95)),
    "newsvendor": Sampled(
        cost=newsvendor, laws=[log_normal(100, 30)], start=[50], bounds=(0, np.inf)
    ),
    "portfolio": Sampled(**PORTFOLIO, risk=lr.CVaR(0.99), samples=2**18),
    "farmer": Sampled(
        cost=farmer,
        laws=[uniform(2, 1), uniform(2.4, 1.2), uniform(16, 8)],
        start=[100, 100],
        bounds=(0, [150, 350]),
    ),
    "lasso": Sampled(cost=lasso, laws=[norm()] * 9, start=[1] * 8, samples=2**14),
    "ridge": Sampled(
        cost=ridge, laws=[norm(1, 0.2), uniform(0.5, 1)], start=[-1, 2], samples=2**12
    ),
    "damper": Sampled(
        cost=damper,
        laws=[norm(1, 0.1), log_normal(0.02, 0.006)],
        start=[0.5, 0.3],
        bounds=([0.3, 0.01], [1.5, 0.6]),
        risk=lr.MeanStd(2.0),
    ),
    "cantilever": Reliable(**CANTILEVER),
    "three-limits": Penalized(
        cost=three_limits,
        laws=[norm(0, 0.3)] * 2,
        start=[5, 5],
        bounds=(1, 10),
        penalty=1e4,
        smoothing=5e-3,
        local=True,
    ),
}
