"""The black boxes on which the optimiser for costly models was developed.

A problem "after" a source is adapted from it, or has constants that were not checked against it.
"""

import numpy as np
from scipy import linalg, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import torchlr as lr
from benchmarks.constraints import beam
from benchmarks.costly.laws import NORMAL, gumbel, log_normal
from benchmarks.costly.problem import Problem, in_numpy
from benchmarks.gauntlet import developed as gauntlet
from benchmarks.gauntlet.held_out import column


def curved_limits(u, p):
    """After Lee, Choi and Gorsich, "Sensitivity analyses of FORM-based and DRM-based performance
    measure approach for reliability-based design optimization": one limit is a quartic."""
    x, y = (u + 0.3 * p).T
    along, across = 0.9063 * x + 0.4226 * y - 6, 0.4226 * x - 0.9063 * y
    quartic = along**2 * (1 + along - 0.6 * along**2) + across - 1
    limits = [1 - x**2 * y / 20, quartic, 1 - 80 / (x**2 + 8 * y + 5)]
    cost = -((u.sum(1) - 10) ** 2) / 30 - (u[:, 0] - u[:, 1] + 10) ** 2 / 120
    return cost, np.column_stack(limits)


def welded_beam(u, p):
    """After Lee and Lee, "Efficient evaluation of probabilistic constraints using an envelope
    function". In newtons and millimetres."""
    load, span, modulus, shear_modulus = 2.6688e4, 355.6, 2.0685e5, 8.274e4
    weld, length, height, width = (u + p).T
    throat, radius = 2**0.5 * weld * length, np.hypot(length, weld + height) / 2
    direct = load / throat
    polar_moment = throat * (length**2 / 12 + (weld + height) ** 2 / 4)
    torsional = load * (span + length / 2) * radius / polar_moment
    shear = np.sqrt(direct**2 + direct * torsional * length / radius + torsional**2)
    bending = 6 * load * span / (width * height**2)
    deflection = 4 * load * span**3 / (modulus * width * height**3)
    buckling = 4.013 * (modulus * shear_modulus) ** 0.5 * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (4 * span) * (modulus / shear_modulus) ** 0.5
    usage = [shear / 93.77, bending / 206.85, weld / width, deflection / 6.35, 2 - buckling / load]
    weld, length, height, width = u.T
    cost = 6.74135e-5 * weld**2 * length + 2.93585e-6 * height * width * (span + length)
    return cost, np.column_stack(usage) - 1


def four_branches(u, p):
    """After Waarts, "Structural reliability using finite element methods": one limit state with
    four regions of failure."""
    along, across = abs(p[:, 0] + p[:, 1]) / 2**0.5, abs(p[:, 0] - p[:, 1]) / 2**0.5
    limit = np.maximum(along - 0.2 * across**2 - u[:, 0], across - u[:, 1])
    return u @ [1, 2], limit[:, None]


def capacity(u, p):
    """Four kinds of power plant serve three blocks of load, the cheapest first. The first two are
    only partly available."""
    available = np.column_stack([u[:, :2] * p[:, 3:], u[:, 2:]]).cumsum(1)
    loads, hours = p[:, :3].cumsum(1), [4, 5, 1]
    cost = u @ [16, 10, 7, 5] + 3.2 * loads @ hours
    for supply, surcharge in zip(available.T, [0.8, 0.5, 1, 25], strict=True):
        cost += surcharge * np.maximum(loads - supply[:, None], 0) @ hours
    return cost


MEAN_RETURNS = np.linspace(0.02, 0.12, 8)
LOADINGS = np.diag(np.linspace(0.03, 0.25, 8))
LOADINGS += 0.03 * np.tril(np.random.default_rng(1).normal(size=(8, 8)), -1)


def heavy_tails(u, p):
    """The loss of a portfolio whose returns follow Student's law with three degrees of freedom."""
    return -u @ MEAN_RETURNS - ((u @ LOADINGS) * p[:, :8]).sum(1) / np.sqrt(p[:, 8] / 3)


def heavy_tails_cvar(u):
    quantile = stats.t.isf(0.01, 3)
    tail_mean = (3 + quantile**2) / 2 * stats.t.pdf(quantile, 3) / 0.01
    return tail_mean * np.linalg.norm(u @ LOADINGS) - u @ MEAN_RETURNS


def rc_filter(u, p):
    """A time constant from ohms and farads, so that no number is near 1."""
    return ((u * p[:, :2]).prod(1) - p[:, 2]) ** 2 + u @ [1e-13, 0.1]


def speed_reducer(u, p):
    """After Golinski, "Optimal synthesis problems solved by means of nonlinear programming and
    random methods", with tolerances on all seven sizes."""
    width, module, teeth, span1, span2, shaft1, shaft2 = (u + p).T
    pitch = module * teeth
    usage = [
        27 / (width * module * pitch),
        397.5 / (width * pitch**2),
        1.93 * span1**3 / (pitch * shaft1**4),
        1.93 * span2**3 / (pitch * shaft2**4),
        np.sqrt((745 * span1 / pitch) ** 2 + 16.9e6) / (110 * shaft1**3),
        np.sqrt((745 * span2 / pitch) ** 2 + 157.5e6) / (85 * shaft2**3),
        pitch / 40,
        5 * module / width,
        width / (12 * module),
        (1.5 * shaft1 + 1.9) / span1,
        (1.1 * shaft2 + 1.9) / span2,
    ]
    (width, module, teeth), spans, shafts = u[:, :3].T, u[:, 3:5], u[:, 5:]
    gears = 0.7854 * width * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
    axles = shafts**2 * (7.477 * shafts + 0.7854 * spans - 1.508 * width[:, None])
    return gears + axles.sum(1), np.column_stack(usage) - 1


NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
BARS = np.array([[4, 2, 5, 3, 2, 0, 4, 5, 2, 3], [2, 0, 3, 1, 3, 1, 3, 2, 1, 0]])
INCIDENCE = np.eye(6)[BARS[1]] - np.eye(6)[BARS[0]]
LENGTHS = np.linalg.norm(INCIDENCE @ NODES, axis=1)
EQUILIBRIUM = np.einsum("bn,bx,b->nxb", INCIDENCE[:, :4], INCIDENCE @ NODES, 1 / LENGTHS)
UNIT_FORCES = -np.linalg.pinv(EQUILIBRIUM.reshape(8, 10)).T[[3, 7]]
SELF_STRESSES = linalg.null_space(EQUILIBRIUM.reshape(8, 10)).T


def ten_bars(u, p):
    """After Haftka and Gürdal, "Elements of structural optimization": the stresses of a truss with
    two redundant bars, and the sag of its tip, by the force method. In kips and inches."""
    loads, modulus, strength = p[:, :2], p[:, 2], p[:, 3:]
    compliance, (first, second) = LENGTHS / u, SELF_STRESSES
    forces = loads @ UNIT_FORCES
    a, b, c = np.array([first**2, first * second, second**2]) @ compliance.T
    misfit1, misfit2 = SELF_STRESSES @ (compliance * forces).T
    redundant = np.array([c * misfit1 - b * misfit2, a * misfit2 - b * misfit1]) / (a * c - b**2)
    forces -= redundant.T @ SELF_STRESSES
    sag = (compliance * forces) @ UNIT_FORCES[0] / modulus
    return 0.1 * u @ LENGTHS, np.column_stack([abs(forces) / (u * strength), sag / 4]) - 1


def pressure_vessel(u, p):
    """After Sandgren, "Nonlinear integer and discrete programming in mechanical design
    optimization", with a random pressure, strength and thickness of the plates."""
    shell, head, radius, length = u.T
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    needed = np.outer(radius * p[:, 0] / p[:, 1], [0.0193, 0.00954])
    return cost, needed / (u[:, :2] + p[:, 2:]) - 1


def vessel_volume(u):
    """Relative to the 750 cubic feet that it has to hold."""
    return np.pi * u[2] ** 2 * (u[3] + 4 / 3 * u[2]) / 1.296e6


PROBLEMS = {
    "curved-limits": Problem(
        model=curved_limits,
        laws=[NORMAL] * 2,
        start=[5, 5],
        bounds=(0, 10),
        probability=0.02275,
        near=[4.7, 1.8],
        least=-1.90787,
    ),
    "welded-beam": Problem(
        model=welded_beam,
        laws=[stats.norm(0, deviation) for deviation in (0.1693, 0.1693, 0.0107, 0.0107)],
        start=[6.208, 157.82, 210.62, 6.208],
        bounds=([3.175, 1, 1, 1], [50.8, 254, 254, 50.8]),
        probability=0.00135,
        samples=2**20,
        least=2.591369,
    ),
    "four-branches": Problem(
        model=four_branches,
        laws=[NORMAL] * 2,
        start=[4, 5],
        bounds=(1, 10),
        probability=1e-3,
        samples=2**21,
        least=10.27277,
    ),
    "capacity": Problem(
        model=capacity,
        laws=[*map(log_normal, (5, 3, 2), (0.25, 0.3, 0.4)), stats.beta(8, 2), stats.beta(12, 1)],
        start=[3] * 4,
        bounds=(0, 20),
        samples=2**16,
        least=396.245,
    ),
    "heavy-tails": Problem(
        model=heavy_tails,
        laws=[NORMAL] * 8 + [stats.chi2(3)],
        start=[1 / 8] * 8,
        bounds=(0, 1),
        risk=lr.CVaR(0.99),
        constraints=(LinearConstraint(np.ones(8), 1, 1),),
        exact=heavy_tails_cvar,
        least=0.09602967,
    ),
    "mixed-units": Problem(
        model=rc_filter,
        laws=[log_normal(1, 0.05), log_normal(1, 0.1), stats.norm(1e-3, 5e-5)],
        start=[1e4, 1e-8],
        bounds=([1e2, 1e-10], [1e6, 1e-6]),
        risk=lr.MeanStd(3.0),
        least=8.393393e-08,
    ),
    # Selling the second asset short to buy the first gains even in the worst tenth of the cases.
    "unbounded": Problem(
        model=lambda u, p: -(u * p).sum(1),
        laws=[stats.norm(0.3, 0.1), stats.norm(0.02, 0.1)],
        start=[0.5, 0.5],
        risk=lr.CVaR(0.9),
        constraints=(LinearConstraint(np.ones(2), 1, 1),),
        status="unbounded",
    ),
    "tiny-start": Problem(
        model=lambda u, p: (u - p - 3)[:, 0] ** 2,
        laws=[NORMAL],
        start=[1e-20],
        bounds=(0, 10),
        exact=lambda u: 1 + (u[0] - 3) ** 2,
        least=1.0,
    ),
    "cantilever": Problem(
        model=in_numpy(beam),
        laws=gauntlet.CANTILEVER["laws"],
        start=[2, 2],
        bounds=(1, 4),
        probability=0.00135,
        samples=2**20,
        least=9.520047,
    ),
    # After Kuschel and Rackwitz, "Two basic problems in reliability-based structural optimization".
    "short-column": Problem(
        model=in_numpy(column),
        laws=[NORMAL, NORMAL, log_normal(5, 0.1)],
        start=[10, 20],
        bounds=([5, 15], [15, 25]),
        probability=0.00621,
        noise=(0.1, 0.002),
        samples=2**19,
        least=216.2065,
    ),
    "speed-reducer": Problem(
        model=speed_reducer,
        laws=[stats.norm(0, 0.005)] * 7,
        start=[3.1, 0.75, 22, 7.8, 7.8, 3.4, 5.25],
        bounds=([2.6, 0.7, 17, 7.3, 7.3, 2.9, 5], [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]),
        probability=0.00135,
        samples=2**19,
        least=3038.617,
    ),
    # After Arrow, Harris and Marschak, "Optimal inventory policy".
    "newsvendor": Problem(
        model=in_numpy(gauntlet.newsvendor),
        laws=[log_normal(100, 0.3)],
        start=[30],
        bounds=(0, 300),
        risk=lr.Entropic(0.01),
        least=-123.9484,
    ),
    # After Crandall and Mark, "Random vibration in mechanical systems".
    "damper": Problem(
        model=in_numpy(gauntlet.damper),
        laws=[stats.norm(1, 0.1), log_normal(0.02, 0.3)],
        start=[0.5, 0.3],
        bounds=([0.3, 0.01], [1.5, 0.6]),
        risk=lr.MeanStd(2.0),
        least=15.02252,
    ),
    "ten-bars": Problem(
        model=ten_bars,
        laws=[gumbel(100, 0.1), gumbel(100, 0.1), log_normal(1e4, 0.05), log_normal(25, 0.05)],
        correlation=linalg.block_diag([[1, 0.5], [0.5, 1]], np.eye(2)),
        start=[15] * 10,
        bounds=(1, 35),
        probability=0.01,
        joint=True,
        samples=2**17,
        least=3625.691,
    ),
    "pressure-vessel": Problem(
        model=pressure_vessel,
        laws=[gumbel(1, 0.08), log_normal(1, 0.06)] + [stats.uniform(-0.03, 0.06)] * 2,
        start=[2, 1, 50, 120],
        bounds=([0.3, 0.3, 20, 20], [3, 3, 80, 200]),
        limit_risk=lr.CVaR(0.95),
        constraints=(NonlinearConstraint(vessel_volume, 1, np.inf),),
        least=7687.764,
    ),
    # After Birge and Louveaux, "Introduction to stochastic programming", §1.1.
    "farmer": Problem(
        model=in_numpy(gauntlet.farmer),
        laws=[stats.uniform(2, 1), stats.uniform(2.4, 1.2), stats.uniform(16, 8)],
        start=[100, 100],
        bounds=(0, [150, 350]),
        risk=lr.CVaR(0.8),
        least=-83858.26,
    ),
    # After Youn and Choi, "An investigation of nonlinearity of reliability-based design
    # optimization approaches".
    "three-limits": Problem(
        model=in_numpy(gauntlet.three_limits),
        laws=[stats.norm(0, 0.3)] * 2,
        start=[5, 5],
        bounds=(0, 10),
        probability=0.00135,
        samples=2**20,
        least=6.729228,
    ),
}
