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
        values, self._sines = torch.linalg.eigh(torch.from_numpy(second.toarray()))
        self._eigenvalues = values if dimension == 1 else values[:, None] + values

    def state(self, controls: Tensor, points: Tensor) -> Tensor:
        sources = (controls + points[:, 1:2] / 100) * 10 ** (2 - points[:, :1])
        spectra = self._transformed(sources) / self._eigenvalues.flatten()
        return self.lift + points[:, 2:] @ self.lifts - self._transformed(spectra, back=True)

    def _transformed(self, rows: Tensor, *, back: bool = False) -> Tensor:
        sines = self._sines.T if back else self._sines
        found: Tensor = rows.unflatten(1, self._eigenvalues.shape) @ sines
        return found if found.ndim == 2 else (sines.T @ found).flatten(1)
