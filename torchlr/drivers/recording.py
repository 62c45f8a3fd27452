"""What `minimize` does for the statements of a user's model: it keeps the record of their runs."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from torchlr import checks
from torchlr.drivers.fingerprints import describe, digest
from torchlr.drivers.optimizer import Optimizer
from torchlr.drivers.solution import Solution
from torchlr.drivers.verdict import amended
from torchlr.errors import ModelError, ServerError
from torchlr.models.budget import OutOfRuns
from torchlr.models.calls import passing
from torchlr.models.equation import EquationModel
from torchlr.models.model import Model
from torchlr.models.on_workers import OnWorkers
from torchlr.models.run_record import RunRecord, ThroughRecord
from torchlr.statements.sparsity import RandomDesign
from torchlr.watching import noted


@dataclass(frozen=True)
class RunOptions:
    """The arguments of `minimize` that concern the runs of a model."""

    max_runs: int | None = None
    cache: str | os.PathLike[str] | None = None
    on_failure: str = "raise"

    def check(self, problem: Any) -> None:
        checks.choice("on_failure", self.on_failure, ("raise", "skip"))
        if self.max_runs is not None:
            checks.integer("max_runs", self.max_runs)
        given = [name for name, value in vars(self).items() if value != getattr(RunOptions, name)]
        if given and not has_user_model(problem):
            kind = type(problem).__name__
            if isinstance(getattr(problem, "model", None), EquationModel):
                kind = "an EquationModel"
            raise ValueError(
                f"{given[0]} is for the runs of a Model's function, and {kind} has none: limit "
                "the work with time_limit or max_iterations, and keep it with checkpoint"
            )
        if self.on_failure == "skip" and isinstance(problem, RandomDesign):
            raise ValueError(
                'on_failure="skip" does not suit a RandomDesign, which needs a control at every '
                "point of its grid"
            )


def has_user_model(problem: Any) -> bool:
    model = getattr(problem, "model", None)
    return isinstance(model, Model) and (
        not isinstance(model, EquationModel)
        and type(model).run_forward is Model.run_forward
        and type(model).run_adjoint is Model.run_adjoint
    )


class Recording:
    """The record of one call.

    Attributes:
        problem, optimizer: copies for the call. The model has the record. The optimiser has no
            executor if the record has taken it.
    """

    def __init__(self, optimizer: Optimizer, problem: Any, x0: Any, options: RunOptions) -> None:
        model, executor = problem.model, getattr(optimizer, "executor", None)
        self._options, call = options, ""
        if options.cache is not None:
            call = _fingerprint(optimizer, problem, x0, options)
        skip = options.on_failure == "skip"
        self._record = RunRecord._for_call(
            model, executor, options.max_runs, options.cache, call, skip=skip
        )
        self.problem, self.optimizer = copy.copy(problem), optimizer
        vars(self.problem)["model"] = model = copy.copy(model)
        self._counted: OnWorkers | None = None
        if options == RunOptions() and optimizer._takes_gradients and not model.by_differences:
            model._runs = self._counted = OnWorkers(self._record)
        else:
            model._runs = ThroughRecord(self._record)
            if executor is not None:
                self.optimizer = replace(optimizer, **{"executor": None})

    @contextmanager
    def running(self) -> Iterator[None]:
        record, cache = self._record, self._record._cache
        try:
            with noted([] if self._counted is None else self._counted.notes):
                yield
            if cache is not None:
                cache.finish()
        except OutOfRuns as spent:
            raise ValueError(_too_few(self.optimizer, spent.budget, record)) from None
        except Exception as error:
            passing(error, False)
            if isinstance(error, ModelError | ServerError) and record._values.outputs is not None:
                error.runs = record.data()
            if isinstance(error, ModelError) and cache is not None:
                cache.forget_failures()
            raise
        finally:
            record._close()

    def reviewed(self, found: Solution) -> Solution:
        calls = self._record._total.calls + (self._counted.calls if self._counted else 0)
        return amended(found, evaluations=calls)


def _fingerprint(optimizer: Optimizer, problem: Any, x0: Any, options: RunOptions) -> str:
    """It leaves out the limits that only end a call sooner."""
    solver = describe("solver", optimizer.for_problem(problem), limits=True)
    return digest(
        [
            *describe("problem", problem),
            *(pair for pair in solver if pair[0] != "solver.max_iterations"),
            *describe("x0", x0),
            ("on_failure", options.on_failure),
        ]
    )


def _too_few(optimizer: Optimizer, max_runs: int, record: RunRecord) -> str:
    kept = ". The runs so far are in the cache" if record._cache else ""
    return (
        f"max_runs={max_runs} does not suffice for a first iterate of {type(optimizer).__name__}: "
        f"raise it{kept}"
    )
