"""The trajectories of all parameters at once, on a spatial basis."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.drivers.gridding import MOST_ASSEMBLIES
from torchlr.drivers.initial_values import FLOOR, TINY
from torchlr.linalg.arrays import Array, Indices, to_numpy
from torchlr.linalg.boundaries import boundary_rows
from torchlr.linalg.principal import principal_directions
from torchlr.linalg.propagation import SmallODE
from torchlr.pdes.crossed import Crossed
from torchlr.pdes.reduction import Interpolations
from torchlr.pdes.transient_equation import TransientEquation
from torchlr.sampling.edges import Edges
from torchlr.tensors.interface import LowRankTensor
from torchlr.watching import heartbeat

_EVEN, _EARLY = 16, 6  # Snapshots besides those asked for: evenly spaced, and ever earlier.
_BATCH_ENTRIES = 2**17
# A boundary penalty is lowered until its rows are this many times as fast as the fastest other.
_PENALTY = 1e7
_MOST_PARTS = 6
_MERGED, _MOST_NEW = 10, 100  # The trajectories that join the basis at a time, and in one round.
_MANY_OUTPUTS = 4096  # A longer trajectory is compressed before the cross, which keeps all it sees.


class _Known(NamedTuple):
    """An exact trajectory, with a row of `coordinates` in its own real `basis` for each time."""

    basis: Array
    coordinates: Array


class Trajectories(Crossed):
    """Galerkin's method on the leading directions of exact trajectories, solved exactly in time.

    A tensor of it has r + 1 rows for each time. They are the coordinates in an orthonormal basis,
    and then the distance from that, which only exact trajectories have. All are relative to the
    `sizes`, so that each time counts alike.

    Attributes:
        basis: n × r.
        sizes: the root mean square norm of the state at each time, as far as it is known.
    """

    operator, _unevenness = None, 2.0

    def __init__(self, equation: TransientEquation, options: Mapping[str, Any]) -> None:
        super().__init__(equation.law, True, equation.size, options)
        self._equation, times = equation, equation.times
        span = times[-1] - times[0]
        shares = np.append(np.arange(_EVEN), 0.4 ** np.arange(1, _EARLY + 1)) / _EVEN
        self._times = np.union1d(times, times[0] + span * shares)
        self._asked = np.searchsorted(self._times, times)
        (rows, columns), one = equation.scales, np.ones(1)
        scales = [(rows, columns), (np.ones(equation.size), one), (rows * columns, one)]
        self._stand_ins = Interpolations(equation.families, scales, self._law, self._goal.seed)
        equation.families = self._stand_ins.families
        self._softening = _softening(equation.nominal, equation.mass, span)
        self._new: list[_Known] = []  # Those that the `_summary` does not hold yet.
        self._summary = np.zeros((0, equation.size))
        self._norms: list[Array] = []
        self._directions: Array | None = None
        self.exact_runs = 0
        self._edges = list(map(self._solved, Edges(equation.law).points))

    @property
    def kinds(self) -> Indices:
        return np.repeat(np.arange(len(self._asked)), self.rank + 1)

    @property
    def floors(self) -> Array:
        """The least that the squared norm at each time counts as."""
        return np.asarray((self._floor / self.sizes) ** 2)

    def parts(self, x: LowRankTensor) -> list[LowRankTensor]:
        """The states at a few times. If others need a finer grid, the check shows that."""
        times = np.unique(np.linspace(len(self._asked) - 1, 0, _MOST_PARTS).astype(int))
        return [self.at(x, k) for k in times.tolist()]

    def at(self, x: LowRankTensor, k: int) -> LowRankTensor:
        """The coordinates at the time of this number."""
        return x._rows_of(0, k * (self.rank + 1) + torch.arange(self.rank, device="cpu"))

    def exact(self, points: Tensor) -> Tensor:
        return self._as_rows(map(self._solved, points))

    def at_edges(self, points: Tensor) -> Tensor:
        return self._as_rows(self._edges)

    def _as_rows(self, trajectories: Iterable[_Known]) -> Tensor:
        found = []
        for own, coordinates in trajectories:
            inside, relative = self.basis.T @ own, coordinates[self._asked] / self.sizes[:, None]
            outside = np.asarray(np.linalg.qr(own - self.basis @ inside, mode="r"))
            distances = np.linalg.norm(relative @ outside.T, axis=1)
            found.append(np.column_stack([relative @ inside.T, distances]).ravel())
        return torch.from_numpy(np.array(found))

    def _solved(self, point: Tensor) -> _Known:
        states = self._equation.exact(point, self._times)
        basis = _directions(_real_rows(self._relative(states)), self._equation.rtol / 10)[0]
        self._new = [*self._new[-_MOST_NEW:], found := _Known(basis, states @ basis)]
        self.exact_runs += 1
        return found

    def _relative(self, states: Array) -> Array:
        return np.asarray(states / self._at_least(_norms(states))[:, None])

    def _at_least(self, norms: Array) -> Array:
        return norms.clip(max(TINY, FLOOR * norms.max() * self._equation.has_source))

    def _tested(self, points: Tensor) -> float:
        solved = list(map(self._solved, points))
        self._norms += [_norms(known.coordinates)[self._asked] for known in solved]
        norms = _norms(np.array(self._norms).T) / math.sqrt(len(self._norms))
        self.sizes = self._at_least(norms)
        self._floor = FLOOR * norms.max() * self._equation.has_source
        if not self.rank:
            return math.inf
        errors = self._as_rows(solved).numpy().reshape(len(points), len(norms), -1)
        errors[:, :, :-1] -= errors[:, :, :-1] if self.plain else self._projected(points)
        errors = np.abs(np.nan_to_num(errors, nan=1e100)).clip(max=1e100)
        return float(np.sqrt(np.square(errors).sum(2).mean(0).max()))

    def _project(self, rtol: float) -> None:
        while self._new:
            snapshots, self._new = self._new[:_MERGED], self._new[_MERGED:]
            rows = [
                _weighted(_real_rows(self._relative(coordinates)), rtol / 3) @ own.T
                for own, coordinates in snapshots
            ]
            self._summary = _weighted(np.vstack([self._summary, *rows]), rtol / 4)
        self.basis = basis = _directions(self._summary, rtol)[0]
        self.rank, self._directions = basis.shape[1], None
        if not self.plain:
            self._stand_ins.refine(rtol, MOST_ASSEMBLIES)
            operator, start, *source = self._stand_ins.affine
            gram = basis.T @ (self._equation.mass @ basis)
            tests = np.linalg.solve(gram, basis.T * self._softening)
            self._terms = np.array([tests @ (term @ basis) for term in operator.terms])
            self._starts = to_numpy(start.rows) @ basis
            self._loads = (to_numpy(source[0].rows) if source else self._equation.loads) @ tests.T
        self._compression = rtol

    def _projected(self, points: Tensor) -> Array:
        """Points × times × r."""
        equation, found = self._equation, []
        for part in points.split(max(1, _BATCH_ENTRIES // self.rank**2)):
            heartbeat()
            operator, start, *source = (
                to_numpy(family.coefficients(part)) for family in self._stand_ins.affine
            )
            matrices = np.tensordot(operator, self._terms, 1)
            loads = (source[0] @ self._loads)[:, :, None] if source else self._loads.T
            ode = SmallODE(matrices, loads, start @ self._starts, equation.signal)
            found.append(ode.at(equation.times) / self.sizes[:, None])
        return np.concatenate(found)

    def _whole(self, points: Tensor) -> Array:
        """A flat trajectory for each point. Where the projection fails, it is the exact one."""
        shape = (len(points), len(self._asked), self.rank)
        found = np.full(shape, np.nan) if self.plain else self._projected(points)
        if (failed := ~(np.abs(found).max((1, 2)) < 1 / TINY)).any():
            exact = self.exact(points[torch.from_numpy(failed)]).numpy()
            found = found.astype(np.result_type(found, exact))
            found[failed] = exact.reshape(len(exact), shape[1], -1)[:, :, :-1]
        return found.reshape(len(points), -1)

    def _rows(self, points: Tensor) -> Tensor:
        if self._directions is None and len(self._asked) * self.rank > _MANY_OUTPUTS:
            self._directions = self._compressed()
        rows = (self._whole(part) for part in points.split(64))
        parts = [row if self._directions is None else row @ self._directions for row in rows]
        return torch.from_numpy(np.vstack(parts))

    def _compressed(self) -> Array:
        """Directions that hold whole trajectories, from twice as many as are needed."""
        rows = _real_rows(self._whole(self._fresh(64)))
        while 2 * (found := _directions(rows, self._compression)[0]).shape[1] > len(rows):
            rows = np.vstack([rows, _real_rows(self._whole(self._fresh(len(rows))))])
        return found

    def _expanded(self, x: LowRankTensor) -> LowRankTensor:
        def padded(columns: Tensor) -> Tensor:
            if self._directions is not None:
                columns = torch.from_numpy(self._directions).to(columns) @ columns
            by_time = columns.unflatten(0, (-1, self.rank))
            return torch.nn.functional.pad(by_time, (0, 0, 0, 1)).flatten(0, 1)

        return x._map_mode(0, padded)


def _directions(rows: Array, rtol: float) -> tuple[Array, Array]:
    return principal_directions((rows if rows.any() else np.ones_like(rows[:1])).T, rtol)


def _weighted(rows: Array, rtol: float) -> Array:
    """Fewer rows with about the same sum of outer products."""
    directions, sizes = _directions(rows, rtol)
    return np.asarray((directions * sizes).T)


def _real_rows(rows: Array) -> Array:
    return np.vstack([rows.real, rows.imag]) if np.iscomplexobj(rows) else rows


def _norms(rows: Array) -> Array:
    units = np.abs(rows).max(1).clip(1e-300)
    return np.asarray(units * np.linalg.norm(rows / units[:, None], axis=1))


def _softening(operator: Any, mass: Any, span: float) -> Array:
    """A factor for each row of the operator and the source. Beside a penalty's, all other rows
    would be lost in rounding errors once they are projected."""
    rates = np.abs(operator.diagonal() / mass.diagonal())
    fixed = boundary_rows(scipy.sparse.csr_array(operator))
    fastest = _PENALTY * max(rates[~fixed].max(initial=0), 1 / span)
    return np.asarray(np.where(fixed, fastest / rates.clip(fastest), 1.0))
