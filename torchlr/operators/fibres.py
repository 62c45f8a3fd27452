"""An operator that is diagonal in the parameters: one sparse system for each point of the grid."""

import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.errors import SingularMatrixError
from torchlr.linalg.arrays import Array, Indices, double, to_numpy
from torchlr.linalg.factorization import LEAST_BLOCK, Factorization, common_pattern, factorize
from torchlr.linalg.factors import Factor, Inverse
from torchlr.linalg.inverses import approximate_inverse
from torchlr.linalg.progress import Progress
from torchlr.linalg.threads import map_threads
from torchlr.linalg.truncation import Truncation
from torchlr.operators.block_solves import BlockSolver
from torchlr.operators.operator import Operator
from torchlr.registry import FORMATS
from torchlr.watching import count_solves, tallied
from torchlr.workers import CHUNKS, Shared

# Conjugate gradients give way to a factorisation when they would need more steps than this. In
# two dimensions a factorisation costs 30 steps at 10⁴ unknowns, and 50 at 10⁵.
_MOST_STEPS = 40
_EXACT_BATCH = 32  # Matrices of an exact field that are in memory at once.
_DENSE_SIZE = 100  # Up to this size, dense solves beat the overhead of sparse ones.


class FibreSystems:
    """The matrices A(i) = Σ_t c_t(i) K_t on mode 0, where i indexes the other modes.

    They are those of an operator that is diagonal in these modes. Arrays are numpy's. A field
    that is accurate only under the weights of a grid counts with its exact values.

    Args:
        operator: the `Operator`.
        weights: the probabilities of the nodes of each parameter, or None.

    Attributes:
        size: that of mode 0.
        mean: the sparse mean of the matrices, under the `weights` of the nodes or under equal ones.
    """

    def __init__(self, operator: Operator, weights: Sequence[Array] | None = None) -> None:
        check_decoupled("the operator", operator)
        self.size = size = operator.shape[0]
        terms = operator._terms
        self._diagonals = [{k - 1: to_numpy(f.diagonal) for k, f in t.items() if k} for t in terms]
        self.symmetric = operator.symmetric
        self._dtype = np.dtype(complex if operator.is_complex else float)
        self.mean = operator.mean_matrix(
            None if weights is None else list(map(torch.from_numpy, weights))
        )
        # All matrices get one pattern, so that assembly is a single product with coefficients.
        identity = scipy.sparse.eye_array(size)
        matrices = [term[0].to_scipy() if 0 in term else identity for term in terms]
        self._trains = []
        for term in (term for term in operator._tensor_terms if term.exact is None):
            first, *cores = (core.detach().to("cpu", double(core.dtype)) for core in term.cores)
            matrices += [term.patterns[0].matrix(column).to_scipy() for column in first[0].T]
            selector = torch.eye(first.shape[2], dtype=first.dtype, device="cpu")[None]
            self._trains.append(FORMATS.get("tt")._from_cores([selector, *cores], Truncation()))
        # Each entry of an exact field's matrix is a coefficient of its own.
        self._exact = [term.exact for term in operator._tensor_terms if term.exact]
        single = [term.patterns[0].indices.numpy() for term in operator._tensor_terms if term.exact]
        rows, columns, self._values = common_pattern(matrices, size, single)
        self._row_scales = (
            None if operator._row_scales is None else operator._row_scales.values.numpy()
        )
        self._columns = columns.astype(np.int32)
        self._pointers = np.searchsorted(rows, np.arange(size + 1)).astype(np.int32)

    @cached_property
    def _mean_factorization(self) -> Factorization | None:
        try:
            return approximate_inverse("the mean", self.mean, "auto")
        except SingularMatrixError:
            return None

    @cached_property
    def _block_solver(self) -> BlockSolver | None:
        mean = self._mean_factorization
        if mean is None or not self.definite or mean.blocked is None:
            return None
        rows = np.repeat(np.arange(self.size), np.diff(self._pointers))
        constant = np.zeros(self._values.shape[0], bool)
        constant[: len(self._diagonals)] = [not diagonals for diagonals in self._diagonals]
        return BlockSolver(mean.blocked, self.mean, (rows, self._columns), self._values, constant)

    @property
    def mean_inverse(self) -> Factor | None:
        """None if the mean is singular. Multigrid stands in for a costly factorisation."""
        return None if self._mean_factorization is None else Inverse(self._mean_factorization)

    @property
    def has_exact_field(self) -> bool:
        """Whether the matrices differ from the operator's, by a field's exact values."""
        return bool(self._exact)

    @property
    def definite(self) -> bool:
        """Whether the matrices are real and symmetric, with a positive definite mean."""
        if self._dtype.kind == "c":
            return False
        mean = self._mean_factorization
        return self.symmetric and mean is not None and mean.positive_definite

    def coefficients(self, indices: Indices) -> Array:
        """Evaluate the coefficients c_t(i).

        Args:
            indices: a row i for each system.

        Returns:
            A row of coefficients for each.
        """
        result: Array = np.ones((len(indices), len(self._diagonals)), self._dtype)
        for t, diagonals in enumerate(self._diagonals):
            for k, diagonal in diagonals.items():
                result[:, t] *= diagonal[indices[:, k]]
        trains = [x._fibres(torch.from_numpy(indices)) for x in self._trains]
        return np.hstack([result, *trains, *(exact.at_nodes(indices) for exact in self._exact)])

    def _between_nodes(self, bases: Sequence[Array], latent: Array) -> Array:
        """The coefficients at N values of the `latent` variables. `bases` has for each mode the
        N × n weights that interpolate there."""
        result: Array = np.ones((len(latent), len(self._diagonals)), self._dtype)
        for t, diagonals in enumerate(self._diagonals):
            for k, diagonal in diagonals.items():
                result[:, t] *= bases[k] @ diagonal
        trains = [interpolated(x._to_cores(Truncation())[1:], bases) for x in self._trains]
        return np.hstack([result, *trains, *(exact.at(latent) for exact in self._exact)])

    def _between_indices(self, place: Array, shape: Sequence[int]) -> Any:
        """The matrix at fractional indices into `shape`, interpolated between adjacent nodes."""
        pairs = zip(place, shape, strict=True)
        bases = [(1 - np.abs(np.arange(n) - i)).clip(0)[None] for i, n in pairs]
        nodes = self._exact[0].nodes if self._exact else list(map(np.arange, shape))
        latent = np.column_stack(list(map(np.matmul, bases, nodes)))
        return self.matrix(self._between_nodes(bases, latent)[0])

    def matrix(self, coefficients: Array) -> Any:
        """Assemble one system.

        Args:
            coefficients: one row of `coefficients`.

        Returns:
            A scipy CSR array. All have the same pattern.
        """
        values = self._values.T @ coefficients
        return scipy.sparse.csr_array((values, self._columns, self._pointers), (self.size,) * 2)

    def projector(self, test: Tensor, basis: Tensor) -> Callable[[Indices], Tensor]:
        """Project the systems.

        Args:
            test, basis: torch matrices with as many columns.

        Returns:
            A function from N indices to the N matrices `test`ᴴ A(i) `basis`, as a torch array.
        """
        left, right = to_numpy(test.conj()).T, to_numpy(basis)
        if self._exact:  # It has as many terms as entries.
            return lambda at: torch.from_numpy(
                np.array([left @ (self.matrix(c) @ right) for c in self.coefficients(at)])
            )
        terms = []
        for unit in np.eye(self._values.shape[0]):
            term = self.matrix(unit).copy()
            term.eliminate_zeros()
            rows = np.flatnonzero(np.diff(term.indptr))  # Many terms are local.
            terms.append(left[:, rows] @ (term[rows] @ right))
        stacked = torch.from_numpy(np.array(terms))
        return lambda at: torch.tensordot(
            torch.from_numpy(self.coefficients(at)).to(stacked), stacked, dims=1
        )

    def apply(self, indices: Indices, vectors: Array) -> Array:
        """Multiply by many systems at once.

        Args:
            indices, vectors: a row for each system.

        Returns:
            The matrix whose row s is A(indices[s]) @ vectors[s].
        """
        if np.iscomplexobj(vectors) and self.definite:
            return _as_complex_rows(
                self.apply(np.vstack([indices, indices]), _as_real_rows(vectors))
            )
        coefficients = self.coefficients(indices)
        if len(indices) >= LEAST_BLOCK and self._block_solver is not None:
            return self._block_solver.apply(coefficients, vectors)

        def product(s: int) -> Any:
            return self.matrix(coefficients[s]) @ vectors[s]

        return np.array(map_threads(product, range(len(indices)), unknowns=self.size))

    def solve(
        self,
        indices: Indices,
        rhs: Array,
        guesses: Array | None,
        rtol: float,
        executor: Executor | None = None,
    ) -> Array:
        """Solve many systems at once.

        Conjugate gradients, preconditioned by the mean, gain from a guess and a loose tolerance,
        and cost about linearly in the size. Where they fail or are slow, A(i) is factorised.

        Args:
            indices, rhs, guesses: a row for each system. `guesses` may be None.
            rtol: the relative error that is allowed, in the energy norm.
            executor: a `concurrent.futures.Executor` for the calls, or None.

        Returns:
            The matrix whose row s solves A(indices[s]) x = rhs[s].
        """

        def part(rows: Indices) -> tuple[Indices, Array, Array | None, float]:
            return indices[rows], rhs[rows], None if guesses is None else guesses[rows], rtol

        if executor is not None:
            tasks = list(map(part, np.array_split(np.arange(len(rhs)), min(CHUNKS, len(rhs)))))
            solved = dict(self._shared.map(executor, tasks))
            return np.vstack([solved[k] for k in range(len(tasks))])
        count = -(-len(indices) // _EXACT_BATCH) if self._exact else 1
        parts = map(part, np.array_split(np.arange(len(indices)), count)) if count > 1 else None
        count_solves(len(indices))
        with tallied(passed_on=False):  # An iteration that ends in a factorisation counts once.
            if parts is None:
                return self._solved(indices, rhs, guesses, rtol)
            return np.vstack([self._solved(*task) for task in parts])

    def _solved(self, indices: Indices, rhs: Array, guesses: Array | None, rtol: float) -> Array:
        iterative = self.definite and self.size > _DENSE_SIZE
        if iterative and np.iscomplexobj(rhs):
            starts = None if guesses is None else _as_real_rows(guesses)
            return _as_complex_rows(
                self._solved(np.vstack([indices, indices]), _as_real_rows(rhs), starts, rtol)
            )
        coefficients = self.coefficients(indices)
        found, left = np.empty(rhs.shape, np.result_type(rhs, self._dtype)), np.arange(len(rhs))
        if len(rhs) >= LEAST_BLOCK and self._block_solver is not None:
            found, failed = self._block_solver.solve(
                coefficients, rhs, guesses, rtol, self._row_scales
            )
            left, iterative = left[failed], False

        def solve_one(s: int) -> Array:
            matrix, guess = self.matrix(coefficients[s]), None if guesses is None else guesses[s]
            solved = self._conjugate_gradients(matrix, rhs[s], guess, rtol) if iterative else None
            return _solve_directly(matrix, rhs[s], indices[s]) if solved is None else solved

        for s, row in zip(
            left, map_threads(solve_one, left.tolist(), unknowns=self.size), strict=True
        ):
            found[s] = row
        return found

    @cached_property
    def _shared(self) -> Shared:
        return Shared(lambda task: self.solve(*task))

    def __getstate__(self) -> dict[str, Any]:
        # A worker makes its own factorisation.
        own = ("_mean_factorization", "_block_solver", "_shared")
        return {name: value for name, value in vars(self).items() if name not in own}

    def _conjugate_gradients(
        self, matrix: Any, rhs: Array, guess: Array | None, rtol: float
    ) -> Array | None:
        assert self._mean_factorization is not None
        x = np.zeros(self.size) if guess is None else guess.copy()
        residual = rhs - matrix @ x
        direction = np.zeros(self.size)
        # Scale down the load in penalised rows, which would otherwise dominate the energy.
        load = rhs if self._row_scales is None else self._row_scales * rhs
        progress = Progress(1, rtol, _MOST_STEPS)
        while progress.running[0]:
            preconditioned = self._mean_factorization.solve(residual)
            square = _dot(residual, preconditioned)
            direction = preconditioned + progress.momentum(square) * direction
            image = matrix @ direction
            length = progress.lengths(square, _dot(direction, image))
            x += length * direction
            residual -= length * image
            progress.judge(_dot(x, load))
        return x if progress.met[0] else None


def interpolated(cores: Sequence[Tensor], bases: Sequence[Array]) -> Array:
    """The N × r products of TT cores, each contracted with its mode's row of N × n weights."""
    right = cores[0].new_ones(len(bases[0]), 1)
    for core, basis in zip(cores[::-1], bases[::-1], strict=True):
        pairs = torch.from_numpy(basis)[:, :, None] * right[:, None]
        right = pairs.flatten(1) @ core.flatten(1).T
    return right.numpy()


def _as_real_rows(rows: Array) -> Array:
    """The real parts of complex rows above their imaginary parts, for the real iterations."""
    return np.vstack([rows.real, rows.imag])


def _as_complex_rows(parts: Array) -> Array:
    """The inverse of `_as_real_rows`."""
    real, imaginary = np.split(parts, 2)
    return np.asarray(real + 1j * imaginary)


def _dot(a: Array, b: Array) -> Array:
    # Not BLAS, which would start its own threads inside ours.
    return np.atleast_1d(np.einsum("i,i", a, b))


def _solve_directly(matrix: Any, rhs: Array, index: Indices) -> Array:
    if len(rhs) <= _DENSE_SIZE:
        try:
            return np.linalg.solve(matrix.toarray(), rhs)
        except np.linalg.LinAlgError:
            pass  # `factorize` raises a clearer error below.
    name = f"the operator at the parameter index {tuple(index.tolist())}"
    return factorize(name, matrix).solve(rhs)


def check_decoupled(name: str, operator: Operator, remedy: str = "") -> None:
    """Check that an operator is diagonal in every mode but the first.

    Args:
        name: that of the argument, for errors.
        operator: the `Operator`.
        remedy: what the caller can do.

    Raises:
        ValueError: if it is not.
    """
    if (mode := operator.coupled_mode) is not None:
        raise ValueError(
            f"{name} must be diagonal in every mode but the first, and mode {mode} has a factor "
            f"that is not{remedy}"
        )


_CACHE: "weakref.WeakKeyDictionary[Operator, dict[bytes, FibreSystems]]" = (
    weakref.WeakKeyDictionary()
)


def fibre_systems(operator: Operator, weights: Sequence[Array] | None = None) -> FibreSystems:
    """Get an operator's systems, which are set up only once while it lives and cannot change.

    Args:
        operator, weights: as in `FibreSystems`.

    Returns:
        The `FibreSystems`.
    """
    if operator._requires_grad():
        return FibreSystems(operator, weights)
    known, key = _CACHE.setdefault(operator, {}), b"".join(w.tobytes() for w in weights or ())
    if key not in known:
        known[key] = FibreSystems(operator, weights)
    return known[key]
