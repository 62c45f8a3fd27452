"""Exact solves of a state equation at points of the parameters."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr.errors import ModelError, SingularMatrixError
from torchlr.linalg.arrays import DENSE_LIMIT
from torchlr.linalg.newton import MOST_STEPS, newton
from torchlr.models.state_equation import StateEquation
from torchlr.models.time_steps import Marching
from torchlr.operators.batches import Factors, MatrixBatch
from torchlr.parameters.families import Affine, Family
from torchlr.workers import CHUNKS, Shared

_BATCH_ENTRIES = 2**22  # The most entries of one batch's states.


class Solved(NamedTuple):
    """A row for each point. The `adjoints` are those of the cost, or of the forces if any were
    given. The gradient by the control is the transposed control matrix times them."""

    costs: Tensor
    states: Tensor
    adjoints: Tensor

    def field(self, adjoint: bool) -> Tensor:
        """The states, or the adjoints as a solution has them: of the target minus the state."""
        return -self.adjoints if adjoint else self.states


class _Task(NamedTuple):
    points: Tensor
    controls: Tensor
    guesses: Tensor | None
    forces: Tensor | None


class _Kept(NamedTuple):
    """What a batch of points has in common, whatever the control."""

    matrices: MatrixBatch | Marching
    loads: Tensor
    targets: Tensor
    factors: list[Factors]
    """The last that were made, if any."""


class FullSolves:
    """Solves in batches. With `keep`, their matrices and factorisations are kept for when the same
    points come again, as far as memory allows. A worker of the `executor` keeps its own."""

    def __init__(
        self, equation: StateEquation, executor: Executor | None = None, *, keep: bool = False
    ) -> None:
        self._equation, self._executor = equation, executor
        self._kept: dict[bytes, _Kept] = {}
        self._room = self._all_room = DENSE_LIMIT // 8 * keep  # In numbers.
        self._entries = 0  # Those of one point's factors.
        self.families: Sequence[Family] = equation.families

    def __call__(
        self,
        controls: Tensor,
        points: Tensor,
        *,
        guesses: Tensor | None = None,
        forces: Tensor | None = None,
    ) -> Solved:
        """Solve at N points, for one control or for N.

        Args:
            guesses: N states, from which a nonlinear equation is solved.
            forces: N right-hand sides for the adjoints, in the place of the cost's gradient.
        """
        size, arrays = self._batch_size, (points, controls.expand(len(points), -1), guesses, forces)
        if self._executor is not None:
            size = min(size, math.ceil(len(points) / CHUNKS))
        tasks = [
            _Task(*(None if a is None else a[start : start + size].clone() for a in arrays))  # type: ignore[arg-type]
            for start in range(0, len(points), size)
        ]
        found = dict(self._shared.map(self._executor, tasks))
        if len(tasks) == 1:
            return Solved(*found[0])
        return Solved(*map(torch.cat, zip(*(found[k] for k in range(len(tasks))), strict=True)))

    def forget(self) -> None:
        """Free what is kept."""
        self._kept, self._room = {}, self._all_room

    def __getstate__(self) -> dict[str, Any]:
        own = {name: value for name, value in vars(self).items() if name != "_on_workers"}
        return own | {"_executor": None, "_kept": {}, "_room": self._all_room}

    @property
    def _shared(self) -> Shared:
        if self._executor is None:  # Kept, it would tie up the factorisations in a cycle.
            return Shared(self._solved)
        return self._on_workers

    @cached_property
    def _on_workers(self) -> Shared:
        return Shared(self._solved)

    @cached_property
    def _batch_size(self) -> int:
        operator, equation = self.families[0], self._equation
        known = (
            operator if isinstance(operator, Affine) else operator.at(equation.grid._centre[None])
        )
        return min(known.sparsity.batch_size, max(1, _BATCH_ENTRIES // equation.size))

    @torch.no_grad()
    def _solved(self, task: _Task) -> Solved:
        equation, key = self._equation, task.points.numpy().tobytes()
        if (batch := self._kept.get(key)) is None:
            operator, *fields = self.families
            loads, targets = (family.vectors(task.points) for family in fields)
            matrices, steps = operator.at(task.points), equation.steps
            batch = _Kept(Marching.of(steps, matrices) if steps else matrices, loads, targets, [])
        sources = batch.loads + (equation.control_matrix @ task.controls.T).T
        try:
            states, transposed = self._states(batch, task, sources)
            costs, forces = equation.misfit(states, batch.targets)
            adjoints = transposed(forces if task.forces is None else task.forces)
        except SingularMatrixError as error:
            raise ModelError(str(error)) from None
        if self._room and key not in self._kept:
            self._entries = self._entries or batch.factors[0].entries() // len(sources)
            needed = 2 * (self._entries * len(sources) + batch.matrices.entries.size)
            if needed <= self._room:
                self._kept[key], self._room = batch, self._room - needed
        return Solved(costs, states, adjoints)

    def _states(
        self, batch: _Kept, task: _Task, sources: Tensor
    ) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """The states, and the inverse of the transposed Jacobians there."""
        nonlinearity, matrices, factors = self._equation.nonlinearity, batch.matrices, batch.factors
        what = "the operator" if nonlinearity is None else "the Jacobian"
        slopes: Tensor | None = None

        def factorized(transpose: bool) -> Callable[[Tensor], Tensor]:
            factors[:] = [matrices.factorized(partial(self._named, what, task.points), slopes)]
            return known(transpose)

        def known(transpose: bool) -> Callable[[Tensor], Tensor]:
            solve = factors[0].solve
            return lambda rows: solve(rows, transpose)

        if nonlinearity is None:
            return (known if factors else factorized)(False)(sources), known(True)

        def residual(states: Tensor) -> Tensor:
            nonlocal slopes
            values, slopes = nonlinearity.linearized(states)
            return matrices.times(states) + values - sources

        def transposed(forces: Tensor) -> Tensor:
            def of_adjoints(adjoints: Tensor) -> Tensor:
                return matrices.times(adjoints, True) + slopes * adjoints - forces  # type: ignore[operator]

            start = known(True)(forces)
            return newton(of_adjoints, partial(factorized, True), start, known(True)).x

        start = sources.new_zeros(sources.shape) if task.guesses is None else task.guesses
        solved = partial(newton, residual, partial(factorized, False))
        try:
            states, converged = solved(start, known(False) if factors else None)
        except SingularMatrixError:  # As at zero for y³, where no boundary value is given.
            states, converged = solved(torch.ones_like(start))
        if not converged.all():
            where = self._named("the state equation", task.points, int(converged.int().argmin()))
            raise ModelError(f"{where} is not solved by {MOST_STEPS} damped Newton steps")
        return states, transposed

    def _named(self, what: str, points: Tensor, row: int) -> str:
        return f"{what} at the point {self._equation.grid.distributions._place(points[row])}"
