"""A vector that depends on time, as a few vectors times polynomials in pieces."""

from collections.abc import Callable

import numpy as np

from torchlr.linalg.arrays import Array
from torchlr.linalg.propagation import Signal
from torchlr.watching import heartbeat

_PROBES = 65  # The evenly spaced times at which the pieces are tested.
_MOST_PIECES = 512
_SHORTEST = 1e-12  # The share of the whole time to which a jump is located.


def separated(f: Callable[[float], Array], times: Array, rtol: float) -> tuple[Array, Signal]:
    """Rows f_j and a signal g_j, whose products add up to f to `rtol` of its largest norm.

    Raises:
        ValueError: if that takes too many pieces.
    """
    probes = np.union1d(times, np.linspace(times[0], times[-1], _PROBES))
    least = max(_SHORTEST * (times[-1] - times[0]), 8 * np.spacing(np.abs(times).max()))
    allowed = rtol * max(float(np.linalg.norm(f(time))) for time in probes.tolist())
    basis, breaks, pieces, ends = np.zeros((0, len(f(times[0])))), [times[0]], [], [times[-1]]
    while ends:
        heartbeat()
        start, end = breaks[-1], ends[-1]
        # A jump at either end belongs to neither piece.
        nodes = Signal.nodes(start, end).clip(start + least, max(end - least, start + least))
        inner = probes[(start + least < probes) & (probes < end - least)]
        values = np.array([f(time) for time in (*nodes.tolist(), *inner.tolist())])
        piece, error = Signal.fitted(values[: len(nodes)])
        missed = Signal((start, end), [piece]).at(inner) - values[len(nodes) :]
        if np.linalg.norm(missed, axis=1).max(initial=error) <= allowed or end - start < 8 * least:
            basis = _extended(basis, piece, allowed)
            pieces.append(piece @ basis.conj().T)
            breaks.append(ends.pop())
        elif len(pieces) < _MOST_PIECES:
            ends.append(_jump_time(f, nodes, values[: len(nodes)], least) or (start + end) / 2)
        else:
            raise ValueError(
                f"source is too rough: {_MOST_PIECES} polynomials follow it only to the time "
                f"{start:.3g}. Smooth it, or take a shorter time"
            )
    pieces = [np.pad(piece, ((0, 0), (0, len(basis) - piece.shape[1]))) for piece in pieces]
    return basis, Signal(breaks, pieces)


def _jump_time(
    f: Callable[[float], Array], nodes: Array, values: Array, least: float
) -> float | None:
    """The time of a jump, if bisection finds one where the values change most."""
    changes = np.linalg.norm(np.diff(values, axis=0), axis=1)
    k = int(changes.argmax())
    (early, late), (before, after) = nodes[k : k + 2], values[k : k + 2]
    while np.linalg.norm(after - before) > changes[k] / 8:
        if late - early < least / 2:
            return float(late)
        value = f(middle := float(early + late) / 2)
        if np.linalg.norm(value - before) > np.linalg.norm(after - value):
            late, after = middle, value
        else:
            early, before = middle, value
    return None


def _extended(basis: Array, rows: Array, error: float) -> Array:
    """The orthonormal rows of `basis`, and as many more as it takes to span `rows`."""
    for _ in range(2):
        rows = rows - rows @ basis.conj().T @ basis
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return np.vstack([basis, directions[sizes > error / 2]])
