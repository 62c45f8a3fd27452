"""The state or the adjoint of an equation that is nonlinear or in time, as a tensor on a grid."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.decay import between_nodes
from torchlr.drivers.gridding import MOST_ASSEMBLIES
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.arrays import Indices
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.models.state_equation import StateEquation
from torchlr.operators.balancing import NEGLIGIBLE
from torchlr.pdes.crossed import Crossed
from torchlr.pdes.fields import by_kind, kinds_of
from torchlr.pdes.reduction import Reduction
from torchlr.registry import FORMATS
from torchlr.sampling.check import Check, sequential_check
from torchlr.sampling.samples import Samples
from torchlr.tensors.interface import LowRankTensor

_LEARNT = 4  # The last batches of a check, which join the basis if it has failed.
_ROUNDS = 4  # The crosses on a given grid, each with half the tolerance of the last.


class ReducedField(Crossed):
    """It is a cross of the solutions of a `Reduction`.

    Args:
        like: the name of the result's format, or a tensor of it.
    """

    operator = floors = None

    def __init__(
        self,
        equation: StateEquation,
        control: Tensor,
        like: str | LowRankTensor,
        options: Mapping[str, Any],
        *,
        adjoint: bool = False,
    ) -> None:
        options, grid = dict(options), equation.grid
        executor = options.pop("executor", None)
        super().__init__(grid, equation.continuous, equation.size, options)
        self._control, self._like, self._adjoint = control, like, adjoint
        centre = grid._centre if equation.continuous else grid._middle
        self._reduction = Reduction(
            equation, control, centre, seed=self._goal.seed, executor=executor
        )
        self._checked: list[Tensor] = []
        spatial = kinds_of(self._reduction.geometry.spatial)
        self.kinds: Indices = np.repeat(spatial, equation.size // len(spatial))
        self._members = torch.from_numpy(np.eye(spatial.max() + 1)[self.kinds])

    def parts(self, x: LowRankTensor) -> list[LowRankTensor]:
        return by_kind(x, self.kinds)

    def exact(self, points: Tensor) -> Tensor:
        reduction, self._checked = self._reduction, [*self._checked, points[:64]][-_LEARNT:]
        guesses = None if self.plain else reduction.guessed(self._control, points)
        return reduction.solves(self._control, points, guesses=guesses).field(self._adjoint)

    def on_its_grid(self, rtol: float) -> Solution:
        """For an equation on a grid. Exact solves at fresh nodes give the verdict."""
        grid, streams, aim, spent = self._law, Stream(self._goal.seed, "nodes"), rtol / 2, 0.0
        for _ in range(_ROUNDS):
            found, aim = self(grid, aim, spent), aim / 2
            check = self._at_nodes(found.x, rtol, streams.spawn())
            if check.bound <= rtol or not found.converged:
                break
            spent += found.stats["seconds"]
        measured = f"{check.value:.2e}, against exact solves"
        status, message = Status.CONVERGED, f"solve converged: the error is {measured}"
        if check.bound > rtol:
            status = Status.STAGNATED if found.converged else found.status
            cause = "loosen rtol" if found.converged else found.message
            message = f"solve stopped at an error of {measured}, for rtol={rtol:.2e}: {cause}"
        found = replace(
            found, status=status, message=message, residual=check.value, error=check.value
        )
        wanted = rtol if found.converged else math.inf
        total, _, notes = between_nodes(grid, self.parts(found.x), wanted)
        return with_caveats(found, notes, interpolation_error=total, error_bound=check.bound)

    def _at_nodes(self, x: LowRankTensor, rtol: float, stream: Stream) -> Check:
        nodes = Samples(self._law, 256, stream=stream)
        errors, sizes = [], list[Tensor]()

        def sample(count: int) -> Check:
            rows = slice(sum(map(len, sizes)), None if nodes.whole else count)
            exact, weights = self.exact(nodes.points[rows]), nodes.weights[rows, None]
            missed = x._fibres(torch.from_numpy(nodes.indices[rows])) - exact
            errors.append(weights * self._squares(missed))
            sizes.append(weights * self._sizes(exact))
            certain = len(exact) * nodes.whole
            return Check.of(torch.cat(errors).numpy(), torch.cat(sizes).numpy(), certain)

        if nodes.whole:
            return sample(0)
        return sequential_check(sample, rtol, first=16, least=32, most=len(nodes.weights))

    def _squares(self, rows: Tensor) -> Tensor:
        return rows.square() @ self._members

    def _sizes(self, rows: Tensor) -> Tensor:
        squares = self._squares(rows)
        return squares.clamp(min=NEGLIGIBLE**2 * squares.amax(1, keepdim=True) + 1e-300)

    def _tested(self, points: Tensor) -> float:
        if self.plain:
            return 0.0
        guessed = self._projected(points) @ self._columns.T if self.rank else None
        self._reduction.add(points)
        exact = self._reduction.snapshots.latest.field(self._adjoint)
        sizes = self._sizes(exact).sum(0)
        self._scales = self._members @ (sizes / sizes.max()).rsqrt()
        if guessed is None:
            return math.inf
        errors = self._squares(guessed - exact).nan_to_num(math.inf).sum(0)
        return math.sqrt(float((errors / sizes).max()))

    def _project(self, rtol: float) -> None:
        if self.plain:
            return
        while self._checked:
            self._reduction.add(self._checked.pop())
        self._reduction.interpolations.refine(rtol, MOST_ASSEMBLIES)
        self._reduction.project(rtol)
        projection = self._reduction.projection
        self._columns = -projection.test if self._adjoint else projection.trial
        self._basis, self._root = torch.linalg.qr(self._scales[:, None] * self._columns)
        self.rank = projection.rank

    def _projected(self, points: Tensor) -> Tensor:
        batches = self._reduction.batches(self._control, points)
        return torch.cat([b.adjoints(b.forces) if self._adjoint else b.states for b in batches])

    def _rows(self, points: Tensor) -> Tensor:
        if self.plain:
            return self._scales * self.exact(points)
        found: Tensor = self._projected(points) @ self._root.T
        if (failed := ~found.sum(1).isfinite()).any():
            found[failed] = self._scales * self.exact(points[failed]) @ self._basis
        return found

    def _expanded(self, x: LowRankTensor) -> LowRankTensor:
        x = x if self.plain else x._map_mode(0, self._basis.__matmul__)
        x, like = x._scale_rows(1 / self._scales), self._like
        if isinstance(like, str):
            return FORMATS.get(like)._converted(x, Truncation())  # type: ignore[no-any-return]
        return like._adopt(x)
