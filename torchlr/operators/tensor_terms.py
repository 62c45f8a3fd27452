"""Parts of an operator whose entries are themselves a low-rank tensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import abs_square, check_allocation, double, widened
from torchlr.linalg.channels import Block, Edge, Stage
from torchlr.linalg.differentiation import derived, kept, outside_inference
from torchlr.linalg.factors import Dense, Diagonal, Matrix, Sparse
from torchlr.linalg.scaling import normalize, rescale
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.truncation import Truncation, compress_rows
from torchlr.operators.exact_fibres import ExactFibres
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.ordering import leaf_order, reordered
from torchlr.tensors.sums import is_complex


@dataclass(frozen=True, eq=False)
class Pattern:
    """The rows and columns, 2 × m, of the entries of a matrix that may be nonzero.

    The matrix has `size` rows and `width` columns, and is square by default.
    """

    size: int
    indices: Tensor
    width: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "width", self.width or self.size)

    def __len__(self) -> int:
        return self.indices.shape[1]

    @classmethod
    def of_diagonal(cls, size: int) -> "Pattern":
        return cls(size, torch.arange(size, device="cpu").expand(2, -1))

    @classmethod
    def of_all(cls, size: int, width: int) -> "Pattern":
        rows, columns = (torch.arange(count, device="cpu") for count in (size, width))
        return cls(size, torch.cartesian_prod(rows, columns).T, width)

    @property
    def is_full(self) -> bool:
        return len(self) == self.size * self.width

    @kept
    def diagonal(self) -> bool:
        if not self.size == self.width == len(self):
            return False
        return torch.equal(self.indices, torch.arange(self.size, device="cpu").expand(2, -1))

    @property
    def T(self) -> "Pattern":
        return self if self.diagonal else Pattern(self.width, self.indices.flip(0), self.size)

    def matrix(self, values: Tensor) -> Matrix:
        if self.diagonal:
            return Diagonal(values)
        if self.is_full:
            return Dense(self.filled(values[None, :, None])[0, :, :, 0])
        return Sparse(self.indices, values, (self.size, self.width))

    def stage(self, core: Tensor) -> Stage:
        """The stage whose edge from s to t has the entries core[s, :, t]."""
        sources, _, targets = core.shape
        if sources > 1 and targets > 1:
            block = Block(0, 0, core if self.diagonal else self.filled(core))
            return Stage(self.size, sources, targets, (), (block,))
        columns = core.transpose(1, 2).contiguous()
        edges = [
            Edge(s, t, self.matrix(columns[s, t])) for s in range(sources) for t in range(targets)
        ]
        return Stage(self.size, sources, targets, tuple(edges))

    def filled(self, core: Tensor) -> Tensor:
        """The r × size × width × r' core, with zeros outside the pattern."""
        sizes = (len(core), self.size, self.width, core.shape[2])
        remedy = "give an operator with large sparse modes as a KroneckerOperator"
        check_allocation("a dense core of the operator", sizes, core.dtype, remedy)
        positions = (self.indices[0] * self.width + self.indices[1]).to(core.device)
        return core.new_zeros(sizes).flatten(1, 2).index_copy(1, positions, core).reshape(sizes)


class TensorTerm:
    """An operator whose entries are a tensor, of which mode k runs over `patterns[k]`.

    Attributes:
        field: if they are known, the tensor's exact fibres at any values of the parameters.
        exact: the same, if the tensor is accurate only under the weights of a grid.
    """

    def __init__(
        self, entries: LowRankTensor, patterns: Sequence[Pattern], field: ExactFibres | None = None
    ) -> None:
        self.entries, self.patterns, self.field = entries, patterns, field
        self.exact = field if field and field.weighted else None

    def _requires_grad(self) -> bool:
        return self.entries._requires_grad()

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(pattern.size for pattern in self.patterns)

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(pattern.width for pattern in self.patterns)

    @derived
    def _on_trees(self) -> dict[Any, tuple[Formed, list[Stage]]]:
        return {}

    @derived
    def cores(self) -> list[Tensor]:
        return self.entries._to_cores(Truncation())

    @derived
    def stages(self) -> tuple[Stage, ...]:
        return tuple(p.stage(core) for p, core in zip(self.patterns, self.cores, strict=True))

    @property
    def T(self) -> "TensorTerm":
        return TensorTerm(self.entries, [pattern.T for pattern in self.patterns], self.field)

    def scaled(self, scalar: Tensor | complex) -> "TensorTerm":
        dtype = widened(torch.float64, is_complex(scalar))
        field = self.field and self.field.times(torch.as_tensor(scalar, dtype=dtype, device="cpu"))
        return TensorTerm(self.entries * scalar, self.patterns, field)

    def with_scaled_entries(self, factors: Tensor) -> "TensorTerm":
        """The term with each entry of the pattern on mode 0 multiplied by its own factor."""
        field = self.field and self.field.times(factors)
        return TensorTerm(self.entries._scale_rows(factors), self.patterns, field)

    @derived
    def sizes(self) -> Tensor:
        """For each entry on mode 0, its root mean square over the other modes. With `exact`, the
        tensor is inaccurate at unlikely nodes, so it is the size at the middle nodes."""
        if self.exact is not None:
            middle = np.array([[len(nodes) // 2 for nodes in self.exact.nodes]])
            return torch.from_numpy(self.exact.at_nodes(middle)[0]).abs()
        entries = self.entries.detach().to("cpu", double(self.entries.dtype))
        order = leaf_order(entries, 1)
        first, *cores = reordered(entries, order)._to_cores(Truncation())
        right = first.new_ones(1, 1)
        for core, k in zip(cores[::-1], order[::-1], strict=True):
            right = compress_rows((core @ right).flatten(1).T).T / self.patterns[1 + k].size ** 0.5
        rows, exponent = normalize(first[0] @ right)
        return rescale(abs_square(rows).sum(1).sqrt(), exponent)

    @outside_inference()
    def on_tree(self, like: LowRankTensor) -> tuple[Formed, list[Stage]]:
        """The entries on the tree of `like`, and the stage of each leaf."""
        formed = like._on_tree()
        assert formed is not None
        known = self._on_trees
        if (key := (formed.tree, like.dtype, like.device)) not in known:
            entries = like._adopt(self.entries._as_operand(like.dtype).to(like.device))._on_tree()
            assert entries is not None
            pairs = zip(self.patterns, entries.arrays, strict=False)
            known[key] = entries, [pattern.stage(leaf[None]) for pattern, leaf in pairs]
        return known[key]

    def average(self, weights: Sequence[Tensor]) -> Any:
        """The matrix on mode 0, with the others replaced by the weighted mean of their diagonal."""
        pairs = zip(self.patterns[1:], weights, strict=True)
        vectors = [w[p.indices[0]] * (p.indices[0] == p.indices[1]) for p, w in pairs]
        values = _in_double(self.cores[0][0]) @ self._summed(vectors)
        return self.patterns[0].matrix(values).to_scipy()

    def _summed(self, vectors: Sequence[Tensor]) -> Tensor:
        """The last cores, contracted with one vector each."""
        right = torch.ones(1, dtype=double(self.entries.dtype), device="cpu")
        for core, vector in zip(self.cores[::-1], vectors[::-1], strict=False):
            right = _in_double(core) @ right @ vector.to(right)
        return right


def _in_double(array: Tensor) -> Tensor:
    return array.detach().to("cpu", double(array.dtype))
