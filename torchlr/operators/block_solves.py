"""Conjugate gradients for a block of samples: one pass over the matrices and the factor serves all.

Vectors are the columns of a block, with their rows in the order and the scales of `BlockSolves`.
Where it is safe, corrections are computed in float32, and only their residuals in float64.
"""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.progress import Progress
from torchlr.linalg.supernodes import BlockSolves, as_csr, product
from torchlr.watching import heartbeat

_MOST_STEPS = 150  # By then a factorisation for each sample would have been cheaper.
# Terms are multiplied one by one unless they hold this many times the entries of their sum.
_MOST_OVERLAP = 6
# float32 is used if a solve with the mean matrix in it has at most this relative error.
_SINGLE_ERROR = 1e-3
_SINGLE_GAIN = 1e-4  # One correction in float32 reduces the residual by at most this factor.
_MARGIN = 10.0  # A correction also stops this many times above the measured error of float32.


class _Products:
    """A(i) x = `constant` x + `scatter` (weights(i) ⊙ `gather` x), in one dtype."""

    def __init__(self, matrices: list[Any], dtype: torch.dtype) -> None:
        self._constant, self._gather, self._scatter, self._weights = (
            as_csr(m, dtype) for m in matrices
        )
        self.dtype = dtype

    def weights(self, coefficients: Array) -> Tensor:
        return product(self._weights, torch.from_numpy(coefficients.T).to(self.dtype).contiguous())

    def times(self, weights: Tensor, x: Tensor) -> Tensor:
        varying = product(self._gather, x).mul_(weights)
        return product(self._constant, x).addmm_(self._scatter, varying)


class BlockSolver:
    """For the matrices Σ_t c_t K_t, whose entries at the `pattern` are the rows of `values`.

    `constant` marks the terms whose coefficient is always 1.
    """

    def __init__(
        self,
        inverse: BlockSolves,
        mean: Any,
        pattern: tuple[Any, Any],
        values: Any,
        constant: NDArray[np.bool_],
    ) -> None:
        self._inverse, places = inverse, np.argsort(inverse.order)
        self._scales = torch.from_numpy(inverse.scales)[:, None]
        rows, columns = (places[indices] for indices in pattern)
        scaled = values @ scipy.sparse.diags_array(inverse.scales[rows] * inverse.scales[columns])
        # Each term is scaled to size 1, so that coefficients in any unit fit the range of float32.
        self._units = abs(scaled).max(1).toarray().ravel().clip(1e-300)
        matrices = _matrices(scaled, self._units, rows, columns, constant, len(places))
        self._double = self._inner = _Products(matrices, torch.float64)
        self._gain = 0.0
        if (error := _error_in_single(inverse, mean)) <= _SINGLE_ERROR:
            self._inner = _Products(matrices, torch.float32)
            self._gain = max(_SINGLE_GAIN, _MARGIN * error)

    def apply(self, coefficients: Array, vectors: Array) -> Array:
        """Multiply each sample's matrix by the corresponding row of `vectors`."""
        found, inverse = np.empty(vectors.shape, order="F"), self._inverse
        for rows in inverse.blocks(len(vectors)):
            weights = self._double.weights(coefficients[rows] * self._units)
            image = self._double.times(weights, inverse.ordered(vectors[rows].T).div_(self._scales))
            self._store(image.div_(self._scales), found[rows])
        return found

    def solve(
        self,
        coefficients: Array,
        rhs: Array,
        guesses: Array | None,
        rtol: float,
        even: Array | None,
    ) -> tuple[Array, NDArray[np.bool_]]:
        """The solutions to `rtol` in the energy norm, as rows, and which of them have failed.

        The energy is that of the load times `even`, if given.
        """
        found, failed = np.empty(rhs.shape, order="F"), np.empty(len(rhs), bool)
        inverse = self._inverse
        for rows in inverse.blocks(len(rhs)):
            b = inverse.ordered(rhs[rows].T).mul_(self._scales)
            x = None if guesses is None else inverse.ordered(guesses[rows].T).div_(self._scales)
            load = b if even is None else b * inverse.ordered(even[:, None])
            x, failed[rows] = self._refined(coefficients[rows] * self._units, b, load, x, rtol)
            self._store(x.mul_(self._scales), found[rows])
        return found, failed

    def _refined(
        self, coefficients: Array, b: Tensor, load: Tensor, guess: Tensor | None, rtol: float
    ) -> tuple[Tensor, NDArray[np.bool_]]:
        """Iterative refinement: add corrections until each column has converged or failed."""
        x, residual = torch.zeros_like(b) if guess is None else guess, b
        progress = Progress(b.shape[1], rtol, _MOST_STEPS, self._gain)
        weights = self._inner.weights(coefficients)
        while progress.running.any():
            if guess is not None or progress.steps:
                residual = self._double.times(self._double.weights(coefficients), x).neg_().add_(b)
            units = torch.linalg.vector_norm(residual, dim=0).clamp(min=1e-140)
            start = (residual / units).to(self._inner.dtype)
            loads = None
            energies = np.zeros(len(units))
            if residual is not load:
                loads = (load / units).to(self._inner.dtype)
                energies = _dots(x, load) / units.numpy() ** 2
            x.addcmul_(self._correction(weights, start, loads, energies, progress).double(), units)
            progress.restart()
        return x, ~progress.met

    def _correction(
        self,
        weights: Tensor,
        residual: Tensor,
        load: Tensor | None,
        energies: Array,
        progress: Progress,
    ) -> Tensor:
        """One correction by conjugate gradients, in which each column stops independently.

        A `load` of None means that the load is the residual.
        """
        x, direction = torch.zeros_like(residual), torch.zeros_like(residual)
        preconditioned, start = torch.empty_like(residual), energies
        while progress.running.any():
            heartbeat()
            self._inverse.solve(preconditioned.copy_(residual))
            squares = _dots(residual, preconditioned)
            momentum = torch.from_numpy(progress.momentum(squares)).to(x)
            torch.addcmul(preconditioned, direction, momentum, out=direction)
            image = self._inner.times(weights, direction)
            lengths = torch.from_numpy(progress.lengths(squares, _dots(direction, image))).to(x)
            x.addcmul_(direction, lengths)
            residual.addcmul_(image, lengths, value=-1)
            # Each step from zero adds length × square to ⟨x, b⟩.
            energies = (
                energies + lengths.numpy() * squares if load is None else start + _dots(x, load)
            )
            progress.judge(energies)
        return x

    def _store(self, block: Tensor, rows: Array) -> None:
        torch.from_numpy(rows.T).copy_(self._inverse.restored(block))


def _matrices(
    values: Any,
    units: Array,
    rows: Indices,
    columns: Indices,
    constant: NDArray[np.bool_],
    size: int,
) -> list[Any]:
    """The four sparse matrices of `_Products`.

    `gather` holds the rows of each term, which are weighted by its coefficient. If the terms
    overlap much, it picks the entries of the pattern instead, which are weighted by their values.
    """

    def sparse(entries: Any, rows: Indices, columns: Indices, shape: tuple[int, int]) -> Any:
        return scipy.sparse.csr_array(
            (np.broadcast_to(entries, rows.shape), (rows, columns)), shape
        )

    fixed = sparse(values.T @ constant, rows, columns, (size, size))
    fixed.eliminate_zeros()
    varying = (scipy.sparse.diags_array(~constant / units) @ values).tocoo()
    varying.eliminate_zeros()
    terms = len(units)
    if varying.nnz <= _MOST_OVERLAP * len(rows):
        keys, lines = np.unique(rows[varying.col] * terms + varying.row, return_inverse=True)
        (targets, owners), count = np.divmod(keys, terms), max(1, len(keys))
        gather = sparse(varying.data, lines, columns[varying.col], (count, size))
        weights = sparse(1.0, np.arange(len(keys)), owners, (count, terms))
    else:
        targets, count, weights = rows, len(rows), varying.T.tocsr()
        gather = sparse(1.0, np.arange(count), columns, (count, size))
    return [fixed, gather, sparse(1.0, targets, np.arange(len(targets)), (size, count)), weights]


def _dots(a: Tensor, b: Tensor) -> Array:
    found: Array = torch.linalg.vecdot(a, b, dim=0).double().numpy()
    return found


def _error_in_single(inverse: BlockSolves, mean: Any) -> float:
    """The relative error in float32 of a product with the mean matrix followed by a solve.

    It is measured in the energy norm, for a smooth and a rough vector, and is large if the
    coefficient has a high contrast.
    """
    scaling = scipy.sparse.diags_array(inverse.scales)
    matrix = scaling @ mean[inverse.order][:, inverse.order] @ scaling
    loads = np.ones((len(inverse.order), 2), np.float32)
    loads[:, 1] = np.random.default_rng(0).standard_normal(len(loads))
    exact = inverse.solve(torch.from_numpy(loads)).numpy().astype(float)
    images = matrix.astype(np.float32) @ exact.astype(np.float32)
    errors = inverse.solve(torch.from_numpy(images)).numpy() - exact
    return float(
        np.sqrt(((errors * (matrix @ errors)).sum(0) / (exact * (matrix @ exact)).sum(0)).max())
    )
