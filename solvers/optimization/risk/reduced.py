"""The reduced Newton method, which sees the model as a black box."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlr import RiskControl
from torchlr.solvers.optimization.risk.objective import RiskObjective, RiskOptimizer
from torchlr.solvers.optimization.sampled.loop import Loop
from torchlr.solvers.optimization.sampled_newton.assessment import Decrement
from torchlr.solvers.optimization.sampled_newton.crosses import FromModel
from torchlr.solvers.optimization.sampled_newton.descent import Descent
from torchlr.solvers.optimization.sampled_newton.hessians import LowRank
from torchlr.solvers.optimization.sampled_newton.method import Newton, newton_direction
from torchlr.solvers.optimization.sampled_newton.step import LocalModel
from torchlr.solvers.optimization.sampled_newton.tensors import Tensors
from torchlr.toolkit import Iterate, checks


@dataclass(frozen=True, kw_only=True)
class ReducedNewton(RiskOptimizer):
    """Solves `RiskControl` by Newton steps on samples, with a tensor as their control variate.

    After Antil, Dolgov and Onwunta, "TTRISK: Tensor train decomposition algorithm for risk averse
    optimization", which crosses the model at each step, as `tensors="always"` does. The line search
    tests the objective, which the paper's does not.

    It also departs from the paper in that runs of the model correct the tensor, that the default
    cross is "pca-cross", that a wide smoothing is sharpened within each step's local model and not
    from step to step, and that the run ends by a check on fresh points.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol: bounds the Newton decrement, relative to that of single runs, with twice its standard
            error. By default 0.001 on a grid, and 0.01 under a continuous law.
        max_rank: a cap on the ranks, which wins over the tolerance.
        max_evaluations: the most runs of the model for one cross or one sample. `executor` runs
            them.
        seed: fixes the random numbers. No global generator is used.
        executor: a `concurrent.futures.Executor` for the runs of the model.
        cross_solver: the name of the method of the crosses, or an instance.
        tensors: "auto" makes one once that is cheaper than more runs. Or "always", or "never".
        samples: of a tensor, not of the model, for the means of functions of the cost. They grow up
            to 16 times if `tol` needs it.
        method: where the cost's Hessian comes from. "newton" takes differences of the gradient at
            fixed values of the parameters, and BFGS updates in between. "quasi-newton" takes
            differences only at the start and for the verdict. "gradient" steps with a diagonal.
        anchors: the least number of points that differences average over.
    """

    method: str = "newton"
    anchors: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("anchors", self.anchors)
        checks.choice("method", self.method, ("newton", "quasi-newton", "gradient"))

    @torch.no_grad()
    def iterate(self, problem: RiskControl, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Newton steps, on samples that grow."""
        objective = RiskObjective(self, problem)
        method = Newton(
            objective,
            Tensors(objective, FromModel(objective), self.samples, self.tensors == "always"),
            anchors=self.anchors,
            differences=self.method == "newton",
            direction=_gradient_direction if self.method == "gradient" else newton_direction,
        )
        yield from Loop(method, x0)


def _gradient_direction(point: Decrement, descent: Descent) -> Tensor:
    """A gradient step with a diagonal Hessian, scaled to fit the last step as by Barzilai and
    Borwein."""
    diagonal = point.history.hessian.diagonal + descent.damping * point.metric
    diagonal = diagonal.where(diagonal > 0, 1.0)
    if descent.secant is not None:
        step, change = descent.secant
        if (curvature := float(step @ change)) > 0:
            diagonal = diagonal * curvature / float(diagonal @ step**2)
    hessian, gradient = LowRank(diagonal), point.gradient
    model = LocalModel(point.at.population, point.soft, gradient.total, hessian, gradient.room)
    return model.best_step().step
