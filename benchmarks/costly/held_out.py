"""The black boxes that were put aside until the optimiser for costly models was thought done.

A problem "after" a source is adapted from it, or has constants that were not checked against it.
"""

import numpy as np
from scipy import linalg, stats
from scipy.optimize import LinearConstraint

import torchlr as lr
from benchmarks.costly.laws import NORMAL, gumbel, log_normal, weibull
from benchmarks.costly.problem import Problem, in_numpy
from benchmarks.gauntlet import held_out as gauntlet
from benchmarks.gauntlet.developed import COVARIANCE, RETURNS, three_limits


def bracket(u, p):
    """After Chateauneuf and Aoues, "Advances in solution methods for reliability-based design
    optimization": a beam bends on a strut at 60°, which may buckle. In SI units."""
    load, modulus, strength, density, span = p[:, :5].T
    strut, beam, thickness = (u + 0.05 * u * p[:, 5:]).T
    weight = 9.81 * density * beam * thickness * span
    stress = (2 * load + weight / 3) * span / (beam**2 * thickness)
    thrust = 3 * load + 1.5 * weight
    critical = 9 / 64 * np.pi**2 * modulus * thickness * strut**3 / span**2
    mass = 7860 * 5 * u[:, 2] * (u[:, :2] @ [4 / 27**0.5, 1])
    return mass, np.column_stack([stress - strength, thrust - critical])


SPREADS = (0.1, 0.3, 0.15)


def rare_failure(u, p):
    """A log-normal resistance against a product of two log-normal loads."""
    return u[:, 0], p[:, 1:2] * p[:, 2:] - u * p[:, :1]


def robust_spring(u, p):
    """A coil spring is to have a stiffness of 5 N/mm, and little wire."""
    wire, diameter, coils = (u + p[:, :3] * [0.03, 0.3, 0.1]).T
    stiffness = p[:, 3] * wire**4 / (8 * coils * diameter**3)
    return (stiffness / 5 - 1) ** 2 + 1e-4 * coils * diameter * wire**2


DEMANDS = np.array([4, 12, 30])


def spares(u, p):
    """The price of three stocks of parts, and of their shortages."""
    return u @ [3, 2, 1] + np.maximum(p - u, 0) @ [20, 9, 4]


def spares_mean(u):
    counts = np.arange(150)[:, None]
    shortages = (stats.poisson.pmf(counts, DEMANDS) * np.maximum(counts - u, 0)).sum(0)
    return u @ [3, 2, 1] + shortages @ [20, 9, 4]


def ripples(u, p):
    """A bowl with a local minimum about every two units."""
    offsets = u + p - 1
    return (offsets**2 / 10 - np.cos(3 * offsets)).sum(1)


def ripples_mean(u):
    damping = np.exp(-((3 * 0.2) ** 2) / 2)
    return (((u - 1) ** 2 + 0.2**2) / 10 - damping * np.cos(3 * (u - 1))).sum()


def wide_scatter(u, p):
    """The three limits of Youn and Choi, with a scatter that no design can fit between them."""
    cost, limits = in_numpy(three_limits)(u, 1.2 * p)
    limits[:, 2] /= 1 + limits[:, 2]  # 1 − 80 / (x² + 8 y + 5)
    return cost, limits


def side_impact(u, p):
    """After Youn, Choi, Yang and Gu, "Reliability-based design optimization for crashworthiness of
    vehicle side impact". The variables have their numbers: seven thicknesses, two materials, and
    the barrier's height and place."""
    (x1, x2, x3, x4, x5, x6, x7), (x8, x9, x10, x11) = (u + p[:, :7]).T, p[:, 7:].T
    abdomen = 1.16 - 0.3717 * x2 * x4 - 0.00931 * x2 * x10 - 0.484 * x3 * x9 + 0.01343 * x6 * x10
    upper_rib = 28.98 + 3.818 * x3 - 4.2 * x1 * x2 + 0.0207 * x5 * x10 + 6.63 * x6 * x9
    upper_rib += 0.32 * x9 * x10 - 7.7 * x7 * x8
    middle_rib = 33.86 + 2.95 * x3 - 5.057 * x1 * x2 + (0.1792 - 0.0215 * x5) * x10
    middle_rib += (22 * x9 - 11 * x2 - 9.98 * x7) * x8
    lower_rib = 46.36 - 9.9 * x2 - 12.9 * x1 * x8 + 0.1107 * x3 * x10
    upper_chest = 0.261 - (0.0159 * x2 + 0.188 * x8) * x1 - 0.019 * x2 * x7 + 0.08045 * x6 * x9
    upper_chest += (0.0144 * x3 + 8.757e-4 * x10) * x5 + (0.00139 * x8 + 1.575e-5 * x10) * x11
    middle_chest = 0.214 + (0.00817 - 0.00364 * x6) * x5 - (0.131 * x8 + 0.0704 * x9) * x1
    middle_chest += (0.03099 * x6 - 0.018 * (x7 + x2)) * x2 + (0.0208 * x8 + 0.121 * x9) * x3
    middle_chest += (7.715e-4 * x5 - 5.354e-4 * x6 + 0.00184 * x9) * x10 + 0.00121 * x8 * x11
    lower_chest = 0.74 + (0.227 * x2 - 0.61) * x2 + (0.001232 * x10 - 0.163 * x8) * x3
    lower_chest -= 0.166 * x7 * x9
    pubis = 4.72 - 0.5 * x4 - 0.19 * x2 * x3 + (0.009325 * x6 - 0.0122 * x4) * x10
    pubis += 1.91e-4 * x11**2
    pillar = 10.58 - (0.674 * x1 + 1.95 * x8) * x2 + (0.02054 * x3 - 0.0198 * x4 + 0.028 * x6) * x10
    door = 16.45 - 0.489 * x3 * x7 - 0.843 * x5 * x6 + (0.0432 * x10 - 0.0556 * x11) * x9
    door -= 7.86e-4 * x11**2
    ribs, chest = [upper_rib, middle_rib, lower_rib], [upper_chest, middle_chest, lower_chest]
    responses = np.column_stack([abdomen, *ribs, *chest, pubis, pillar, door])
    allowed = [1, 32, 32, 32, 0.32, 0.32, 0.32, 4, 9.9, 15.7]
    return 1.98 + u @ [4.9, 6.67, 6.98, 4.01, 1.78, 0, 2.73], responses - allowed


def steel_column(u, p):
    """After Kuschel and Rackwitz, "Two basic problems in reliability-based structural
    optimization". The sizes are log-normal about the controls. The amplification of the initial
    bow is capped, so that a column beyond its Euler load fails."""
    spreads = np.sqrt(np.log1p((np.array([3, 2, 5]) / u) ** 2))
    breadth, thickness, height = (u * np.exp(spreads * p[:, :3] - spreads**2 / 2)).T
    load, (strength, bow, modulus) = p[:, 3:6].sum(1), p[:, 6:].T
    euler = np.pi**2 * modulus * breadth * thickness * height**2 / (2 * 7500**2)
    amplification = 1 / np.maximum(1 - load / euler, 0.05)
    stress = load / (breadth * thickness) * (0.5 + abs(bow) / height * amplification)
    return u[:, 0] * u[:, 1] + 5 * u[:, 2], (stress - strength)[:, None]


def coil_spring(u, p):
    """After Arora, "Introduction to optimum design": deflection, shear, surge and outer diameter,
    with relative tolerances on the three sizes."""
    wire, diameter, coils = (u * p).T
    index = diameter / wire
    limits = [
        1 - index**3 * coils / (71785 * wire),
        (index * (4 * index - 1) / (12566 * (index - 1)) + 1 / 5108) / wire**2 - 1,
        1 - 140.45 / (index * diameter * coils),
        (diameter + wire) / 1.5 - 1,
    ]
    return (u[:, 2] + 2) * u[:, 1] * u[:, 0] ** 2, np.column_stack(limits)


def product_limit(u, p):
    """After Aoues and Chateauneuf, "Benchmark study of numerical methods for reliability-based
    design optimization"."""
    return (u**2).sum(1), (p[:, 0] - u.prod(1) * p[:, 1] ** 2 / 5)[:, None]


VOLATILITIES = COVARIANCE.diagonal().sqrt().numpy()

PROBLEMS = {
    "bracket": Problem(
        model=bracket,
        laws=[
            gumbel(1e5, 0.15),
            gumbel(2e11, 0.08),
            log_normal(2.25e8, 0.08),
            weibull(7860, 0.1),
            stats.norm(5, 0.25),
            *[NORMAL] * 3,
        ],
        start=[0.2, 0.2, 0.3],
        bounds=(0.05, 0.3),
        probability=0.02275,
        samples=2**19,
        least=1099.966,
    ),
    "rare-failure": Problem(
        model=rare_failure,
        laws=list(map(stats.lognorm, SPREADS)),
        start=[3],
        bounds=(0.5, 30),
        probability=1e-7,
        exact=lambda u: (u[0], stats.lognorm.sf(u[0], np.linalg.norm(SPREADS))),
        least=6.170428,
    ),
    "robust-spring": Problem(
        model=robust_spring,
        laws=[NORMAL] * 3 + [stats.norm(8e4, 3e3)],
        start=[2, 20, 8],
        bounds=([1, 10, 3], [4, 40, 20]),
        risk=lr.MeanStd(3.0),
        samples=2**17,
        least=0.06596453,
    ),
    "spares": Problem(
        model=spares,
        laws=list(map(stats.poisson, DEMANDS)),
        start=[1] * 3,
        bounds=(0, 100),
        exact=spares_mean,
        least=92.62624,
    ),
    "multimodal": Problem(
        model=ripples,
        laws=[stats.norm(0, 0.2)] * 2,
        start=[-3, 3],
        bounds=(-5, 5),
        exact=ripples_mean,
        near=[1, 1],
        least=-1.66254,
    ),
    "infeasible": Problem(
        model=wide_scatter,
        laws=[NORMAL] * 2,
        start=[5, 5],
        bounds=(0, 10),
        probability=1e-3,
        status="infeasible",
    ),
    "small-start": Problem(
        model=lambda u, p: (u[:, 0], p + 3 - u),
        laws=[NORMAL],
        start=[1e-4],
        bounds=(0, 10),
        probability=0.01,
        exact=lambda u: (u[0], NORMAL.cdf(3 - u[0])),
        least=5.326348,
    ),
    # The model gives NaN five deviations below the mean.
    "normal-under-root": Problem(
        model=lambda u, p: (u[:, 0], p**-0.5 - u),
        laws=[stats.norm(1, 0.2)],
        start=[3],
        bounds=(0, 10),
        probability=0.01,
        exact=lambda u: (u[0], stats.norm.cdf(1 / max(u[0], 1e-9) ** 2, 1, 0.2)),
        near=[1.4],
        least=1.367516,
    ),
    "side-impact": Problem(
        model=side_impact,
        laws=[stats.norm(0, 0.03)] * 7
        + list(map(stats.norm, (0.345, 0.192, 0, 0), (0.006, 0.006, 10, 10))),
        start=[1] * 7,
        bounds=(0.5, 1.5),
        probability=0.1,
        samples=2**16,
        least=24.34811,
    ),
    "steel-column": Problem(
        model=steel_column,
        laws=[
            *[NORMAL] * 3,
            stats.norm(5e5, 5e4),
            *[gumbel(6e5, 0.15)] * 2,
            log_normal(400, 35 / 400),
            stats.norm(30, 10),
            weibull(2.1e5, 0.02),
        ],
        start=[300, 20, 300],
        bounds=([200, 10, 100], [400, 30, 500]),
        probability=0.00135,
        samples=2**20,
        least=6033.252,
    ),
    "coil-spring": Problem(
        model=coil_spring,
        laws=[log_normal(1, 0.005), log_normal(1, 0.01), stats.uniform(0.98, 0.04)],
        start=[0.07, 0.6, 8],
        bounds=([0.05, 0.25, 2], [0.1, 1.3, 15]),
        probability=0.01,
        least=0.01468365,
    ),
    # After Jin, Du and Chen, "The use of metamodeling techniques for optimization under
    # uncertainty".
    "two-bars": Problem(
        model=in_numpy(gauntlet.truss),
        laws=[
            gumbel(1.5e5, 0.07),
            stats.norm(750, 10),
            log_normal(2.1e5, 0.05),
            stats.norm(2.5, 0.1),
        ],
        start=[50, 600],
        bounds=([20, 200], [80, 1000]),
        limit_risk=lr.CVaR(0.99),
        least=0.7309698,
    ),
    # After Prékopa and Szántai, "On optimal regulation of a storage level with application to the
    # water level regulation of a lake".
    "reservoir": Problem(
        model=in_numpy(gauntlet.reservoir),
        laws=[stats.gamma(16, scale=mean / 16) for mean in (30, 22, 12, 8, 14, 25)],
        correlation=linalg.toeplitz(0.3 ** np.arange(6)),
        start=[10] * 6,
        bounds=(0, 60),
        probability=0.1,
        joint=True,
        samples=2**16,
        least=-35.30559,
    ),
    # After Rockafellar and Uryasev, "Optimization of conditional value-at-risk".
    "three-assets": Problem(
        model=lambda u, p: -(u * p).sum(1),
        laws=list(map(stats.norm, RETURNS.numpy(), VOLATILITIES)),
        correlation=COVARIANCE.numpy() / np.outer(VOLATILITIES, VOLATILITIES),
        start=[0.1, 0.1, 0.8],
        bounds=(0, 1),
        risk=lr.CVaR(0.95),
        constraints=(LinearConstraint(np.ones(3), 1, 1), LinearConstraint(RETURNS.numpy(), 0.011)),
        least=0.1159073,
    ),
    # After Shapiro, Dentcheva and Ruszczyński, "Lectures on stochastic programming", §1.3.
    "assembly": Problem(
        model=in_numpy(gauntlet.assembly),
        laws=[stats.gamma(8, scale=10), stats.weibull_min(2, scale=120)],
        start=[10, 20, 40],
        bounds=(0, 400),
        noise=(2.0, 0.0),
        samples=2**16,
        least=-717.8636,
    ),
    # After Clark, "Mathematical bioeconomics".
    "fishery": Problem(
        model=in_numpy(gauntlet.fishery),
        laws=[stats.uniform(0.4, 0.6), log_normal(1, 0.2), stats.beta(5, 3)],
        start=[0.1] * 12,
        bounds=(0, 1),
        risk=lr.Entropic(3.0),
        samples=2**14,
        least=-1.049084,
    ),
    "product-limit": Problem(
        model=product_limit,
        laws=[stats.norm(5, 1.5), stats.norm(3, 0.9)],
        start=[12, 8],
        bounds=(0, 15),
        probability=0.01,
        samples=2**19,
        least=62.6744,
    ),
}
