"""Whether the optimum on a grid is one under the distributions that the grid stands for."""

import math
from dataclasses import replace

import torchlr as lr
from torchlr.solvers.optimization.sampled_newton.assessment import Assessment, Gradient
from torchlr.solvers.optimization.sampled_newton.hessians import Dense
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.smoothing import softened
from torchlr.solvers.optimization.sampled_newton.variate import Variate
from torchlr.toolkit import Estimate, Focus, Samples, as_tensor, mode_products

# The grid is too coarse if, under the continuous law, the optimality or the objective's relative
# error exceeds this. A smaller limit would take more runs to test than the optimisation did.
SPOILT = 0.03
# The runs of the first test, and the fewest effective runs in the tail that can decide it.
_FIRST_RUNS = 16
_LEAST_BUDGET = 1024  # The least limit on the runs of one test.
_TENSOR_SAMPLES = 8192  # The samples of the control variate. Their error is well below `SPOILT`.


def coarseness(objective: Objective, now: Assessment, focus: Focus | None) -> str | None:
    """A warning if runs under the continuous law contradict the grid. Their number grows until they
    decide the question or exceed the budget."""
    limit, count = max(SPOILT, now.tol), _FIRST_RUNS
    budget = min(max(_LEAST_BUDGET, objective.runs // 8), objective.options.max_evaluations)
    while count <= budget:
        try:
            at = _under_law(objective, now, count, focus)
        except lr.ModelError:
            return None  # The model may be defined at the nodes alone.
        law = Gradient(objective, at, now.gradient.measure)
        shifts = _optimality(law, now), _bias(law, now)
        if law.tail_count >= _FIRST_RUNS - 1e-6:
            if any(value - 3 * error > limit for value, error in shifts):
                return too_coarse(law.objective, shifts[0][0])
            if all(value + error <= limit or 4 * error <= value for value, error in shifts):
                return None
        count *= 4
    return None


def too_coarse(objective: Estimate, optimality: float) -> str:
    """The warning, with what the runs under the continuous law have shown."""
    return (
        f"the grid is too coarse: under the distributions themselves, the objective is "
        f"{objective.value:.6g} (standard error {objective.error:.1e}) and the optimality "
        f"{optimality:.1e}. Give the model the distributions, or more nodes"
    )


def _under_law(objective: Objective, now: Assessment, count: int, focus: Focus | None) -> Outcomes:
    """Run the model under the continuous law, with the interpolant of the grid's values as control
    variate if that lowers the error."""
    grid, seed, on_grid = objective.model.grid, objective.options.seed, now.at
    samples = Samples(grid, count, seed, 9 + count, continuous=True, focus=focus)
    rows = objective.run(objective.outputs(on_grid.control), samples.points)
    plain = Outcomes(on_grid.control, samples, rows)
    if on_grid.samples.whole:
        tensor, control = whole_tensor(on_grid, slice(objective.crossed)), on_grid.control
    elif on_grid.variate is not None:
        tensor, control = on_grid.variate.tensor, on_grid.variate.control
    else:
        return plain
    many = None
    if not isinstance(objective.risk, lr.Expectation):
        many = Samples(grid, _TENSOR_SAMPLES, seed, 9, continuous=True, focus=focus)
    helped = Outcomes(plain.control, samples, rows, Variate(tensor, control, many, None))
    measure = now.gradient.measure
    return min(plain, helped, key=lambda at: float(now.norms(at.risk(measure).of_runs).norm()))


def whole_tensor(at: Outcomes, columns: slice) -> lr.LowRankTensor:
    """The tensor of these output columns, from runs at all points of the grid."""
    rows = at.rows[:, columns]
    means = at.samples.weights @ rows
    scales = (rows - means).abs().amax(0).clamp(min=1e-300)
    shape = (rows.shape[1], *at.samples.grid.shape)
    centred = lr.from_dense(((rows - means) / scales).T.reshape(shape), rtol=1e-12)
    return mode_products(centred, {0: scales}) + as_tensor(means, shape)


def _optimality(law: Gradient, now: Assessment) -> tuple[float, float]:
    """The optimality under the law, and its error. It is measured on the difference from the grid's
    gradient, since on a kink the gradient itself need not vanish."""
    law.total = law.total - now.gradient.total * now.gradient.free
    known = replace(now.known, soft=softened(law, 1.0), newton=None)
    if known.kinked and isinstance(known.hessian, Dense):
        known = replace(known, hessian=Dense(now.metric.diag()), kinked=False)
    found = Assessment(law, known, now.tol)
    return found.optimality, found.error


def _bias(law: Gradient, now: Assessment) -> tuple[float, float]:
    on_grid, scale = now.gradient.objective, now.value_scale
    error = math.hypot(law.objective.error, on_grid.error)
    return abs(law.objective.value - on_grid.value) / scale, error / scale
