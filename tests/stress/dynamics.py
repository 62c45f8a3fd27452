"""Random small eigenproblems, and equations that are nonlinear or in time, against dense answers.

Those with parameters are stated for a `Rod`, with the settings of `combinations`.
"""

import warnings

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

import torchlr as lr
from tests.dense import array
from tests.stress import combinations
from tests.stress.cases import FORMATS, Outcome, norm, pick, some_matrix, some_shape
from tests.stress.combinations.analyses import rms
from tests.stress.combinations.rod import Rod
from tests.stress.combinations.statements import REGULARIZATION, RISKS, tracking
from torchlr.testing.pencils import matrix


def some_hermitian(random, shape, kind):
    def factor(size, condition=10.0):
        if kind == "diagonal":
            return np.diag(random.normal(size=size))
        found = some_matrix(
            random, size, condition, "definite" if kind == "stiff" else "indefinite"
        )
        turn = np.exp(1j * random.uniform(0, 6, size)) if kind == "complex" else np.ones(size)
        return turn[:, None] * found * turn.conj()

    if kind == "multiple":
        same = {size: factor(size) for size in set(shape)}
        return lr.KroneckerOperator([{k: same[n]} for k, n in enumerate(shape)], shape)
    terms = [{k: factor(n, 1e4 if kind == "stiff" else 10.0)} for k, n in enumerate(shape)]
    terms += [
        {k: factor(n, 2) / 3, k + 1: factor(shape[k + 1], 2)} for k, n in enumerate(shape[:-1])
    ]
    return lr.KroneckerOperator(terms, shape)


def some_mass(random, shape):
    if random.random() < 0.6:
        return None, np.eye(np.prod(shape))
    factors = {k: some_matrix(random, n, 3.0, "definite") for k, n in enumerate(shape)}
    mass = lr.KroneckerOperator([factors], shape) * pick(random, [1.0, 1e-7])
    return mass, matrix(mass)


def some_tensor(random, shape, format):
    return lr.from_factors([random.normal(size=(n, 2)) for n in shape], format=format)


def eigenvalues(random, number):
    shape, kind = (
        some_shape(random, 400),
        pick(random, ["real", "complex", "stiff", "multiple", "diagonal"]),
    )
    H = some_hermitian(random, shape, kind) * pick(random, [1.0, 1e-9, 1e12])
    (mass, M), k = some_mass(random, shape), min(pick(random, [1, 1, 2, 5]), np.prod(shape))
    options = {"format": pick(random, FORMATS), "solver": pick(random, ["dmrg"] * 11 + ["lobpcg"])}
    if kind == "complex" and options["format"] == "tntorch":
        options["format"] = "tt"
    rtol = pick(random, [1e-3, 1e-6, 1e-9])
    found = lr.eigsh(H, k, mass=mass, rtol=rtol, seed=number, time_limit=60, **options)
    exact = scipy.linalg.eigvalsh(matrix(H), M)[:k]
    allowed = rtol * np.abs(exact).max() * np.linalg.cond(M) ** 0.5 * k
    settings = f"{kind} {shape} k={k} mass={mass is not None} {rtol} {options}"
    return found, np.abs(found.values.numpy() - exact).max() / allowed, settings


def dense_course(A, start, load, times, frequency=0.0, onset=-np.inf):
    """Of y′ = A y + load cos(frequency t) after the onset. A may have a leading axis."""
    size, states = len(start), []
    joined = np.zeros((*A.shape[:-2], size + 2, size + 2), np.result_type(A, load))
    joined[..., :size, :size], joined[..., size:, size:] = A, [[0, -frequency], [frequency, 0]]
    joined[..., :size, size] = load / (unit := np.abs(load).max() or 1.0)
    for time in times:
        begin = np.clip(onset, times[0], time)
        y = scipy.linalg.expm((begin - times[0]) * A) @ start
        phase = unit * np.array([np.cos(frequency * begin), np.sin(frequency * begin)])
        turn = scipy.linalg.expm((time - begin) * joined)[..., :size, :]
        states.append((turn[..., :size] @ y[..., None])[..., 0] + turn[..., size:] @ phase)
    return np.array(states)


def some_source(random, load, span):
    """The argument of `evolve`, and those of `dense_course`."""
    frequency, onset = (
        random.uniform(0, 12) / span,
        pick(random, [-np.inf, random.uniform(0, span)]),
    )
    return pick(
        random,
        [(None, None)] * 2
        + [(load, ())]
        + [(lambda t: load * float(np.cos(frequency * t) * (t > onset)), (frequency, onset))],
    )


def worst_error(errors, sizes, has_source):
    return (np.array(errors) / np.clip(sizes, max(sizes) / 100 * has_source, None)).max()


def in_time(random, number):
    shape, kind = (
        some_shape(random, 150),
        pick(random, ["stiff", "oscillating", "growing", "jumps"]),
    )
    format = pick(random, [f for f in FORMATS if kind != "oscillating" or f != "tntorch"])
    if kind == "jumps":
        rates = [random.exponential(size=(n, n)) * 10 ** random.uniform(-1, 2) for n in shape]
        terms = [{k: R - np.diag(R.sum(0))} for k, R in enumerate(rates)]
        terms += [term | {k - 1: random.random(shape[k - 1])} for k, term in enumerate(terms) if k]
        A = lr.KroneckerOperator(terms, shape)
    else:
        H = some_hermitian(random, shape, "stiff" if kind == "stiff" else "real")
        A = H * {"stiff": -1.0, "oscillating": 0.3j, "growing": 0.1}[kind]
    (mass, M), start = some_mass(random, shape), some_tensor(random, shape, format)
    span = random.uniform(0.1, 2) * np.linalg.eigvalsh(M)[0]
    times = np.append(0, np.sort(span * random.random(random.integers(1, 4)) ** 2))
    load = some_tensor(random, shape, format)
    source, course = some_source(random, load, span)
    solver, rtol = pick(random, ["tamen"] * 15 + ["sdirk"]), pick(random, [1e-2, 1e-3, 1e-6])
    options = {"solver": solver, "rtol": rtol, "seed": number, "time_limit": 60}
    found = lr.evolve(A, start, times, mass=mass, source=source, **options)
    forces = np.linalg.solve(M, array(load).ravel()) * (source is not None)
    rates = np.linalg.solve(M, matrix(A))
    exact = dense_course(rates, array(start).ravel(), forces, times, *course or ())
    errors = [norm(array(x).ravel() - y) for x, y in zip(found.states, exact, strict=False)]
    sizes = list(map(norm, exact[: len(errors)]))
    settings = f"{kind} {shape} {format} mass={mass is not None} source={course} {solver} {rtol}"
    return found, worst_error(errors, sizes, source is not None) / rtol, settings


NONLINEARITIES = {
    "cube": (lambda y: y**3, lambda y: 3 * y**2),
    "exponential": (lambda y: np.exp(y), np.exp),
    "radiation": (lambda y: y * abs(y) ** 3, lambda y: 4 * abs(y) ** 3),
}


def nonlinear(random, number):
    shape, name = some_shape(random, 200), pick(random, list(NONLINEARITIES))
    A, g = some_hermitian(random, shape, "stiff") * 0.01, NONLINEARITIES[name][0]
    b = some_tensor(random, shape, format := pick(random, FORMATS))
    rtol = pick(random, [1e-2, 1e-5, 1e-8])
    found = lr.solve(A, b, nonlinearity=g, rtol=rtol, seed=number, time_limit=60)
    x, load = array(found.x).ravel(), array(b).ravel()
    residual = norm(matrix(A) @ x + g(x) - load) / norm(load - g(0 * x))
    return found, residual / (1.01 * rtol), f"{name} {shape} {format} {rtol}"


def some_rod(random, number, **fixed):
    settings = {name: pick(random, levels) for name, levels in combinations.FACTORS.items()}
    settings |= {"call": "solve"} | {name: pick(random, levels) for name, levels in fixed.items()}
    if not combinations.applies(settings):
        return some_rod(random, number, **fixed)
    shown = ("law", "grid", "operator", "boundary", "units", "format", "arrays")
    return Rod(number, **settings), " ".join(str(settings[name]) for name in shown)


def is_wall(rod):
    return (rod.heaters == 0).all(1)


def rod_in_time(random, number):
    rod, settings = some_rod(random, number, grid=[False], operator=["symmetric", "convective"])
    points, weights = rod.reference(2**10)
    times, rtol = np.append(0, np.sort(random.random(2) ** 2)), pick(random, [1e-2, 1e-3])
    source, course = some_source(random, rod.scaled(rod.load), 1.0)
    negated = [-part for part in rod.parts]
    A = lr.Parametric(rod.laws, negated[0], negated[1:])
    if random.random() < 0.3:
        A = lr.Parametric(rod.laws, lambda p: -rod.scaled(rod.matrices(p)))
    options = {"source": source, "rtol": rtol, "seed": number, "format": rod.format}
    found = lr.evolve(A, rod.target, times, mass=rod.scaled(rod.mass), **options)
    # Any penalty is as good as one that a dense exponential can take.
    rows = np.minimum(1, 1e8 / np.abs(rod.constant.diagonal())) / rod.mass
    rates, forces = -rows[:, None] * rod.matrices(points), rows * rod.load * (source is not None)
    exact = dense_course(rates, rod.target, forces, times, *course or ())
    ours = [found.grid.evaluate(x, points).numpy() for x in found.states]
    errors = [rms(x - y, weights) for x, y in zip(ours, exact, strict=True)]
    error = worst_error(errors, [rms(y, weights) for y in exact], source is not None)
    return found, error / (2 * rtol), f"{settings} source={course} {rtol}"


def dense_newton(matrices, loads, g, slope):
    states, sizes = np.zeros(matrices.shape[:2]), np.abs(matrices).max(2)
    for _ in range(60):
        residuals = (matrices @ states[..., None])[..., 0] + g(states) - loads
        jacobians = matrices + slope(states)[:, :, None] * np.eye(states.shape[1])
        steps = np.linalg.solve(jacobians / sizes[..., None], (residuals / sizes)[..., None])[
            ..., 0
        ]
        states = states - steps / np.maximum(1, 10 * np.abs(steps).max(1, keepdims=True))
    return states


def nonlinear_rod(random, number):
    rod, settings = some_rod(random, number, operator=["symmetric", "convective", "saddle"])
    (points, weights), rtol = rod.reference(2**11), pick(random, [1e-2, 1e-3, 1e-4])
    g, slope = NONLINEARITIES[name := pick(random, ["cube", "radiation"])]
    strengths = ~is_wall(rod) * random.uniform(0, 2000, rod.size)
    given = rod.given(rod.rows * strengths)
    options = {"nonlinearity": lambda y: given * g(y), "rtol": rtol, "seed": number}
    if rod.nodes is None:
        found = lr.solve(rod.stated(), rod.scaled(rod.load), format=rod.format, **options)
    else:
        load = rod.nodes.constant(rod.scaled(rod.load), format=rod.format)
        found = lr.solve(rod.stated(), load, grid=rod.nodes, **options)
    exact = dense_newton(
        rod.matrices(points), rod.load, lambda y: strengths * g(y), lambda y: strengths * slope(y)
    )
    ours = found(points) if rod.nodes is None else found.x.to_dense().flatten(1).T
    error = rms(ours.numpy() - exact, weights) / rms(exact, weights)
    return found, error / (2 * rtol), f"{settings} {name} {rtol}"


def control_in_time(random, number):
    rod, settings = some_rod(random, number)
    steps, duration = int(random.integers(2, 5)), random.uniform(0.1, 1)
    (points, weights), risk = (
        rod.reference(2**13),
        pick(random, ["mean", "mean", "cvar", "deviation"]),
    )
    capacity, first = rod.mass * ~is_wall(rod), rod.target * random.uniform(0, 2)
    targets, upper = np.outer(rod.target, random.uniform(0.5, 1.5, steps)), random.uniform(1, 9)
    given = tracking(rod) | {"target": rod.given(targets), "bounds": (-9, upper), "grid": rod.nodes}
    given |= {"steps": steps, "duration": duration, "initial": first, "operator": rod.stated()}
    given["capacity"], regularization = rod.scaled(capacity), REGULARIZATION * rod.units
    if linear := risk == "mean" and random.random() < 0.5:
        problem = lr.LinearControl(**given, regularization=regularization)
    else:
        model, measure = lr.EquationModel(**given), RISKS[risk][0](rod.units)
        problem = lr.RiskControl(model=model, risk=measure, regularization=regularization)
    found = lr.minimize(problem, seed=number)
    carried = capacity * steps / duration
    matrices = rod.matrices(points) + np.diag(carried)
    sizes = np.abs(matrices).max(2, keepdims=True)
    times = np.full(steps, duration / steps) / np.r_[2, np.ones(steps - 2), 2]
    states, grams = np.column_stack([np.zeros((rod.size, 2 * steps)), first]), 0
    for k, unit in enumerate(np.eye(steps)):
        loads = carried[:, None] * states + np.column_stack([np.kron(rod.heaters, unit), rod.load])
        states = np.linalg.solve(matrices / sizes, loads / sizes)
        misfits = states - np.outer(targets[:, k], np.eye(2 * steps + 1)[-1])
        grams = grams + times[k] * misfits.mT @ (rod.mass[:, None] * misfits)

    def objective(u):
        costs = grams @ (v := np.append(u, 1)) @ v / 2
        return RISKS[risk][1](costs, weights) + REGULARIZATION * u**2 @ np.tile(times, 2) / 2

    value = objective(u := found.x.flatten().numpy())
    bounds, options = [(-9, upper)] * len(u), {"maxiter": 15, "ftol": 1e-12, "gtol": 0}
    best = scipy.optimize.minimize(
        lambda v: objective(v) / value, u, bounds=bounds, options=options
    )
    tol = 1e-3 if rod.grid else 3e-3 if linear else 1e-2
    return found, (1 - best.fun) / (2 * tol) ** 2, f"{settings} {risk}"


KINDS = [eigenvalues, in_time, nonlinear, rod_in_time, nonlinear_rod, control_in_time]


def run(number):
    kind = KINDS[number % len(KINDS)]
    with warnings.catch_warnings(action="error"), torch.no_grad():
        warnings.simplefilter("ignore", lr.ConvergenceWarning)
        found, excess, settings = kind(np.random.default_rng([number, 2]), number)
    return Outcome(kind.__name__, settings, str(found.status), excess)
