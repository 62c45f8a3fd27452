"""Parts of an operator whose entries are themselves a low-rank tensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.channels import Block, Edge, Stage
from torchlr.linalg.factors import Dense, Diagonal, Matrix, Sparse
from torchlr.linalg.modes import derived, kept, outside_inference
from torchlr.linalg.scaling import normalize, rescale
from torchlr.linalg.trees.networks import Formed
from torchlr.linalg.truncation import Truncation, compress_rows
from torchlr.operators.exact_fibres import ExactFibres
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.ordering import leaf_order, reordered


@dataclass(frozen=True, eq=False)
class Pattern:
    """The rows and columns, 2 × m, of the entries of a square matrix that may be nonzero."""

    size: int
    indices: Tensor

    @classmethod
    def of_diagonal(cls, size: int) -> "Pattern":
        return cls(size, torch.arange(size, device="cpu").expand(2, -1))

    @classmethod
    def of_all(cls, size: int) -> "Pattern":
        return cls(size, torch.cartesian_prod(*[torch.arange(size, device="cpu")] * 2).T)

    @kept
    def diagonal(self) -> bool:
        return torch.equal(self.indices, torch.arange(self.size, device="cpu").expand(2, -1))

    @property
    def T(self) -> "Pattern":
        return self if self.diagonal else Pattern(self.size, self.indices.flip(0))

    def matrix(self, values: Tensor) -> Matrix:
        if self.diagonal:
            return Diagonal(values)
        if len(values) == self.size**2:
            return Dense(self._filled(values[None, :, None])[0, :, :, 0])
        return Sparse(self.indices, values, (self.size, self.size))

    def stage(self, core: Tensor) -> Stage:
        """The stage whose edge from s to t has the entries core[s, :, t]."""
        sources, _, targets = core.shape
        if sources > 1 and targets > 1:
            block = Block(0, 0, core if self.diagonal else self._filled(core))
            return Stage(self.size, sources, targets, (), (block,))
        columns = core.transpose(1, 2).contiguous()
        edges = [
            Edge(s, t, self.matrix(columns[s, t])) for s in range(sources) for t in range(targets)
        ]
        return Stage(self.size, sources, targets, tuple(edges))

    def _filled(self, core: Tensor) -> Tensor:
        positions = (self.indices[0] * self.size + self.indices[1]).to(core.device)
        zeros = core.new_zeros(len(core), self.size**2, core.shape[2])
        return zeros.index_copy(1, positions, core).reshape(len(core), self.size, self.size, -1)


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

    def scaled(self, scalar: Tensor | float) -> "TensorTerm":
        field = self.field and self.field.times(
            torch.as_tensor(scalar, dtype=torch.float64, device="cpu")
        )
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
        entries = self.entries.detach().to("cpu", torch.float64)
        order = leaf_order(entries, 1)
        first, *cores = reordered(entries, order)._to_cores(Truncation())
        right = first.new_ones(1, 1)
        for core, k in zip(cores[::-1], order[::-1], strict=True):
            right = compress_rows((core @ right).flatten(1).T).T / self.patterns[1 + k].size ** 0.5
        rows, exponent = normalize(first[0] @ right)
        return rescale(rows.square().sum(1).sqrt(), exponent)

    @outside_inference()
    def on_tree(self, like: LowRankTensor) -> tuple[Formed, list[Stage]]:
        """The entries on the tree of `like`, and the stage of each leaf."""
        formed = like._on_tree()
        assert formed is not None
        known = self._on_trees
        if (key := (formed.tree, like.dtype, like.device)) not in known:
            entries = like._adopt(self.entries.to(like._any_part()))._on_tree()
            assert entries is not None
            pairs = zip(self.patterns, entries.arrays, strict=False)
            known[key] = entries, [pattern.stage(leaf[None]) for pattern, leaf in pairs]
        return known[key]

    def average(self, weights: Sequence[Tensor]) -> Any:
        """The matrix on mode 0, with the others replaced by the weighted mean of their diagonal."""
        pairs = zip(self.patterns[1:], weights, strict=True)
        vectors = [w[p.indices[0]] * (p.indices[0] == p.indices[1]) for p, w in pairs]
        values = self.cores[0][0].detach().cpu().double() @ self._summed(vectors)
        return self.patterns[0].matrix(values).to_scipy()

    def _summed(self, vectors: Sequence[Tensor]) -> Tensor:
        """The last cores, contracted with one vector each."""
        right = torch.ones(1, dtype=torch.float64, device="cpu")
        for core, vector in zip(self.cores[::-1], vectors[::-1], strict=False):
            right = core.detach().cpu().double() @ right @ vector
        return right
