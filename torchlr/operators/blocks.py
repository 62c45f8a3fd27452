"""Block operators, and block-diagonal preconditioners."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlr.linalg.arrays import as_list
from torchlr.linalg.differentiation import derived
from torchlr.linalg.factors import Diagonal, Matrix, Sparse, as_matrix
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import (
    BlockRow,
    KroneckerOperator,
    Operator,
    Term,
    as_factor,
    check_operator,
    map_values,
)
from torchlr.operators.preconditioners import Preconditioner, as_preconditioner
from torchlr.operators.tensor_terms import Pattern, TensorTerm
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor, by_mode, check_tensor
from torchlr.tensors.sums import LazySum

Entry = Operator | list[Term] | None


class BlockOperator(Operator):
    """A square matrix of operators, which acts on a `BlockTensor`.

    Multiples keep the blocks, and so do sums of operators with the same blocks.

    Args:
        rows: a list of rows. An entry is None for zero, or an `Operator`. Between blocks of
            different sizes it is a list of terms as `KroneckerOperator` takes them, each with a
            rectangular matrix on mode 0.

    Attributes:
        sizes: the size of each block in mode 0.
        entries: the rows, with None for each zero.

    Raises:
        ValueError: if the sizes of the entries do not fit together.

    >>> K = lr.KroneckerOperator([{0: [2.0, 4.0]}], (2, 3))
    >>> A = lr.BlockOperator([[K, [{0: [[1.0], [1.0]]}]], [[{0: [[1.0, 1.0]]}], None]])
    >>> b = lr.BlockTensor([lr.zeros((2, 3)), lr.ones((1, 3))])
    >>> round(float(lr.solve(A, b, solver="minres").x.blocks[0][0, 0]), 6)
    0.666667
    """

    def __init__(self, rows: Sequence[Sequence[Any]]) -> None:
        listed = as_list("rows", rows, "rows")
        given = [as_list(f"rows[{i}]", row, "operators") for i, row in enumerate(listed)]
        if any(len(row) != len(given) for row in given):
            raise ValueError(f"rows must be square, got rows of lengths {list(map(len, given))}")
        operators = [entry for row in given for entry in row if isinstance(entry, Operator)]
        if not operators:
            raise ValueError("rows must hold at least one Operator, which gives the shape")
        rest = operators[0].shape[1:]
        sizes: dict[int, int] = {}
        self.entries = [
            [_entry(f"rows[{i}][{j}]", entry, rest, (i, j), sizes) for j, entry in enumerate(row)]
            for i, row in enumerate(given)
        ]
        if empty := sorted(set(range(len(given))) - set(sizes)):
            raise ValueError(f"row and column {empty[0]} of rows hold only None")
        self.sizes = tuple(sizes[k] for k in range(len(given)))
        self._shape = (sum(self.sizes), *rest)

    @derived
    def T(self) -> "BlockOperator":
        """The transpose."""

        def transposed(entry: Entry) -> Entry:
            if isinstance(entry, Operator):
                return entry.T
            return entry and [{mode: f.T for mode, f in term.items()} for term in entry]

        columns = zip(*self.entries, strict=True)
        return BlockOperator([list(map(transposed, column)) for column in columns])

    def __add__(self, other: Operator) -> Operator:
        if not isinstance(other, BlockOperator) or other._layout != self._layout:
            return super().__add__(other)

        def added(a: Any, b: Any) -> Any:
            return b if a is None else a if b is None else a + b  # Lists of terms add too.

        rows = zip(self.entries, other.entries, strict=True)
        return BlockOperator([list(map(added, *pair)) for pair in rows])

    def __mul__(self, scalar: Any) -> "BlockOperator":
        value = as_factor(scalar)

        def scaled(entry: Entry) -> Entry:
            if isinstance(entry, Operator):
                return entry * value
            return entry and [{**term, 0: term[0].scaled(value)} for term in entry]

        return BlockOperator([list(map(scaled, row)) for row in self.entries])

    __rmul__ = __mul__

    @property
    def _layout(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self.sizes, self.shape

    def _map_values(self, function: Callable[[Tensor], Tensor]) -> "BlockOperator":
        def mapped(entry: Entry) -> Entry:
            if isinstance(entry, Operator):
                return entry._map_values(function)
            return entry and map_values(entry, function)

        return BlockOperator([list(map(mapped, row)) for row in self.entries])

    def _requires_grad(self) -> bool:
        def trainable(entry: Entry) -> bool:
            if isinstance(entry, Operator):
                return entry._requires_grad()
            return any(f._requires_grad() for term in entry or [] for f in term.values())

        return any(trainable(entry) for row in self.entries for entry in row)

    @derived
    def _terms(self) -> list[Term]:
        return self._embedded[0]

    @derived
    def _tensor_terms(self) -> list[TensorTerm]:
        return self._embedded[1]

    @derived
    def _embedded(self) -> tuple[list[Term], list[TensorTerm]]:
        """The operator's terms on the stacked mode 0, for code that knows nothing of blocks."""
        starts = list(itertools.accumulate(self.sizes, initial=0))
        size = starts[-1]
        terms, tensor_terms = [], []
        for i, j in itertools.product(range(len(self.sizes)), repeat=2):
            entry = self.entries[i][j]
            corner = torch.tensor([[starts[i]], [starts[j]]], device="cpu")
            identity = Diagonal(torch.ones(self.sizes[i], dtype=torch.float64, device="cpu"))
            for term in entry._terms if isinstance(entry, Operator) else entry or []:
                indices, values = term.get(0, identity)._nonzeros()
                first: Matrix = Sparse(indices + corner.to(indices.device), values, (size, size))
                terms.append({0: first, **{mode: f for mode, f in term.items() if mode}})
            for part in entry._tensor_terms if isinstance(entry, Operator) else []:
                pattern = Pattern(size, part.patterns[0].indices + corner)
                tensor_terms.append(
                    TensorTerm(part.entries, [pattern, *part.patterns[1:]], part.field)
                )
        return terms, tensor_terms

    def split(self, x: LowRankTensor) -> BlockTensor:
        """Cut a tensor into the blocks of this operator.

        Args:
            x: a tensor of the operator's shape.

        Returns:
            A `BlockTensor` with the same entries.
        """
        if isinstance(x, BlockTensor) and x._sizes == self.sizes:
            return x
        whole = x._merged() if isinstance(x, BlockTensor) else x
        ends = itertools.accumulate(self.sizes, initial=0)
        return BlockTensor._of(whole[start:end] for start, end in itertools.pairwise(ends))

    def _block_rows(self, blocks: Sequence[LowRankTensor]) -> list[BlockRow] | None:
        if tuple(block.shape[0] for block in blocks) != self.sizes:
            return None
        rows: list[BlockRow] = [[] for _ in blocks]
        for row, entries in zip(rows, self.entries, strict=True):
            for entry, x in zip(entries, blocks, strict=True):
                if isinstance(entry, Operator):
                    row.append((x, entry))
                else:
                    row += [(x._map(term), None) for term in entry or []]
        return rows


class BlockPreconditioner(Preconditioner):
    """A block-diagonal preconditioner.

    Args:
        operator: a `BlockOperator`.
        preconditioners: one for each block, as `solve` takes them. A name such as "mean" refers to
            the operator's diagonal block.
    """

    def __init__(self, operator: BlockOperator, preconditioners: Sequence[Any]) -> None:
        if not isinstance(operator, BlockOperator):
            raise TypeError(f"operator must be a BlockOperator, got {type(operator).__name__}")
        given = as_list("preconditioners", preconditioners, "preconditioners")
        if len(given) != len(operator.sizes):
            raise ValueError(
                f"there are {len(given)} preconditioners for {len(operator.sizes)} blocks"
            )
        super().__init__({}, operator.shape)
        self._split = operator.split
        self._parts = []
        for k, (value, size) in enumerate(zip(given, operator.sizes, strict=True)):
            entry = operator.entries[k][k]
            if entry is None and isinstance(value, str):
                raise ValueError(
                    f"preconditioners[{k}] is {value!r}, but that diagonal block is zero"
                )
            if not isinstance(entry, Operator):
                entry = KroneckerOperator([{}], (size, *self.shape[1:]))
            self._parts.append(as_preconditioner(value, entry))

    def __call__(self, x: LowRankTensor) -> LowRankTensor:
        pairs = zip(
            self._parts,
            self._split(check_tensor("x", x, self.shape, allow_complex=True)).blocks,
            strict=True,
        )
        return x._adopt(BlockTensor._of(part(block) for part, block in pairs))

    def apply_to_sum(self, total: LazySum[LowRankTensor], truncation: Truncation) -> LowRankTensor:
        split = [replace(s, tensor=self._split(s.tensor)) for s in total.summands]
        rows = self._split(split[0].tensor)._rows(LazySum(split))
        pairs = zip(self._parts, rows, strict=True)
        found = BlockTensor._of(part.apply_to_sum(row, truncation) for part, row in pairs)
        return total.summands[0].tensor._adopt(found)

    def apply(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        pairs = zip(self._parts, self._split(x).blocks, strict=True)
        return x._adopt(BlockTensor._of(part.apply(block, truncation) for part, block in pairs))

    def paired(
        self, x: LowRankTensor, truncation: Truncation
    ) -> tuple[LowRankTensor, LowRankTensor]:
        # A block that has cancelled completely holds only rounding errors, of full rank. Its share
        # of ⟨x, P x⟩ is then small, so it is rounded relative to that whole product.
        xs = list(self._split(x).blocks)
        zs = list(self._split(self.apply(x, truncation)).blocks)
        squares = [float(a._dot(z).abs()) for a, z in zip(xs, zs, strict=True)]
        total = sum(squares)
        for k, square in enumerate(squares):
            if 0 < square < 1e-3 * total:
                rtol = truncation.rtol * math.sqrt(total / square) / 10
                coarse = truncation.at(min(1.0, rtol))
                xs[k] = xs[k]._round(coarse)
                zs[k] = self._parts[k].apply(xs[k], coarse)
        return x._adopt(BlockTensor._of(xs)), x._adopt(BlockTensor._of(zs))

    def _adjoint(self) -> Preconditioner:
        found = copy.copy(self)
        found._parts = [part._adjoint() for part in self._parts]
        return found

    def spatial_factors(self) -> None:
        return None


def _entry(
    name: str, value: Any, rest: tuple[int, ...], place: tuple[int, int], sizes: dict[int, int]
) -> Entry:
    """Check an entry, and note the sizes of its row and column."""
    if value is None:
        return None
    if isinstance(value, Operator):
        if check_operator(name, value, allow_complex=True).shape[1:] != rest:
            raise ValueError(f"{name} has shape {value.shape}, but the others end in {rest}")
        _note_sizes(name, (value.shape[0], value.shape[0]), place, sizes)
        return value
    terms = []
    for term in as_list(name, [value] if isinstance(value, Mapping) else value, "terms"):
        factors = by_mode(f"a term of {name}", term, 1 + len(rest))
        first = as_matrix(f"mode 0 of {name}", factors.pop(0, None), allow_complex=True)
        terms.append({0: first, **KroneckerOperator([factors], (1, *rest))._terms[0]})
    for term in terms:
        _note_sizes(name, term[0].shape, place, sizes)
    rows, columns = terms[0][0].shape
    return KroneckerOperator(terms, (rows, *rest)) if rows == columns else terms


def _note_sizes(
    name: str, shape: tuple[int, int], place: tuple[int, int], sizes: dict[int, int]
) -> None:
    for k, size in zip(place, shape, strict=True):
        if sizes.setdefault(k, size) != size:
            raise ValueError(
                f"{name} is {shape[0]} × {shape[1]} in mode 0, but block {k} has size {sizes[k]}"
            )
