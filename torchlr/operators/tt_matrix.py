"""The operator that is a train of matrices."""

import math
from collections.abc import Sequence
from typing import Any, Self

import scipy.sparse
from torch import Tensor

from torchlr import checks
from torchlr.linalg import arrays
from torchlr.linalg.differentiation import varies
from torchlr.linalg.factors import as_matrix
from torchlr.linalg.trees import nodes
from torchlr.linalg.truncation import Truncation
from torchlr.operators import term_algebra
from torchlr.operators.operator import Operator, Term
from torchlr.operators.quantising import split_part
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor


class TTMatrix(Operator):
    """The operator A[i, j] = G₁[:, i₁, j₁, :] ⋯ G_d[:, i_d, j_d, :], of r × m × n × r' cores.

    It need not be square. Its sums, multiples and transposes are of this class too.

    Args:
        cores: d arrays with four axes each. The first and the last rank are 1.

    Raises:
        ValueError: if the shapes of the cores do not fit together.

    >>> A = lr.TTMatrix([torch.ones(1, 3, 3, 2), torch.ones(2, 5, 4, 1)])
    >>> A.rows, A.columns, float((A @ lr.ones((3, 4)))[0, 0])
    ((3, 5), (3, 4), 24.0)
    """

    def __init__(self, cores: Sequence[Any]) -> None:
        checked = arrays.as_parts("cores", cores, "r × m × n × r' arrays", 4)
        patterns = [Pattern.of_all(*core.shape[1:3]) for core in checked]
        for k, core in enumerate(checked):
            diagonal = core.diagonal(dim1=1, dim2=2).transpose(1, 2)
            fixed = core.shape[1] == core.shape[2] and not varies(core)
            if fixed and diagonal.count_nonzero() == core.count_nonzero():
                checked[k], patterns[k] = diagonal, Pattern.of_diagonal(core.shape[1])
        term = TensorTerm(_flattened(checked), patterns)
        if any(core.requires_grad for core in checked):
            term = _Trainable(list(map(arrays.owned, checked)), patterns)
        super().__init__(term.columns, [], [term])

    @classmethod
    def from_dense(
        cls,
        matrix: Any,
        rows: Sequence[int],
        columns: Sequence[int] | None = None,
        *,
        rtol: float = 1e-10,
        max_rank: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Compress a matrix, by a sequence of SVDs.

        Args:
            matrix: a torch or numpy array, or a scipy sparse matrix, which is never made dense.
            rows: the shape over which its rows run, in row-major order.
            columns: that of its columns, with as many modes. By default it is `rows`.
            rtol: the error that is allowed, relative to the Frobenius norm of the matrix.
            max_rank: a cap on the ranks, which wins over the tolerance.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            The `TTMatrix`.

        Raises:
            ValueError: if the two shapes do not factor that of the matrix.

        >>> lr.TTMatrix.from_dense(torch.eye(16), rows=(4, 4), columns=(2, 8)).ranks
        (2,)
        """
        truncation = Truncation(rtol, max_rank, seed)
        rows = checks.shape("rows", rows)
        columns = rows if columns is None else checks.shape("columns", columns)
        if len(columns) != len(rows):
            raise ValueError(f"rows {rows} and columns {columns} must have as many modes: add a 1")
        sparse = scipy.sparse.issparse(matrix) and matrix.ndim == 2
        matrix = matrix if sparse else arrays.as_finite("matrix", matrix)
        if tuple(matrix.shape) != (wanted := (math.prod(rows), math.prod(columns))):
            raise ValueError(
                f"matrix has shape {tuple(matrix.shape)}, but rows {rows} and columns {columns} "
                f"make {wanted}"
            )
        if sparse:
            whole = term_algebra.of_matrix(as_matrix("matrix", matrix, allow_complex=True))
            entries = term_algebra.term_of(split_part(whole, rows, columns)).entries
            entries = entries._round(truncation)
        else:
            pairs = [axis for k in range(len(rows)) for axis in (k, len(rows) + k)]
            flat = nodes.permute(matrix, (*rows, *columns), pairs)
            sizes = [n * m for n, m in zip(rows, columns, strict=True)]
            entries = FORMATS.get("tt")._from_dense(flat.reshape(sizes), truncation)
        return cls._of([TensorTerm(entries, list(map(Pattern.of_all, rows, columns)))])

    @classmethod
    def _of(cls, tensor_terms: Sequence[TensorTerm]) -> Self:
        operator = cls.__new__(cls)
        Operator.__init__(operator, tensor_terms[0].columns, [], tensor_terms)
        return operator

    @property
    def rows(self) -> tuple[int, ...]:
        """The shape of the tensors that it returns."""
        return self._tensor_terms[0].rows

    @property
    def cores(self) -> tuple[Tensor, ...]:
        """The r × m × n × r' cores."""
        parts = term_algebra.parts_of(self._as_one_term())
        return tuple(pattern.filled(core) for pattern, core in parts)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank between each two cores."""
        own = ([len(core) for core in term.cores[1:]] for term in self._tensor_terms)
        return tuple(map(sum, zip(*own, strict=True)))

    def __repr__(self) -> str:
        sizes = (
            f"shape={self.shape}"
            if self._is_square
            else f"rows={self.rows}, columns={self.columns}"
        )
        return f"TTMatrix({sizes}, ranks={self.ranks})"

    def _with(self, terms: Sequence[Term], tensor_terms: Sequence[TensorTerm]) -> Operator:
        return super()._with(terms, tensor_terms) if terms else self._of(tensor_terms)


class _Trainable(TensorTerm):
    """The term of cores that may be updated in place. Flattening can copy them, as it does if they
    are not contiguous, so that is done at each use."""

    def __init__(self, cores: Sequence[Tensor], patterns: Sequence[Pattern]) -> None:
        self._given, self.patterns, self.field, self.exact = cores, patterns, None, None

    @property
    def entries(self) -> LowRankTensor:  # type: ignore[override]
        return _flattened(self._given)

    @property
    def T(self) -> TensorTerm:
        return _Trainable(self._given, [pattern.T for pattern in self.patterns])

    def _requires_grad(self) -> bool:
        return any(core.requires_grad for core in self._given)


def _flattened(cores: Sequence[Tensor]) -> LowRankTensor:
    entries: LowRankTensor = FORMATS.get("tt")([core.flatten(1, -2) for core in cores])
    return entries
