"""A large linear ODE, projected on a subspace that grows until it holds the whole trajectory."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.sweeps.subspaces import Map, Subspace
from torchlr.toolkit.linalg import Array, Signal, SmallODE, to_numpy

EVEN_TIMES = 32  # The steps between the evenly spaced times at which a trajectory is looked at.
_MOST_DIRECTIONS = 6  # Those of one extension.
_WEAK = 1e-2  # A direction of the residual is left out if it is below this share of the largest.
_LEAST_SIZE = 1e-150
# An inverse pays if a direction is this many times as fast as the whole time is long, or after so
# many extensions. It is that of an implicit step over this share of the time.
_STIFF, _PATIENCE, _SHIFT = 100.0, 8, 0.1


class Course(NamedTuple):
    """A trajectory in the coordinates of a `Subspace`.

    Attributes:
        ode: its `at(times)` gives a row of coordinates for each time.
        times, states: times that resolve it, and the coordinates there. They are the signal's
            breaks, `EVEN_TIMES` equal steps, and within the first of those ever closer to the
            start, where a stiff equation is fast.
        sizes: what errors are relative to at those times.
        error: an estimate of the relative error. It is infinite if the states overflow.
    """

    ode: SmallODE
    times: Array
    states: Array
    sizes: Array
    error: float


def follow(
    space: Subspace,
    inverse: Callable[[float], Map],
    start: Tensor,
    loads: Tensor,
    signal: Signal,
    *,
    rtol: float,
    floor: float,
    most: int,
) -> Course:
    """Solve M y′ = A y + Σ g_j(t) f_j by Galerkin's method in space, and exactly in time.

    Args:
        space: a `Subspace` that holds the start. It grows by the residual's main directions.
        inverse: gives an approximate inverse of M − γ A for a number γ, if the equation is stiff.
        start, loads, signal: the first state, a row for each f_j, and the `Signal` of the g_j.
        rtol: the error that is allowed, relative to the state's norm at each time.
        floor: with loads, that norm counts as at least this, and as a hundredth of the largest.
        most: the size at which the subspace stops growing.
    """
    span, added, smoothed = signal.breaks[-1] - signal.breaks[0], 0, None
    for step in itertools.count():
        given = to_numpy(space.rows.conj() @ torch.cat([start[None], loads]).T)
        solved = np.linalg.solve(space.gram, np.hstack([space.stiffness, given[:, 1:]]))
        matrix, forces = np.split(solved, [size := len(solved)], axis=1)
        ode = SmallODE(matrix, forces, given[:, 0], signal)
        times = _resolving_times(signal, float(np.abs(ode.matrix).sum(1).max()))
        if not np.abs(states := ode.at(times)).max() < 1 / _LEAST_SIZE:
            return Course(ode, times, states, np.ones(len(times)), math.inf)
        sizes = np.linalg.norm(states, axis=1).clip(_LEAST_SIZE)
        sizes = sizes.clip(max(floor, sizes.max() / 100)) if len(loads) else sizes
        weights = (np.sqrt(np.gradient(times) * span) / sizes)[:, None]
        scaled, strengths = weights * states, weights * signal.at(times)
        residuals = space.combined(scaled @ matrix.T + strengths @ forces.T, space.masses)
        residuals -= space.combined(scaled, space.images) + space.combined(strengths, loads)
        corrections = _leading_rows(residuals)
        rate = float(space.images[-1].norm() / space.masses[-1].norm())
        if rate * span > _STIFF or step > _PATIENCE:
            smoothed = smoothed or inverse(_SHIFT * span)
        corrections = smoothed(corrections) if smoothed else corrections / abs(space.gram[0, 0])
        # The inverse damps fast oscillations, which last. What the last rows added shows those.
        change = (np.linalg.norm(states[:, size - added :], axis=1) / sizes).max()
        error = max(float(corrections.norm()), change / 10)
        if error <= rtol or size >= most:
            break
        if not (added := space.extend(corrections)):
            error = float(corrections.norm())
            break
    return Course(ode, times, states, sizes, error)


def _resolving_times(signal: Signal, rate: float) -> Array:
    start, end = signal.breaks[0], signal.breaks[-1]
    step = (end - start) / EVEN_TIMES
    early = start + step * 0.4 ** np.arange(1, 3 + int(math.log1p(rate * step)))
    inner = signal.breaks[1:-1]
    return np.unique(np.concatenate([np.linspace(start, end, EVEN_TIMES + 1), early, inner]))


def _leading_rows(rows: Tensor) -> Tensor:
    unit = float(rows.abs().max()) or 1.0
    scaled = rows / unit
    squares, vectors = np.linalg.eigh(to_numpy(scaled @ scaled.mH))
    count = min(_MOST_DIRECTIONS, max(1, int((squares > _WEAK**2 * squares[-1]).sum())))
    return torch.from_numpy(vectors[:, ::-1][:, :count].conj().T.copy()).to(rows) @ rows
