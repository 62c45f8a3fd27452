"""A state equation in time, as one equation for the states of all steps of implicit Euler.

An array with a column for each step is flattened row by row, so that the steps count fastest.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg.arrays import Array, as_real, as_vector, to_numpy
from torchlr.linalg.factors import Matrix, as_matrix
from torchlr.operators.batches import Factors, MatrixBatch
from torchlr.parameters.families import Affine, Assembled, Family, column

_MOST_ENTRIES = 2**27  # Those of all states of one trajectory, of which a basis holds dozens.


def step_weights(steps: int, duration: float) -> Tensor:
    """Those of the trapezoidal rule on the steps."""
    found = torch.full((steps,), duration / steps, dtype=torch.float64, device="cpu")
    if steps > 1:
        found[[0, -1]] /= 2
    return found


class TimeSteps:
    """capacity (y_k − y_k−1) / h + K y_k = f_k for `count` steps of the length h.

    Attributes:
        carried: capacity / h, by which a state enters the next step.
    """

    def __init__(self, steps: Any, duration: Any, capacity: Matrix) -> None:
        self.count = checks.integer("steps", steps, maximum=limits.TIME_STEPS)
        self.duration, self.capacity = checks.number("duration", duration), capacity
        if (entries := self.count * capacity.shape[0]) > _MOST_ENTRIES:
            raise ValueError(
                f"steps={self.count} gives a trajectory of {entries:,} numbers, and the most are "
                f"{_MOST_ENTRIES:,}"
            )
        self.carried = scipy.sparse.csr_array(capacity.to_scipy() * (self.count / self.duration))

    @cached_property
    def derivative(self) -> Any:
        """The sparse matrix of the first term."""
        eye = partial(scipy.sparse.eye_array, self.count)
        return scipy.sparse.kron(self.carried, eye() - eye(k=-1), format="csr")

    def at_each(self, matrix: Any) -> Any:
        """A sparse matrix, applied at each step."""
        return scipy.sparse.kron(matrix, scipy.sparse.eye_array(self.count), format="csr")

    def integrated(self, mass: Matrix) -> Matrix:
        """The matrix of a squared norm's integral over time."""
        weights = scipy.sparse.diags_array(step_weights(self.count, self.duration).numpy())
        return as_matrix("mass", scipy.sparse.kron(mass.to_scipy(), weights, format="csr"))

    def flat(self, name: str, value: Any, size: int, *, allow_infinite: bool = False) -> Tensor:
        """Check a vector that holds at all steps, or an array with a column for each."""
        given = as_real(name, value, allow_infinite=allow_infinite).detach()
        if given.shape == (size, self.count) or (size == 1 and given.shape == (self.count,)):
            return given.flatten().clone()
        if given.numel() != size:
            raise ValueError(
                f"{name} must be a vector of size {size}, or have a column for each step: shape "
                f"({size}, {self.count}). Got shape {tuple(given.shape)}"
            )
        vector = as_vector(name, given, size, allow_infinite=allow_infinite)
        return vector.repeat_interleave(self.count)

    def control(self, name: str, value: Any, size: int, *, allow_infinite: bool = False) -> Tensor:
        """The same for a control, which solvers also pass on as it is flattened."""
        given = as_real(name, value, allow_infinite=allow_infinite).detach()
        if given.shape == (size * self.count,):
            return given
        return self.flat(name, given, size, allow_infinite=allow_infinite)

    def bounds(self, given: tuple[Any, Any], size: int) -> tuple[Any, ...]:
        """A pair whose arrays are flat."""
        return tuple(
            bound
            if bound is None or np.ndim(bound) == 0
            else self.control(f"bounds[{k}]", bound, size, allow_infinite=True)
            for k, bound in enumerate(given)
        )

    def vectors(self, family: Family, size: int) -> Family:
        """Flat vectors, from a family of vectors or of arrays with a column for each step."""
        if family.shape == (size * self.count, 1):
            return family
        return _mapped(family, size * self.count, partial(_spread, (size, self.count)))

    def loads(self, load: Family, initial: Family) -> Family:
        """Flat loads, with the initial state in the first step."""
        first = _mapped(initial, load.shape[0], self._in_first_step)
        found: Family = Assembled(load.shape, partial(_total, [load, first]))
        if isinstance(load, Affine) and isinstance(first, Affine):
            found = Affine.of([*load.terms, *first.terms], partial(_joined, [load, first]))
        found.exact = load.exact and first.exact
        return found

    def marched(self, solve: Callable[[int, Array], Array], rows: Array, transpose: bool) -> Array:
        """Solve for rows of flat right-hand sides, given the inverse of each step's matrix."""
        steps = rows.reshape(len(rows), -1, self.count).transpose(2, 0, 1).copy()
        last = None
        for k in range(self.count)[:: -1 if transpose else 1]:
            loads = steps[k] if last is None else steps[k] + (self.carried @ last.T).T
            steps[k] = last = solve(k, loads)
        return steps.transpose(1, 2, 0).reshape(rows.shape)

    def _in_first_step(self, state: Any) -> Any:
        return scipy.sparse.kron(self.carried @ state, np.eye(self.count, 1), format="csr")


class Marching(NamedTuple):
    """A `MatrixBatch` of all steps at once, from the one of a single step."""

    steps: TimeSteps
    of_step: MatrixBatch

    @classmethod
    def of(cls, steps: TimeSteps, operators: MatrixBatch) -> "Marching":
        sums = [operators.matrix(k) + steps.carried for k in range(len(operators.entries))]
        return cls(steps, MatrixBatch.of([matrix.sorted_indices() for matrix in sums]))

    @property
    def entries(self) -> Array:
        return self.of_step.entries

    def times(self, vectors: Tensor, transpose: bool = False) -> Tensor:
        found = []
        for k, states in enumerate(to_numpy(vectors).reshape(len(vectors), -1, self.steps.count)):
            matrix, carried = self.of_step.matrix(k), self.steps.carried @ states
            found.append(product := (matrix.T if transpose else matrix) @ states)
            if transpose:
                product[:, :-1] -= carried[:, 1:]
            else:
                product[:, 1:] -= carried[:, :-1]
        return torch.from_numpy(np.array(found)).flatten(1)

    def factorized(self, name: Callable[[int], str], diagonals: Tensor | None = None) -> Factors:
        """All steps share one factorisation, unless there are `diagonals`."""
        count = self.steps.count
        parts = [None] if diagonals is None else diagonals.unflatten(1, (-1, count)).unbind(2)
        factors = [self.of_step.factorized(name, part, 2 * count // len(parts)) for part in parts]

        def solve(rows: Tensor, transpose: bool) -> Tensor:
            def step(k: int, loads: Array) -> Array:
                return factors[k % len(factors)].solve(torch.from_numpy(loads), transpose).numpy()

            return torch.from_numpy(self.steps.marched(step, to_numpy(rows), transpose))

        return Factors(solve, lambda: len(factors) * factors[0].entries())


def _mapped(family: Family, size: int, function: Callable[[Any], Any]) -> Family:
    """The images of a family under a linear function that gives columns of this size."""
    found: Family = Assembled((size, 1), partial(_image, function, family))
    if isinstance(family, Affine):
        found = Affine.of(list(map(function, family.terms)), family.coefficients)
    found.exact = family.exact
    return found


def _spread(shape: tuple[int, int], matrix: Any) -> Any:
    return column(np.broadcast_to(matrix.toarray(), shape))


def _image(function: Callable[[Any], Any], family: Family, point: Array) -> Any:
    return function(family.matrix(torch.from_numpy(point)))


def _total(families: Sequence[Family], point: Array) -> Any:
    return column(sum(family.vectors(torch.from_numpy(point)[None]) for family in families))  # type: ignore[arg-type]


def _joined(families: Sequence[Affine], points: Tensor) -> Tensor:
    return torch.cat([family.coefficients(points) for family in families], dim=1)
