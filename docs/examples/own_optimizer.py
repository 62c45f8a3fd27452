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
    advice = "check the model's derivatives, or raise samples"  # For a run that stalls.
    tol: float = 1e-3
    rtol: float = 1e-2  # Of the tensors, which may be coarse: samples correct their means.
    samples: int = 4096
    seed: int = 0

    def iterate(self, problem, *, format, x0):
        # Yield each iterate. `lr.minimize` saves it, and stops asking once one is within `tol`.
        if not isinstance(problem.risk, lr.Expectation) or problem.interpolate:
            raise ValueError("BarzilaiBorwein needs risk=lr.Expectation() and interpolate=False")
        model, mass = problem.model, problem.model.lumped_mass
        start = model.clamp(model.as_control("x0", x0))  # On resuming, x0 is the last iterate's x.
        (here, gradient), _ = self.evaluate(problem, start)
        length = 1 / (gradient / mass).norm()  # The first step is 1 long, in any units of the cost.

        def trial(fraction):
            return self.evaluate(problem, here.x + fraction * step)

        while True:
            yield here
            step = model.clamp(here.x - length * gradient / mass) - here.x
            objective = toolkit.Estimate(here.objective, here.objective_error)
            there, new_gradient = toolkit.line_search(trial, objective, float(gradient @ step))
            moved = there.x - here.x
            curvature = moved @ (new_gradient - gradient)
            length = moved @ (mass * moved) / curvature if curvature > 0 else 2 * length
            here, gradient = there, new_gradient

    def evaluate(self, problem, u):
        """The iterate and the gradient at u, and then the objective, for the line search."""
        model, grid = problem.model, problem.model.grid
        run = partial(model.with_gradients, u)  # Column 0 is the cost, and the rest its gradient.
        truncation = toolkit.Truncation(self.rtol, seed=self.seed)
        y = toolkit.approximate(toolkit.ModelOnGrid(run, grid), lr.solvers.PCACross(), truncation).x
        fresh = toolkit.Samples(grid, self.samples, self.seed)
        exact = toolkit.run_at(run, fresh.points)
        mean = toolkit.corrected_mean(grid.mean(y), exact - fresh.values(y), fresh)
        pull = problem.regularization * model.control_mass.times(u)  # The penalty's gradient.
        objective = toolkit.Estimate(float(mean.value[0] + u @ pull / 2), float(mean.error[0]))
        gradient = toolkit.Estimate(mean.value[1:] + pull, mean.error[1:])
        squares = fresh.weights @ exact[:, 1:].square() + pull.square()
        optimality = toolkit.optimality(model, u, gradient, squares)
        iterate = toolkit.Iterate(
            x=u,
            optimality=optimality.value,
            error=optimality.error,
            objective=objective.value,
            objective_error=objective.error,
            rank=toolkit.max_rank(y),
        )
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
