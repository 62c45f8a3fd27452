"""The optimiser."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from torchlr import StateConstraints
from torchlr.solvers.optimization.moreau_yosida.automatic import AutomaticPenalty
from torchlr.solvers.optimization.moreau_yosida.gradients import FromSurrogate
from torchlr.solvers.optimization.moreau_yosida.objective import PenalizedObjective
from torchlr.solvers.optimization.sampled.loop import Loop
from torchlr.solvers.optimization.sampled_newton.crosses import FromModel
from torchlr.solvers.optimization.sampled_newton.method import Newton
from torchlr.solvers.optimization.sampled_newton.objective import SampledNewton
from torchlr.solvers.optimization.sampled_newton.tensors import Tensors
from torchlr.toolkit import Iterate, Restart, checks

_GRADIENTS = {"model": FromModel, "surrogate": FromSurrogate}
# Violations are rare, so each cross gets this many pivots where they occurred. More cost runs.
_RARE_PIVOTS = 8


@dataclass(frozen=True, kw_only=True)
class MoreauYosida(SampledNewton):
    """Solves `StateConstraints` by projected Newton steps, while the penalty rises to its value.

    After Antil, Dolgov and Onwunta, "State-constrained optimization problems under uncertainty: a
    tensor train approach", which crosses the gradient at each step, as `tensors="always"` does. The
    line search tests the penalised cost, which the paper's does not.

    It also departs from the paper in that runs of the model correct the tensor, that the default
    cross is "pca-cross", and that the run ends by a check on fresh points.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol, tensors, max_evaluations, executor, cross_solver: as in `ReducedNewton`.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.
        gradients: "model" crosses the penalised gradient itself. "surrogate" crosses the state and
            its Jacobian at each step, and the gradient from those.
        checks: the fresh runs that give `solution.violation`.
    """

    statement: ClassVar[type] = StateConstraints

    gradients: str = "model"
    checks: int = 2048

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("checks", self.checks, minimum=32, maximum=checks.MOST_SAMPLES)
        checks.choice("gradients", self.gradients, _GRADIENTS)
        if self.gradients == "surrogate" and self.tensors == "never":
            raise ValueError('gradients="surrogate" needs tensors, but tensors is "never"')

    @torch.no_grad()
    def iterate(self, problem: StateConstraints, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Newton steps, while the penalty rises to that of the problem."""
        yield from Loop(penalty_method(self, problem, x0), x0)


def penalty_method(options: MoreauYosida, problem: StateConstraints, x0: Any) -> Newton:
    automatic = problem.penalty == "auto"
    state = x0.state if isinstance(x0, Restart) else {}
    weight = state.get("weight", None if automatic or x0 is None else math.inf)
    kind = AutomaticPenalty if automatic else PenalizedObjective
    objective = kind(options, problem, options.checks, weight)
    source = _GRADIENTS[options.gradients](objective, _RARE_PIVOTS * bool(objective.penalty.sides))
    always = options.tensors == "always" or options.gradients == "surrogate"
    return Newton(objective, Tensors(objective, source, 0, always))
