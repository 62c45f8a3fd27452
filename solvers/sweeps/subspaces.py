"""Local solves in a subspace that grows by preconditioned residuals, as in Davidson's method."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.sweeps.local import Projected
from torchlr.solvers.sweeps.parts import LocalInverse
from torchlr.toolkit import heartbeat
from torchlr.toolkit.linalg import Array, to_numpy

_SMALL = 40  # A site of up to this many unknowns is solved in its whole space.

Map = Callable[[Tensor], Tensor]


class Subspace:
    """Orthonormal rows, with their products with an operator A and a mass matrix M.

    Args:
        operator, mass: multiply each row of a matrix by A, and by M. None is the identity.
        start: the first rows.

    Attributes:
        rows, images, masses: a row for each vector v, for A v, and for M v.
        stiffness, gram: the projections of A and M, in numpy.
    """

    def __init__(self, operator: Map, mass: Map | None, start: Tensor) -> None:
        self._operator, self._mass = operator, mass
        self.rows = self.images = self.masses = start[:0]
        self.stiffness: Array = np.zeros((0, 0))
        self.gram: Array = np.zeros((0, 0))
        self.extend(start)

    def extend(self, vectors: Tensor) -> int:
        """Add what is new in some rows, and return the number of rows added."""
        heartbeat()
        if not len(new := self._orthogonal(vectors[: vectors.shape[1] - len(self.rows)])):
            return 0
        self.rows = torch.cat([self.rows, new])
        self.images = torch.cat([self.images, self._operator(new)])
        self.stiffness = self._bordered(self.stiffness, self.images)
        if self._mass is None:
            self.masses, self.gram = self.rows, np.eye(len(self.rows))
        else:
            self.masses = torch.cat([self.masses, self._mass(new)])
            self.gram = self._bordered(self.gram, self.masses)
        return len(new)

    def combined(self, weights: Array, of: Tensor) -> Tensor:
        """Combinations of `rows`, `images` or `masses`, with a row of weights for each."""
        return torch.from_numpy(np.ascontiguousarray(weights)).to(of) @ of

    def _orthogonal(self, vectors: Tensor) -> Tensor:
        """What a first pass leaves of a vector that is not new is noise, which a second removes."""
        for attempt in range(4):
            if len(self.rows):
                vectors = vectors - vectors @ self.rows.mH @ self.rows
            basis, triangle = torch.linalg.qr(vectors.T)
            if not len(self.rows):
                return basis.T  # type: ignore[no-any-return]
            vectors = basis.T[triangle.diagonal().abs() > 0.1] if attempt else basis.T
            if attempt and len(vectors) == len(triangle):
                return vectors
        return vectors[:0]

    def _bordered(self, known: Array, images: Tensor) -> Array:
        old, columns = len(known), to_numpy(self.rows.conj() @ images[len(known) :].T)
        found = np.empty((len(columns),) * 2, columns.dtype)
        found[:old, :old], found[:, old:] = known, columns
        found[old:, :old] = to_numpy(self.rows[old:].conj() @ images[:old].T)
        return found


def local_subspace(operator: Projected, mass: Projected | None, block: Tensor) -> Subspace:
    """One that holds the block's cores, as flat rows."""
    shape = block.shape[1:]

    def flat(term: Projected) -> Map:
        return lambda rows: term.times(rows.reshape(-1, *shape)).flatten(1)

    rows = block.flatten(1)
    if rows.shape[1] <= _SMALL:
        rows = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)
    return Subspace(flat(operator), None if mass is None else flat(mass), rows)


def on_rows(inverse: LocalInverse, shape: torch.Size) -> Map:
    return lambda rows: torch.stack([inverse(row.reshape(shape)).flatten() for row in rows])
