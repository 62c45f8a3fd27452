"""The exact solves that a spatial basis is made from."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.linalg.factors import Matrix
from torchlr.linalg.principal import principal_directions
from torchlr.models.full_solves import FullSolves, Solved
from torchlr.pdes.geometry import Geometry
from torchlr.pdes.projection import Basis

Weights = Callable[[Tensor], Sequence[Tensor]]
"""For N × q bounded values, the weights of those whose gradients matter: N × q for each use."""


class _Group(NamedTuple):
    points: Tensor
    weights: Tensor | None
    """Of the bounded values, as they mattered when these points were drawn."""


class Snapshots:
    """States and adjoints at a growing set of points, always for the latest control. A new control
    takes no factorisation, so the basis need not serve any other.

    Args:
        bounded: the matrix that gives the bounded values of a state, if there are any.
        guessed: gives approximate states for a control and points, or None.

    Attributes:
        latest: the solves at the points that were added last.
    """

    latest: Solved

    def __init__(
        self,
        solves: FullSolves,
        geometry: Geometry,
        bounded: Matrix | None,
        guessed: Callable[[Tensor, Tensor], Tensor | None],
    ) -> None:
        self._solves, self._geometry, self._bounded = solves, geometry, bounded
        self._guessed = guessed
        self._groups: list[_Group] = []
        self._solved: list[list[Array]] = []
        self._control: Tensor | None = None
        self._weights: Weights | None = None

    @property
    def count(self) -> int:
        return sum(len(group.points) for group in self._groups)

    def move(self, control: Tensor, weights: Weights | None) -> bool:
        """Set what later snapshots are for. True if that is new."""
        if self._control is not None and control.equal(self._control) and weights is self._weights:
            return False
        self._control, self._weights, self._solved = control, weights, []
        return True

    def add(self, points: Tensor, weights: Tensor | None, basis: Basis | None) -> float:
        """Solve at more points, and return the relative error with which `basis` holds them."""
        self._groups.append(_Group(points, weights))
        kinds = self._all()[-1]
        columns = np.hstack([self._normalized(kind) for kind in kinds])
        if basis is None or not columns.any():
            return 0.0
        images = self._geometry.inner @ columns
        errors = columns - basis.columns @ (basis.columns.T @ images)
        return float(
            np.sqrt(np.vdot(errors, self._geometry.inner @ errors) / np.vdot(columns, images))
        )

    def basis(self, rtol: float, others: Array) -> Basis:
        """The leading directions of all snapshots, and of some `others`."""
        states, adjoints, *bounded = (
            [part for group in self._all() for part in group[start:end]]
            for start, end in ((0, 1), (1, 2), (2, None))
        )
        kinds = [np.hstack(states), np.hstack(adjoints)]
        columns = [*map(self._normalized, [*kinds, *bounded[0]]), self._normalized(others, 0.0)]
        if not (joined := np.hstack(columns)).any():
            joined = self._normalized(np.ones((len(joined), 1)))
        return Basis(*principal_directions(joined, rtol, self._geometry.inner), kinds[0])

    def _all(self) -> list[list[Array]]:
        """For each group: its states, its adjoints, and those of each use of the bounded values."""
        assert self._control is not None
        for points, earlier in self._groups[len(self._solved) :]:
            guesses = self._guessed(self._control, points)
            self.latest = self._solves(self._control, points, guesses=guesses)
            _, states, adjoints = self.latest
            found = [adjoints]
            if self._bounded is not None:
                uses = [] if self._weights is None else self._weights((self._bounded @ states.T).T)
                for weights in (w for w in (*uses, earlier) if w is not None and w.any()):
                    forces = (self._bounded.T @ weights.T).T
                    solved = self._solves(self._control, points, guesses=states, forces=forces)
                    found.append(solved.adjoints[weights.any(1)])
            partners = self._geometry.partners(torch.cat(found).numpy().T)
            ends = np.cumsum(list(map(len, found)))[:-1]
            self._solved.append([states.numpy().T, *np.split(partners, ends, axis=1)])
        return self._solved

    def _normalized(self, columns: Array, level: float = 0.5) -> Array:
        """Large columns are scaled to length 1, so that they hide no others. Those below this
        quantile keep their proportion, since they may be mere rounding errors."""
        if not columns.any():
            return columns[:, :0]
        columns = columns / np.abs(columns).max()
        lengths = np.sqrt(np.einsum("ij,ij->j", columns, self._geometry.inner @ columns).clip(0))
        return np.asarray(columns / lengths.clip(np.quantile(lengths[lengths > 0], level)))
