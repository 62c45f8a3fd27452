"""What `minimize` does for the statements of a user's model: it keeps the record of their runs."""

import copy
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchlr import checks
from torchlr.drivers.base import choose_solver
from torchlr.drivers.fingerprints import describe, digest
from torchlr.drivers.optimizer import Optimizer
from torchlr.drivers.skipped_runs import reported
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.verdict import amended
from torchlr.errors import ModelError, ServerError
from torchlr.models.budget import Budget, OutOfRuns
from torchlr.models.cache import Cache
from torchlr.models.calls import passing
from torchlr.models.equation import EquationModel
from torchlr.models.model import Model
from torchlr.models.model_runs import has_server_gradients
from torchlr.models.on_workers import OnWorkers
from torchlr.models.run_record import RunRecord
from torchlr.models.through_record import ThroughRecord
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
        if given and problem.model._runs is not None:
            raise ValueError(f"{given[0]} cannot be given for a model that is being minimised")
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

    Args:
        resumes: whether a checkpoint has a start in the place of `x0`.

    Attributes:
        problem, optimizer: copies for the call. The model has the record. The optimiser has no
            executor if the record has taken it.
    """

    def __init__(
        self, optimizer: Optimizer, problem: Any, x0: Any, options: RunOptions, *, resumes: bool
    ) -> None:
        model, executor = problem.model, getattr(optimizer, "executor", None)
        call = ""
        if options.cache is not None:
            call = _fingerprint(optimizer, problem, x0, options)
        skip = options.on_failure == "skip"
        file = (
            None if options.cache is None else _opened(options.cache, model, call, midway=resumes)
        )
        self._record = RunRecord._for_call(model, executor, options.max_runs, file, skip=skip)
        self.problem, self.optimizer = copy.copy(problem), optimizer
        vars(self.problem)["model"] = model = copy.copy(model)
        self._counted: OnWorkers | None = None
        black_box = model.by_differences or has_server_gradients(model)
        if options == RunOptions() and optimizer._takes_gradients and not black_box:
            model._runs = self._counted = OnWorkers(self._record)
        else:
            model._runs = ThroughRecord(self._record)
            if executor is not None:
                self.optimizer = choose_solver("solver", optimizer, Optimizer, executor=None)

    @property
    def budget(self) -> Budget:
        return self._record._total

    @property
    def replays(self) -> bool:
        """Whether the cache has an earlier try of this call."""
        return self._record._cache is not None and self._record._cache.resumed

    @contextmanager
    def running(self) -> Iterator[None]:
        record, cache = self._record, self._record._cache
        try:
            with noted(self._counted or []):
                yield
            if cache is not None:
                cache.finish()
        except OutOfRuns as spent:
            raise ValueError(_too_few(self.optimizer, spent, record)) from None
        except Exception as error:
            passing(error, False)
            if isinstance(error, ModelError | ServerError):
                error.runs = self._finished_runs()
            if isinstance(error, ModelError) and cache is not None:
                cache.forget_failures()
            raise
        finally:
            record._close()
            if self._counted:
                self._counted.close()

    def reviewed(self, found: Solution) -> Solution:
        calls = self._record._total.calls + (self._counted.calls if self._counted else 0)
        found = amended(found, evaluations=calls)
        if self._record._skip:
            found = reported(found, self._record, self.problem)
        if found.status is Status.STAGNATED and self._record._cache is not None:
            self._record._cache.forget_failures()
        return found

    def _finished_runs(self) -> tuple[Tensor, ...] | None:
        """The controls, points and values of those that have succeeded."""
        runs = (self._counted and self._counted.last_runs()) or self._record.data()
        good = runs[2].isfinite().all(1)
        return tuple(part[good] for part in runs) if good.any() else None


def _opened(path: str | os.PathLike[str], model: Model, call: str, *, midway: bool) -> Cache:
    m, d = len(model.start), len(model.grid.shape)
    return Cache(
        path, f"{m} controls and {d} parameters", m + d, model.grid.names, call, midway=midway
    )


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


def _too_few(optimizer: Optimizer, spent: OutOfRuns, record: RunRecord) -> str:
    kept = ". The runs so far are in the cache" if record._cache else ""
    name, least = type(optimizer).__name__, f" to at least {spent.needed}" * bool(spent.needed)
    return (
        f"max_runs={spent.budget} does not suffice for a first iterate of {name}: raise it"
        f"{least}{kept}"
    )
