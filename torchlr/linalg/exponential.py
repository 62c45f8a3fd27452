"""Trajectories of a sparse linear ODE, by Krylov's method on the matrix of an implicit step."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from torchlr.linalg.arrays import Array
from torchlr.linalg.factorization import factorize
from torchlr.linalg.propagation import Signal, SmallODE
from torchlr.watching import heartbeat

_SHIFT = 0.06  # The implicit step, as a share of the time that one subspace covers.
_LARGEST = 80  # The size of a subspace, for each vector that it starts from, up to three.
_MOST_HALVINGS = 40
# What decays within this share of the implicit step, as under a boundary penalty, is slowed down to
# that. Rounding errors would else decide the sign of its rate.
_INSTANT = 1e-8
_FLOOR = 1e-2  # With loads, a state's norm counts as at least this share of the largest.
BLOWN_UP = 1e140


class BlowUp(ArithmeticError):
    """The solution cannot be followed to this `time`."""

    def __init__(self, time: float) -> None:
        super().__init__(time)
        self.time = time


def trajectory(
    A: Any, M: Any, start: Array, loads: Array, signal: Signal, times: Array, rtol: float
) -> Array:
    """A row for the solution of M y′ = A y + Σ g_j(t) f_j at each of some ascending times.

    The subspace is that of (M − γ A)⁻¹ M, as in van den Eshof and Hochbruck, "Preconditioning
    Lanczos approximations to the matrix exponential". So stiffness costs nothing, and one
    factorisation usually serves the whole time. Where that is too long for a subspace, as for fast
    waves, it is halved.

    Args:
        start, loads, signal: the state at the first of the times, a row for each f_j, and the g_j.
        rtol: the error that is allowed at each time, relative to the state's norm.
    """
    span, states = times[-1] - times[0], [start]

    @cache
    def inverse(level: int) -> Callable[[Array], Array]:
        return factorize("the matrix of an implicit step", M - _SHIFT * span / 2**level * A).solve

    level, done, state = 0, 0, start  # `done` counts intervals of this level.
    while done < 2**level:
        now, then = times[0] + span * np.array([done, done + 1]) / 2**level
        then = times[-1] if done + 1 == 2**level else then
        wanted = times[(now < times) & (times <= then)]
        rows, part = np.union1d(wanted, [(now + then) / 2, then]), signal._between(now, then)
        tolerance = max(rtol / 2**level, 1e-3 * rtol, 1e-12)
        found = _over_interval(inverse(level), M, state, loads, part, rows, tolerance)
        if found is not None and np.abs(found).max() < BLOWN_UP:
            states += list(found[np.searchsorted(rows, wanted)])
            state, done = found[-1], done + 1
            while level and done % 4 == 0 and level > _MOST_HALVINGS / 4:  # Past a fast start.
                level, done = level - 1, done // 2
        elif found is not None or level == _MOST_HALVINGS:
            early = rows[:0] if found is None else rows[np.abs(found).max(1) < BLOWN_UP]
            raise BlowUp(float(times[times > early.max(initial=now)][0]))
        else:
            level, done = level + 1, 2 * done
    return np.array(states)


def _over_interval(
    solve: Callable[[Array], Array],
    M: Any,
    start: Array,
    loads: Array,
    signal: Signal,
    times: Array,
    rtol: float,
) -> Array | None:
    """With Z = (M − γ A)⁻¹ M, the equation is Z y′ = (Z − 1) y / γ + (M − γ A)⁻¹ f. That is
    projected on a growing subspace, until the states settle. None if they do not."""
    shift = _SHIFT * (signal.breaks[-1] - signal.breaks[0])
    given = np.array([solve(row) for row in (M @ start, *loads)])
    most = min(len(start), _LARGEST * min(len(given), 3) + 4 * len(given))
    basis, images = (np.zeros((most, len(start)), np.result_type(given, start)) for _ in range(2))
    size, tested, earlier = 0, 0, None
    for vector in itertools.chain([start], given[1:], images):
        if size < most and (new := _orthogonal(vector, basis[:size])) is not None:
            heartbeat()
            basis[size], images[size], size = new, solve(M @ new), size + 1
        # The images that are still zero come up only if the subspace is invariant.
        whole = size == len(start) or (vector.base is images and not vector.any())
        if whole and not size:
            return np.zeros((len(times), len(start)), basis.dtype)
        if not (whole or size == most or size >= 1.15 * tested + 2 * len(given) + 1):
            continue
        tests, tested = basis[:size].conj(), size
        projected = tests @ images[:size].T
        if np.linalg.svd(projected, compute_uv=False)[-1] < _INSTANT:
            projected, rtol = projected + _INSTANT * np.eye(size), max(rtol, 100 * _INSTANT)
        inverse = np.linalg.inv(projected)
        matrix, forces = (np.eye(size) - inverse) / shift, inverse @ tests @ given[1:].T
        states = SmallODE(matrix, forces, tests @ start, signal).at(times)
        if _has_settled(states, earlier, rtol, bool(len(loads))) or (
            whole and np.isfinite(states).all()
        ):
            return np.asarray(states @ basis[:size])
        if whole or size == most:
            break
        earlier = states
    return None


def _orthogonal(vector: Array, basis: Array) -> Array | None:
    """The new part of a vector, of length 1."""
    if not (unit := np.abs(vector).max()):
        return None
    size = np.linalg.norm(vector := vector / unit)
    for _ in range(2):
        vector = vector - (basis @ vector.conj()).conj() @ basis
    left = np.linalg.norm(vector)
    return vector / left if left > 1e-13 * size else None


def _has_settled(states: Array, earlier: Array | None, rtol: float, loaded: bool) -> bool:
    if earlier is None or not (np.isfinite(states).all() and np.isfinite(earlier).all()):
        return False
    units = np.abs(states).max(1, keepdims=True).clip(1e-150)
    units = units.clip(_FLOOR * units.max() * loaded)
    change = states - np.pad(earlier, ((0, 0), (0, states.shape[1] - earlier.shape[1])))
    with np.errstate(over="ignore"):
        sizes = np.linalg.norm(states / units, axis=1).clip(1)
        return bool((np.linalg.norm(change / units, axis=1) <= rtol * sizes).all())
