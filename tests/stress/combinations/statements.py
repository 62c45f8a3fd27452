"""The statements. Each call returns the result, and its true error over twice the tolerance."""

import numpy as np
import scipy.optimize
import scipy.special
import torch

import torchlr as lr
from tests.dense import matrix_of
from tests.stress.combinations.analyses import deviation, rms, tail
from tests.stress.combinations.rod import nodes_of

REGULARIZATION, CHANCE = 1e-3, 0.05
RISKS = {
    "mean": (lambda _: lr.Expectation(), lambda c, w: w @ c),
    "cvar": (lambda _: lr.CVaR(0.9), lambda c, w: tail(c, w, 0.9)[1]),
    "deviation": (lambda _: lr.MeanStd(1.0), lambda c, w: w @ c + deviation(c, w)),
    "semideviation": (
        lambda _: lr.MeanSemideviation(1.0),
        lambda c, w: w @ c + rms((c - w @ c).clip(0), w),
    ),
    "entropic": (
        lambda units: lr.Entropic(50 / units),
        lambda c, w: scipy.special.logsumexp(50 * c, b=w) / 50,
    ),
}


class Quadratics:
    """The costs and the sensor's values at the reference's points, as functions of the control."""

    def __init__(self, rod, points, weights):
        misfits, self.weights = rod.responses(points), weights
        self.sensor = misfits[:, rod.sensor].copy()
        misfits[:, :, -1] -= rod.target
        self.grams = misfits.mT @ (rod.mass[:, None] * misfits)

    def costs(self, u):
        return self.grams.reshape(-1, 9) @ np.outer(v := np.append(u, 1), v).ravel() / 2

    def states(self, u):
        return self.sensor @ np.append(u, 1)

    def objective(self, u, risk="mean"):
        return RISKS[risk][1](self.costs(u), self.weights) + REGULARIZATION * u @ u / 2

    def unconstrained(self):
        gram = np.tensordot(self.weights, self.grams, 1)
        return np.linalg.solve(gram[:2, :2] + REGULARIZATION * np.eye(2), -gram[:2, 2])


def gap(objective, u, bounds=None):
    """The relative excess over the least value that a simplex search finds from there."""
    value, simplex = objective(u), u + 0.03 * np.abs(u).max() * np.array([[0, 0], [-1, 0], [0, -1]])
    options = {"maxfev": 120, "initial_simplex": simplex, "xatol": 1e-6, "fatol": 1e-12 * value}
    best = scipy.optimize.minimize(
        objective, u, method="Nelder-Mead", bounds=bounds, options=options
    )
    return 1 - best.fun / value


def tracking(rod):
    """The cost is multiplied by the units too."""
    return {
        "control_matrix": rod.scaled(rod.heaters),
        "load": rod.scaled(rod.load),
        "mass": rod.given(rod.units * rod.mass),
        "control_mass": np.ones(2),
        "target": rod.given(rod.target),
    }


def limits(rod, exact):
    """Bounds on the control that are active, if the problem has any."""
    return (-50.0, 0.8 * exact.unconstrained().max()) if rod.constraint == "bounds" else None


def minimized(rod, problem, **options):
    return lr.minimize(problem, format=rod.format, seed=rod.seed, **options)


def linear_control(rod):
    bounds = limits(rod, exact := Quadratics(rod, *rod.reference()))
    given = tracking(rod) | {"regularization": REGULARIZATION * rod.units, "bounds": bounds}
    found = minimized(rod, lr.LinearControl(operator=rod.stated(), grid=rod.nodes, **given))
    excess = gap(exact.objective, found.x.numpy(), bounds and [bounds] * 2)
    return found, excess / (2 * (1e-3 if rod.grid else 3e-3)) ** 2


def model_of(rod, bounds, *, with_state):
    """The equation itself, or a black box that solves it."""
    if rod.random.random() < 0.5:
        return lr.EquationModel(
            operator=rod.stated(), grid=rod.nodes, bounds=bounds, **tracking(rod)
        ), np.arange(rod.size) == rod.sensor

    def function(controls, points):
        convert = torch.from_numpy if rod.arrays == "torch" else np.asarray
        responses = convert(rod.responses(np.asarray(points)))
        states = (responses[:, :, :2] * controls[:, None]).sum(2) + responses[:, :, 2]
        costs = (states - convert(rod.target)) ** 2 @ convert(rod.units * rod.mass) / 2
        return (costs, states[:, [rod.sensor]]) if with_state else costs

    function = function if rod.arrays == "torch" else lr.Simulator(function)
    return lr.Model(function, rod.nodes or rod.laws, start=[0.0, 0.0], bounds=bounds), np.ones(
        1, bool
    )


def risk_control(rod):
    on_state = rod.constraint in ("chance", "risk")
    exact = Quadratics(rod, *rod.reference(2**14, law=on_state))
    bounds, free, weights = limits(rod, exact), exact.unconstrained(), exact.weights
    model, seen = model_of(rod, bounds, with_state=on_state)
    upper, spread = weights @ exact.states(free), deviation(exact.states(free), weights)
    uppers, constraints, violation = np.where(seen, upper, np.inf), [], lambda _: 0.0
    if rod.constraint == "linear":
        total = free.sum() - 0.2 * np.abs(free).sum()
        constraints = [scipy.optimize.LinearConstraint([[1, 1]], -np.inf, total)]
        violation = lambda u: (u.sum() - total) / np.abs(free).sum()  # noqa: E731
    elif on_state:
        chance = lr.ChanceConstraint(bounds=(None, uppers), probability=CHANCE)
        risk = lr.RiskConstraint(risk=lr.CVaR(1 - CHANCE), upper=uppers)
        constraints, part = ([chance], 0) if rod.constraint == "chance" else ([risk], 1)
        violation = lambda u: (tail(exact.states(u), weights, 1 - CHANCE)[part] - upper) / spread  # noqa: E731
    given = {"regularization": REGULARIZATION * rod.units, "constraints": constraints}
    problem = lr.RiskControl(model=model, risk=RISKS[rod.risk][0](rod.units), **given)
    budget = rod.budget * rod.starts if rod.budget and type(model) is lr.Model else None
    found = minimized(rod, problem, max_runs=budget, starts=rod.starts)
    u, tol = found.x.numpy(), 1e-3 if rod.grid and not on_state else 1e-2
    tol = 1e-2 if found.method == "stand-in" else tol
    if not constraints:
        excess = gap(lambda v: exact.objective(v, rod.risk), u, bounds and [bounds] * 2)
        if found.method == "stand-in":  # It bounds the gap itself, in deviations of the cost.
            excess *= exact.objective(u, rod.risk) / deviation(exact.costs(u), weights)
            return found, excess / (2 * tol)
        return found, excess / (2 * tol) ** 2
    # Under a constraint the objective changes to first order.
    value = exact.objective(u, rod.risk)
    excess = gap(
        lambda v: (
            exact.objective(v, rod.risk) + 30 * value * max(violation(v) - max(violation(u), 0), 0)
        ),
        u,
    )
    if rod.constraint == "chance":  # The manual allows 1 + 6 tol times the probability.
        failures = weights @ (exact.states(u) > upper + 1e-9 * spread)
        return found, max(excess, (failures / CHANCE - 1) / 6) / (2 * tol)
    return found, max(excess, violation(u)) / (2 * tol)


def state_constraints(rod):
    bounds = limits(rod, exact := Quadratics(rod, *rod.reference()))
    (model, seen), penalty = model_of(rod, bounds, with_state=True), 30.0
    upper, width = exact.weights @ exact.states(exact.unconstrained()), 5e-3
    problem = lr.StateConstraints(
        model=model,
        bounds=(None, np.where(seen, upper, np.inf)),
        penalty=penalty * rod.units,
        smoothing=width,
        regularization=REGULARIZATION * rod.units,
    )

    def objective(u):
        beyond = width * np.logaddexp(0, (exact.states(u) - upper) / width)
        return exact.objective(u) + penalty * exact.weights @ beyond**2 / 2

    found, tol = minimized(rod, problem), 1e-3 if rod.grid else 1e-2
    return found, gap(objective, found.x.numpy(), bounds and [bounds] * 2) / (2 * tol) ** 2


def obstacle(rod):
    points, weights = rod.reference(1024)
    matrices, states = rod.matrices(points), rod.responses(points)[:, :, -1]
    upper = max((weights @ states).max() * 0.9, 0.06)
    problem = lr.Obstacle(operator=rod.stated(), load=rod.scaled(rod.load), bounds=(None, upper))
    found = minimized(rod, problem, tol=1e-2)
    for k in list(range(rod.size)) * 150:  # Projected Gauss–Seidel.
        step = (rod.load[k] - (matrices[:, k] * states).sum(1)) / matrices[:, k, k]
        states[:, k] = np.minimum(states[:, k] + step, upper)
    ours = (rod.nodes or found.stats["grid"]).evaluate(found.x, points).numpy()
    if rod.grid:  # That tolerance counts all nodes alike.
        weights = np.ones(len(weights))
    return found, rms(ours - states, weights) / rms(states, weights) / 2e-2


def least_controls(exact, penalties, bounds=(None, None)):
    """The best control of each point, by coordinate descent."""
    controls, grams = np.zeros((len(exact.grams), 2)), exact.grams
    if bounds == (None, None):
        return np.linalg.solve(grams[:, :2, :2] + np.diag(penalties), -grams[:, :2, 2:])[:, :, 0]
    for k in [0, 1] * 300:
        pull = grams[:, k, 2] + grams[:, k, 1 - k] * controls[:, 1 - k]
        controls[:, k] = (-pull / (grams[:, k, k] + penalties[k])).clip(*bounds)
    return controls


def mean_cost(exact, controls):
    extended = np.column_stack([controls, np.ones(len(controls))])
    return exact.weights @ np.einsum("ni,nij,nj->n", extended, exact.grams, extended) / 2


def sparse_control(rod):
    weight, tol = 1e-3, 1e-2
    given = {"regularization": REGULARIZATION * rod.units, "sparsity_weight": weight * rod.units}
    problem = lr.SparseControl(operator=rod.stated(), grid=rod.nodes, **given, **tracking(rod))
    found, (points, weights) = minimized(rod, problem, tol=tol), rod.reference(1024)
    exact, sizes = Quadratics(rod, points, weights), np.ones(2)
    for _ in range(200):  # Reweighted least squares.
        best = least_controls(exact, REGULARIZATION + weight / sizes)
        sizes = np.sqrt(weights @ best**2 + 1e-10)

    def objective(u):
        squares = weights @ u**2
        return mean_cost(exact, u) + (REGULARIZATION * squares / 2 + weight * squares**0.5).sum()

    ours = (rod.nodes or found.stats["grid"]).evaluate(found.x, points).numpy()
    return found, (1 - objective(best) / objective(ours)) / (2 * tol)


def random_design(rod):
    rod.nodes, tol = rod.nodes or lr.ParameterGrid(rod.laws, nodes=3), 1e-2
    exact = Quadratics(rod, *nodes_of(rod.nodes))
    bounds = (-(size := np.abs(exact.unconstrained()).max()), size)
    problem = lr.RandomDesign(model=model_of(rod, bounds, with_state=False)[0])
    found = minimized(rod, problem, tol=tol, window=10)
    ours, best = found.x.to_dense().flatten(1).T.numpy(), least_controls(exact, [0, 0], bounds)
    start, least = mean_cost(exact, 0 * best), mean_cost(exact, best)
    return found, (mean_cost(exact, ours) - least) / (start - least) / (2 * tol)


def galerkin_control(rod):
    chaos, tol = lr.PolynomialChaos(rod.laws, degree=2), 1e-6
    given = tracking(rod) | {"regularization": REGULARIZATION * rod.units}
    operator = chaos.operator(rod.parts[0], rod.parts[1:])
    found = minimized(rod, lr.GalerkinControl(operator=operator, chaos=chaos, **given), tol=tol)
    terms = [{0: K, 1: chaos.matrix(k)} for k, K in enumerate(rod.terms)]
    matrix, first = matrix_of([{0: rod.constant}, *terms], operator.shape), np.eye(chaos.size)[0]
    sources = np.column_stack([np.kron(rod.heaters, np.eye(chaos.size)), np.kron(rod.load, first)])
    sizes = np.abs(matrix).max(1)[:, None]
    misfits = np.linalg.solve(matrix / sizes, sources / sizes)
    misfits[:, -1] -= np.kron(rod.target, first)
    gram = misfits.T * np.repeat(rod.mass, chaos.size) @ misfits
    hessian = gram[:-1, :-1] + REGULARIZATION * np.eye(len(gram) - 1)
    best = np.linalg.solve(hessian, -gram[:-1, -1])
    error = found.x.to_dense().numpy().ravel() - best
    return found, error @ hessian @ error / (best @ hessian @ best) / (2 * tol)


CALLS = {
    "LinearControl": linear_control,
    "RiskControl": risk_control,
    "StateConstraints": state_constraints,
    "Obstacle": obstacle,
    "SparseControl": sparse_control,
    "RandomDesign": random_design,
    "GalerkinControl": galerkin_control,
}
