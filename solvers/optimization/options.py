"""The options that the optimisers share."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchlr import CrossSolver, LinearSolver, Optimizer, ParameterGrid
from torchlr.toolkit import ModelOnGrid, Truncation, checks, choose_solver


def linear_solver_of(choice: object, executor: Executor | None) -> LinearSolver:
    """An optimiser's `linear_solver`, which gets its executor if it takes one and has none."""
    found = choose_solver("linear_solver", choice, LinearSolver)
    if executor is not None and getattr(found, "executor", False) is None:
        return choose_solver("linear_solver", found, LinearSolver, executor=executor)
    return found


def cross_solver_of(choice: object, **options: Any) -> CrossSolver:
    return choose_solver("cross_solver", choice, CrossSolver, **options)


@dataclass(frozen=True, kw_only=True)
class CrossOptimizer(Optimizer):
    """An optimiser that gets its tensors from crosses.

    Attributes:
        max_evaluations: the most runs of the model for one cross.
        executor: runs the model.
        cross_solver: the name of the method of the crosses, or an instance.
    """

    tol: float = 1e-3
    max_rank: int | None = None
    max_evaluations: int = 10**5
    seed: int = 0
    executor: Executor | None = field(default=None, repr=False)
    cross_solver: str | CrossSolver = "pca-cross"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.executor(self.executor)
        checks.integer("max_evaluations", self.max_evaluations, minimum=256)
        Truncation(checks.number("tol", self.tol), self.max_rank, self.seed)
        cross_solver_of(self.cross_solver)


def model_runs(
    options: CrossOptimizer, function: Callable[[Tensor], Tensor], grid: ParameterGrid
) -> ModelOnGrid:
    """The model on the grid, with the executor and the budget of runs for one cross."""
    budget = options.max_evaluations
    return ModelOnGrid(function, grid, executor=options.executor, max_evaluations=budget)
