"""An optimiser of your own. `lr.minimize` adds the checkpoints and the verdict."""

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import scipy.stats
import torch

import torchlr as lr
from torchlr import toolkit


@dataclass(frozen=True, kw_only=True)
class BarzilaiBorwein(lr.Optimizer):
    """Projected gradient descent on the mean cost of a model. The fields are its options."""

    statement = lr.RiskControl
    tol: float = 1e-3
    samples: int = 4096

    def iterate(self, problem, *, format, x0):
        """Yield each iterate. `lr.minimize` saves it, and stops asking once one is within `tol`."""
        if not isinstance(problem.risk, lr.Expectation) or problem.model.continuous:
            raise ValueError("BarzilaiBorwein needs risk=lr.Expectation(), and a grid")
        model = problem.model
        (here, gradient), objective = self.evaluate(problem, model.as_control("x0", x0))
        length = 1 / gradient.norm()  # The first step is 1 long, in any units of the cost.
        while True:
            yield here
            u, step = here.x, model.clamp(here.x - length * gradient) - here.x
            trial = partial(self.evaluate, problem, u, step)
            here, new = toolkit.line_search(trial, objective, gradient @ step)
            objective = toolkit.Estimate(here.objective, here.objective_error)
            curvature = (here.x - u) @ (new - gradient)
            length = (here.x - u).square().sum() / curvature if curvature > 0 else 2 * length
            gradient = new

    def evaluate(self, problem, start, step=0.0, fraction=0.0):
        """The iterate and its gradient, and then the objective, for the line search."""
        model, grid = problem.model, problem.model.grid
        u = model.clamp(start + fraction * step)
        run = partial(model.with_gradients, u)  # Column 0 is the cost, and the rest its gradient.
        coarse = toolkit.Truncation(1e-2)  # The samples correct the tensor's means.
        y = toolkit.approximate(toolkit.ModelOnGrid(run, grid), lr.solvers.PCACross(), coarse).x
        fresh = toolkit.Samples(grid, self.samples)
        exact = toolkit.run_at(run, fresh.points)
        mean = toolkit.corrected_mean(grid.mean(y), exact - fresh.values(y), fresh)
        own = problem.regularization * model.control_mass.times(u)
        objective, gradient = mean.part(0).plus(own @ u / 2), mean.part(slice(1, None)).plus(own)
        optimality = toolkit.optimality(model, u, gradient, exact[:, 1:])
        iterate = toolkit.Iterate(x=u, optimality=optimality, objective=objective)
        return (iterate, gradient.value), objective


if __name__ == "__main__":
    # Four controls, each of which should undo a lognormal gain. The grid has 5²⁰ points.
    grid = lr.ParameterGrid([scipy.stats.norm()] * 20, nodes=5)
    distance = (torch.arange(20)[:, None] - torch.tensor([0, 3, 9, 15])).abs().double()
    mixing = torch.tensor([0.1, 0.2, 0.3, 0.4]) / (1 + distance)

    def cost(u, p):
        return (u * (p @ mixing).exp() - 1).square().sum(1)

    model = lr.Model(cost, grid, start=[0.0] * 4, bounds=(0, 0.9))
    problem = lr.RiskControl(model=model, risk=lr.Expectation(), regularization=0.1)

    def interrupt(step):  # As if someone pressed Ctrl-C.
        if step.iteration == 2:
            raise KeyboardInterrupt

    with tempfile.TemporaryDirectory() as folder:
        checkpoint = lr.Checkpoint(Path(folder) / "run.safetensors", resume=True)
        solver = BarzilaiBorwein(progress=True)
        try:
            lr.minimize(problem, solver=solver, checkpoint=checkpoint, callback=interrupt)
        except KeyboardInterrupt:
            print("Interrupted. The next call goes on from the file.", flush=True)
        solution = lr.minimize(problem, solver=solver, checkpoint=checkpoint)

    # Each control is E[gain] / (E[gain²] + regularization / 2), unless its bound holds it.
    variance = mixing.square().sum(0)
    best = model.clamp((variance / 2).exp() / ((2 * variance).exp() + problem.regularization / 2))
    print(solution.message, solution.x, best, sep="\n")
    assert solution.converged
    assert (solution.x - best).abs().max() < 1e-3
