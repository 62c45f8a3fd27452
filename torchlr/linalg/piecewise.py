"""Laws whose densities are linear between some nodes, with one for each row of a matrix."""

import numpy as np

from torchlr.linalg.arrays import Array, Indices


class PiecewiseLinear:
    """A law for each row of `densities`. One row serves any number of points.

    Args:
        nodes: n ascending numbers.
        densities: N × n, positive and up to a factor in each row.
    """

    def __init__(self, nodes: Array, densities: Array) -> None:
        self._nodes, self._widths, self._densities = nodes, np.diff(nodes), densities
        self._above = ((densities[:, :-1] + densities[:, 1:]) * (self._widths / 2)).cumsum(1)

    def quantiles(self, uniforms: Array) -> Array:
        """For each row, the point that has this probability below it."""
        masses = uniforms * self._above[:, -1]
        cells = (self._above[:, :-1] <= masses[:, None]).sum(1)
        below, left, right = self._in(cells)
        rest = ((masses - below) / self._widths[cells]).clip(0)
        roots = np.sqrt((left**2 + 2 * (right - left) * rest).clip(0))
        shares = (2 * rest / (left + roots).clip(1e-300)).clip(0, 1)
        return np.asarray(self._nodes[cells] + self._widths[cells] * shares)

    def probabilities(self, points: Array) -> Array:
        """The inverse of `quantiles`."""
        cells, shares = self.located(points)
        below, left, right = self._in(cells)
        inside = self._widths[cells] * shares * (left + (right - left) * shares / 2)
        return np.asarray((below + inside) / self._above[:, -1])

    def densities(self, points: Array) -> Array:
        cells, shares = self.located(points)
        _, left, right = self._in(cells)
        return np.asarray((left + (right - left) * shares) / self._above[:, -1])

    def located(self, points: Array) -> tuple[Indices, Array]:
        """The cell of each point, and how far into it that lies, from 0 to 1."""
        cells = np.searchsorted(self._nodes[1:-1], points, "right")
        return cells, ((points - self._nodes[cells]) / self._widths[cells]).clip(0, 1)

    def _in(self, cells: Indices) -> tuple[Array, Array, Array]:
        rows = np.arange(len(cells)) % len(self._densities)
        below = np.where(cells > 0, self._above[rows, cells - 1], 0.0)
        return below, self._densities[rows, cells], self._densities[rows, cells + 1]
