"""The options of the reduced basis method, and the optimiser that it takes for each statement."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchlr import EquationModel, LinearControl, Model, RiskControl, StateConstraints
from torchlr.solvers.optimization.moreau_yosida.objective import PenalizedObjective
from torchlr.solvers.optimization.moreau_yosida.solver import MoreauYosida, penalty_method
from torchlr.solvers.optimization.reduced_basis import questions, statements
from torchlr.solvers.optimization.reduced_basis.assessment import Measure
from torchlr.solvers.optimization.reduced_basis.newton import GaussNewton
from torchlr.solvers.optimization.reduced_basis.refinement import BasisRefinement
from torchlr.solvers.optimization.sampled.cost import cost_tensor
from torchlr.solvers.optimization.sampled.loop import Loop
from torchlr.solvers.optimization.sampled.method import RELIABLE_RUNS, Method
from torchlr.solvers.optimization.sampled.objective import Objective, SampledOptimizer, is_under_law
from torchlr.solvers.optimization.sampled_sqp import SampledSQP
from torchlr.solvers.optimization.sampled_sqp.method import SQP
from torchlr.toolkit import Default, Iterate, ProjectedModel, Restart, Samples

# The defaults of a `LinearControl`: the control's relative error on a grid that is small enough to
# be summed over, and else the relative Newton decrement on a grid and under a law.
_EXACTLY, _ON_GRID, _UNDER_LAW = Default(3e-5), Default(1e-3), Default(3e-3)
_SMALL_GRID = 2**14


@dataclass(frozen=True, kw_only=True)
class ReducedBasis(SampledOptimizer):
    """Controls a PDE on a spatial basis: `LinearControl`, or any statement of an `EquationModel`.

    The equation is projected on the states and adjoints of a few exact solves, and the risk is
    taken over many projected samples. The basis grows where the risk has its weight. A control has
    converged if it is optimal on fresh samples, and exact solves at fresh points move its
    optimality by at most `tol`. If the basis runs away, plain sampling takes over, and
    `solution.method` is then "sample-average".

    The steps are Gauss and Newton's. Under constraints they are those of `SampledSQP` or
    `MoreauYosida`.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol: as for the statement's other solvers. Without one, a `LinearControl` on a grid of up to
            16,384 points gets its control to a relative error of 3e-5. Any other gets the relative
            Newton decrement to 0.001 on a grid, and to 0.003 under a law.
        max_rank: a cap on the ranks of the tensors that a solution computes when they are read.
        max_evaluations: the most points of one sample.
        seed: fixes the random numbers. No global generator is used.
        executor: a `concurrent.futures.Executor` for the exact solves.
        cross_solver: the name of the method for `solution.cost`, or an instance.
    """

    statement: ClassVar[Any] = (RiskControl, LinearControl, StateConstraints)
    advice: ClassVar[str] = "loosen tol"
    _under_law: ClassVar[bool] = True
    _in_time: ClassVar[bool] = True

    max_evaluations: int = 2**18

    def for_problem(self, problem: Any) -> Self:
        """The default `tol` depends on the statement, and on whether it has a grid."""
        if isinstance(problem, LinearControl):
            default = _UNDER_LAW
            if problem.grid is not None:
                default = _EXACTLY if math.prod(problem.grid.shape) <= _SMALL_GRID else _ON_GRID
            return replace(self, tol=default) if isinstance(self.tol, Default) else self
        if not isinstance(problem.model, EquationModel):
            raise TypeError(
                f"the reduced basis needs an EquationModel: for another, leave out solver, or take "
                f'"{problem.default_solver}"'
            )
        if getattr(problem, "constraints", ()):
            SampledSQP().for_problem(problem)
        return super().for_problem(problem)

    @torch.no_grad()
    def iterate(self, problem: Any, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Steps on projected samples, while the samples and the basis grow."""
        kind: Measure = "decrement"
        if (linear := isinstance(problem, LinearControl)) and not isinstance(self.tol, Default):
            kind = "gradient"
        elif self.tol is _EXACTLY:
            kind = "control"
        stated: Any = statements.as_risk_control(problem) if linear else problem
        entries = statements.bounded_entries(stated)
        model = ProjectedModel(
            stated.model,
            self._first_guess(stated, x0),
            rtol=self.tol,
            regularization=stated.regularization,
            continuous=is_under_law(stated),
            entries=entries,
            anywhere=statements.is_constrained(stated),
            seed=self.seed,
            executor=self.executor,
        )
        method, question = self._method(statements.with_model(stated, model, entries), kind, x0)
        refinement = BasisRefinement(method.objective, model, question)
        for iterate in Loop(method, x0, refinement):
            details = partial(_details, iterate, method.objective, refinement, model, linear)
            yield replace(iterate, rank=model.rank, evaluations=model.exact_runs, details=details)

    def _first_guess(self, problem: Any, x0: Any) -> Tensor:
        if isinstance(problem, LinearControl):
            problem = statements.as_risk_control(problem)
        model: Model = problem.model
        return model.clamp(model.as_control("x0", x0.x if isinstance(x0, Restart) else x0))

    def _method(self, problem: Any, kind: Measure, x0: Any) -> tuple[Method[Any], Any]:
        names = ("tol", "max_iterations", "max_rank", "max_evaluations", "seed", "cross_solver")
        options = {name: getattr(self, name) for name in names}  # The executor is the stand-in's.
        if isinstance(problem, StateConstraints):
            method = penalty_method(MoreauYosida(**options), problem, x0)
            assert isinstance(method.objective, PenalizedObjective)
            return method, questions.OfPenalty(method.objective)
        objective = Objective(SampledSQP(**options), problem, problem.risk)
        if problem.constraints:
            return SQP(problem, objective, given=x0 is not None), questions.OfConstraints(self.tol)
        return GaussNewton(objective, problem.model, kind), questions.OfRisk()


def _details(
    iterate: Iterate,
    objective: Objective,
    refinement: BasisRefinement[Any],
    model: ProjectedModel,
    linear: bool,
) -> dict[str, Any]:
    control, runs = iterate.x, model.exact_runs
    found = {**iterate.details(), **model.late_fields(control, objective.options.max_rank)}
    if linear:
        del found["risk"]
    else:
        seed, continuous = objective.options.seed, objective.continuous
        few = Samples(model.grid, RELIABLE_RUNS, seed, "cost", continuous=continuous)
        if "cost" not in found or iterate.provisional:  # The stand-in has moved on since.
            found["cost"] = cost_tensor(
                objective, control, few, model.run_forward(control, few.points)[0]
            )
    model.release()
    stats = {
        "basis": model.rank,
        "projected_solves": model.projected_runs,
        "projection_error": refinement.error,
    }
    if model.plain:
        note = f"a basis of {model.rank} did not suffice, so plain sampling took over"
        found |= {
            "method": "sample-average",
            "note": "; ".join(filter(None, [note, found.get("note")])),
        }
    return found | {
        "evaluations": model.exact_runs - runs,
        "warnings": refinement.warnings or found["warnings"],
        "stats": found["stats"] | stats,
    }
