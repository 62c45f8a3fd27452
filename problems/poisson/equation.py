"""ν Δy = ξ₂ / 100 + u with ν = 10^(ξ₁ − 2), by differences on the interior nodes.

The boundary values are linear between the corners, each of which has a parameter. So they extend to
a harmonic function, which is subtracted from y.
"""

import functools

import numpy as np
import scipy.sparse
import scipy.stats
import torch
from torch import Tensor

import torchlr as lr


class Poisson:
    def __init__(self, dimension: int, cells: int, nodes: int) -> None:
        line = torch.arange(1, cells, dtype=torch.float64, device="cpu") / cells
        self.points = torch.cartesian_prod(*[line] * dimension).reshape(-1, dimension)
        self.masses = torch.full(
            (len(self.points),), cells**-dimension, dtype=torch.float64, device="cpu"
        )
        x, y = self.points[:, 0], self.points[:, -1]
        self.target = -(50 / np.pi * x).sin()
        if dimension == 1:
            corners = [1 - x, x]
        else:
            self.target *= (50 / np.pi * y).cos()
            corners = [(1 - x) * (1 - y), (1 - x) * y, x * y, x * (1 - y)]
        self.lifts = -torch.stack(corners) / 1000
        """What each parameter of the boundary adds to `lift`."""
        self.lift = torch.tensor([1000.0, 2.0] * dimension, device="cpu").double() @ self.lifts
        self.grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * (2 + len(corners)), nodes=nodes)
        second = cells**2 * scipy.sparse.diags_array(
            [-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(cells - 1,) * 2
        )
        self.stiffness = functools.reduce(scipy.sparse.kronsum, [second] * dimension).tocsr()
        self._sines = (2 / cells) ** 0.5 * (np.pi * cells * line[:, None] * line).sin()
        values = (2 * cells * (np.pi / 2 * line).sin()) ** 2
        self._eigenvalues = values if dimension == 1 else values[:, None] + values
        of_source = self.solved(torch.full_like(self.masses, 1 / 100))
        self._fixed = torch.cat([self.lift[None], of_source, self.lifts])

    def state(self, controls: Tensor, points: Tensor) -> Tensor:
        """One control takes one solve, however many the points are."""
        factors = self.factors(points)
        weights = torch.cat([torch.ones_like(factors), factors * points[:, 1:2], points[:, 2:]], 1)
        return (weights @ self._fixed).addcmul_(factors, self.solved(controls))

    def factors(self, points: Tensor) -> Tensor:
        """A column of the factors on `solved`."""
        return -(10 ** (2 - points[:, :1]))

    def solved(self, rows: Tensor) -> Tensor:
        """The inverse of the stiffness matrix, applied to a vector or to each row."""
        spectra = self._transformed(rows.reshape(-1, len(self.masses)))
        return self._transformed(spectra.div_(self._eigenvalues.flatten()))

    def _transformed(self, rows: Tensor) -> Tensor:
        """The sine transform, which is its own inverse. In 2D it also transposes, and so takes only
        two large products."""
        found: Tensor = rows.unflatten(1, self._eigenvalues.shape) @ self._sines
        return found if found.ndim == 2 else (found.mT.contiguous() @ self._sines).flatten(1)
