"""The finite-difference Laplacian, as sparse matrices or on the digits of its indices."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchlr import checks, limits
from torchlr.linalg.arrays import Array, Indices, check_allocation
from torchlr.operators.on_digits import QTTMatrix, qtt_digits
from torchlr.operators.operator import KroneckerOperator, Operator
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.operators.term_algebra import Part, term_of
from torchlr.operators.tt_matrix import TTMatrix
from torchlr.registry import FORMATS

DIRICHLET, NEUMANN, PERIODIC = KINDS = ("dirichlet", "neumann", "periodic")

# What the leading digits of a row and a column say of them: they are equal, the column is one ahead
# or one behind, or both are the first or the last index. Or an earlier mode has the derivative.
_STATES = _EQUAL, _AHEAD, _BEHIND, _FIRST, _LAST, _DONE = range(6)


@dataclass(frozen=True)
class Axis:
    """The matrix `weight` · tridiag(−1, 2, −1) with these ends, on a mode with these digits."""

    digits: tuple[int, ...]
    ends: tuple[str, str]
    weight: float = 1.0

    @property
    def size(self) -> int:
        return math.prod(self.digits)

    @property
    def length(self) -> float:
        """That of the interval, in steps of the grid."""
        return self.size + self.ends.count(DIRICHLET) / 2

    def eigenvalue(self, index: int) -> float:
        """Counted from the lowest, which has index 0."""
        half_waves = index + self.ends.count(DIRICHLET) / 2 + index % 2 * (PERIODIC in self.ends)
        return 4 * self.weight * math.sin(math.pi * half_waves / self.length / 2) ** 2


def laplacian(
    shape: Sequence[int],
    *,
    format: str | None = None,
    boundary: str | Sequence[str | Sequence[str]] = DIRICHLET,
    spacing: float | Sequence[float] | None = None,
) -> Operator:
    """Make the operator −Δ on a box, by central differences of second order.

    A Dirichlet end lies one step beyond the outermost point, and a Neumann end half a step. So the
    n points of a mode of the unit cube are, for i from 0:

    - (i + 1) / (n + 1) between Dirichlet ends;
    - (i + ½) / n between Neumann ends, and i / n if the mode is periodic;
    - (i + 1) / (n + ½) from a Dirichlet to a Neumann end, and (i + ½) / (n + ½) the other way.

    It is positive definite if any end is a Dirichlet end. Else it maps constants to zero.

    Args:
        shape: the number of points along each mode.
        format: "qtt" gives an operator on the digits, with ranks of 3 to 6 for any number of
            points. Else it is a sparse `KroneckerOperator`, which acts on any format.
        boundary: "dirichlet", "neumann" or "periodic". Or a list with an item for each mode, which
            is one of those or a pair for its lower and upper end.
        spacing: the step of the grid, or one for each mode. By default the box is the unit cube.

    Returns:
        The `Operator`.

    >>> lr.laplacian((3,), boundary=[("neumann", "dirichlet")], spacing=1).to_dense().tolist()
    [[1.0, -1.0, 0.0], [-1.0, 2.0, -1.0], [0.0, -1.0, 2.0]]
    >>> lr.laplacian((2**30,) * 2, format="qtt")
    QTTMatrix(shape=(1073741824, 1073741824), max_rank=4)
    """
    quantised = format is not None and FORMATS.get(format) is FORMATS.get("qtt")
    shape = checks.shape("shape", shape)
    if not quantised and max(shape) > limits.MODE_SIZE:
        raise ValueError(f'shape {shape} is too large for sparse matrices: give format="qtt"')
    axes = []
    for size, ends, step in zip(shape, _ends(boundary, shape), _steps(spacing, shape), strict=True):
        digits = qtt_digits([size]) if quantised else (size,)
        weight = Axis(digits, ends).length ** 2 if step is None else step**-2
        axes.append(Axis(digits, ends, weight))
    if quantised:
        return QTTMatrix(TTMatrix._of([train_of(axes)]), shape)
    matrices = {axis: _sparse(axis) for axis in set(axes)}
    return KroneckerOperator([{k: matrices[axis]} for k, axis in enumerate(axes)], shape)


def train_of(axes: Sequence[Axis]) -> TensorTerm:
    """The Kronecker sum of the axes, on their digits.

    After Kazeev and Khoromskij, "Low-rank explicit QTT representation of the Laplace operator and
    its inverse". Each entry is a small integer, times the weight of one axis at most. So the cores
    hold the operator exactly, and so do their multiples.
    """
    parts: list[Part] = []
    for k, axis in enumerate(axes):
        enter, leave = np.zeros((2, len(_STATES))), np.zeros((len(_STATES), 2))
        enter[0, _EQUAL], enter[1, _DONE] = 1, k > 0
        enter[0, [_AHEAD, _BEHIND]] = PERIODIC in axis.ends
        enter[0, [_FIRST, _LAST]] = [end == NEUMANN for end in axis.ends]
        leave[_EQUAL, 0], leave[_DONE, 1] = 1, 1
        leave[:_DONE, 1] = [2, -1, -1, -1, -1]
        used = [state for state in _STATES if state <= _BEHIND or enter[:, state].any()]
        enter = enter[: 1 + (k > 0)]
        for place, base in enumerate(axis.digits):
            left = enter if place == 0 else np.eye(len(_STATES))[used]
            is_last = place == len(axis.digits) - 1
            pattern, core = _digit(base, left, leave if is_last else np.eye(len(_STATES))[:, used])
            if is_last:
                core[left[:, _DONE] == 0, :, 1] *= axis.weight
                core = core[:, :, 1:] if k == len(axes) - 1 else core
            parts.append((pattern, torch.from_numpy(core.copy())))
    return term_of(parts)


def _digit(base: int, left: Array, right: Array) -> tuple[Pattern, Array]:
    """The moves between states that a pair of digits makes, between two changes of basis."""
    sizes = (len(left) + 2, 3 * base, right.shape[1])
    check_allocation(
        "a mode of the Laplacian", sizes, torch.float64, "give sizes with small factors"
    )
    each = np.arange(base)
    moves: list[tuple[int, int, Indices, Indices]] = [
        (_EQUAL, _EQUAL, each, each),
        (_EQUAL, _AHEAD, each[:-1], each[1:]),
        (_EQUAL, _BEHIND, each[1:], each[:-1]),
        (_AHEAD, _AHEAD, each[-1:], each[:1]),
        (_BEHIND, _BEHIND, each[:1], each[-1:]),
        (_FIRST, _FIRST, each[:1], each[:1]),
        (_LAST, _LAST, each[-1:], each[-1:]),
        (_DONE, _DONE, each, each),
    ]
    positions = np.unique(np.concatenate([rows * base + columns for *_, rows, columns in moves]))
    core = np.zeros((len(left), len(positions), right.shape[1]))
    for source, target, rows, columns in moves:
        places = np.searchsorted(positions, rows * base + columns)
        core[:, places] += np.outer(left[:, source], right[target])[:, None]
    return Pattern(base, torch.from_numpy(np.stack(np.divmod(positions, base)))), core


def _sparse(axis: Axis) -> Any:
    term = train_of([axis])
    entries = term.cores[0].flatten().numpy(), tuple(term.patterns[0].indices.numpy())
    matrix = scipy.sparse.csr_array(entries, shape=(axis.size, axis.size))
    matrix.eliminate_zeros()
    return matrix


def _ends(boundary: Any, shape: tuple[int, ...]) -> list[tuple[str, str]]:
    if len(shape) == 1 and isinstance(boundary, tuple | list) and len(boundary) == 2:
        boundary = [boundary]
    found = []
    for name, item in _by_mode("boundary", boundary, shape):
        pair = tuple(item) if isinstance(item, tuple | list) else (item, item)
        if len(pair) != 2:
            raise ValueError(f"{name} must be one kind of end or a pair of them, got {item!r}")
        for kind in pair:
            checks.choice(name, kind, KINDS)
        if pair.count(PERIODIC) == 1:
            raise ValueError(f"{name} must be periodic at both ends or at none, got {item!r}")
        found.append((pair[0], pair[1]))
    return found


def _steps(spacing: Any, shape: tuple[int, ...]) -> list[float | None]:
    if spacing is None:
        return [None] * len(shape)
    steps: list[float | None] = []
    for name, item in _by_mode("spacing", spacing, shape):
        steps.append(step := checks.number(name, item))
        if not 1 / limits.MAGNITUDE <= step <= limits.MAGNITUDE:
            raise ValueError(f"{name} must be from 1e-100 to 1e100, got {step:g}")
    return steps


def _by_mode(name: str, value: Any, shape: tuple[int, ...]) -> list[tuple[str, Any]]:
    """The name and the value of an option for each mode."""
    if not isinstance(value, tuple | list) and not getattr(value, "ndim", 0):
        return [(name, value)] * len(shape)
    if len(value) != len(shape):
        raise ValueError(f"{name} has {len(value)} items, but shape {shape} has {len(shape)} modes")
    return [(f"{name}[{k}]", item) for k, item in enumerate(value)]
