"""Trains that are never formed: sums, Hadamard products, and operators applied to a train."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from torchlr.linalg.channels import Stage
from torchlr.linalg.cores import flip
from torchlr.linalg.factors import Factor
from torchlr.linalg.unfoldings import Mapped, Stacked, Unfolding, unfold_core, unfold_operator


class Train(ABC):
    """The tensor `start · core 0 ⋯ core d−1 · endᵀ`, known through `unfold`.

    `ranks` has the d + 1 ranks that the formed cores would have, and `operand_ranks` the largest
    ranks of the trains that it is made of, a first guess of the ranks after rounding.
    """

    shape: tuple[int, ...]
    ranks: list[int]
    operand_ranks: list[int]
    start: Tensor
    end: Tensor

    @abstractmethod
    def unfold(self, mode: int, left: Tensor) -> Unfolding:
        """A p × ranks[mode] matrix times the core of this mode."""

    @abstractmethod
    def flipped(self) -> "Train":
        """The train with its modes in reverse order."""


class Plain(Train):
    """A train that holds its cores."""

    def __init__(self, cores: Sequence[Tensor]) -> None:
        self.cores = cores
        self.shape = tuple(core.shape[1] for core in cores)
        self.ranks = self.operand_ranks = [1] + [core.shape[2] for core in cores]
        self.start = self.end = cores[0].new_ones(1, 1)

    def unfold(self, mode: int, left: Tensor) -> Unfolding:
        return Unfolding(unfold_core(left, self.cores[mode]))

    def flipped(self) -> Train:
        return Plain(flip(self.cores))


class Applied(Plain):
    """An operator times a train."""

    def __init__(self, stages: Sequence[Stage], cores: Sequence[Tensor]) -> None:
        super().__init__(cores)
        self.stages = stages
        self.ranks = [1] + [s.targets * c.shape[2] for s, c in zip(stages, cores, strict=True)]

    def unfold(self, mode: int, left: Tensor) -> Unfolding:
        return unfold_operator(self.stages[mode], left, self.cores[mode])

    def flipped(self) -> Train:
        return Applied([stage.flipped for stage in reversed(self.stages)], flip(self.cores))


class Product(Plain):
    """The Hadamard product of two trains."""

    def __init__(self, cores: Sequence[Tensor], others: Sequence[Tensor]) -> None:
        super().__init__(cores)
        self.others = others
        pairs = list(zip(self.ranks, Plain(others).ranks, strict=True))
        self.ranks = [a * b for a, b in pairs]
        self.operand_ranks = [max(pair) for pair in pairs]

    def unfold(self, mode: int, left: Tensor) -> Unfolding:
        core, other = self.cores[mode], self.others[mode]
        (a, n, c), (b, _, d), p = core.shape, other.shape, len(left)
        # In this order, only the last array has to be rearranged.
        half = core.flatten(1).T @ left.reshape(p, a, b).transpose(0, 1).flatten(1)
        both = torch.bmm(half.reshape(n, c * p, b), other.transpose(0, 1))
        return Unfolding(both.reshape(n, c, p, d).permute(2, 0, 1, 3).reshape(p, n, c * d))

    def flipped(self) -> Train:
        return Product(flip(self.cores), flip(self.others))


class Sum(Train):
    """A sum of trains, with coefficients in `start` or `end`, and factors on some modes."""

    def __init__(
        self, trains: Sequence[Train], start: Tensor, end: Tensor, outer: Mapping[int, Factor]
    ) -> None:
        self.trains, self.start, self.end, self.outer = trains, start, end, outer
        self.shape = trains[0].shape
        self.ranks = [sum(ranks) for ranks in zip(*(t.ranks for t in trains), strict=True)]
        self.operand_ranks = [max(r) for r in zip(*(t.operand_ranks for t in trains), strict=True)]

    def unfold(self, mode: int, left: Tensor) -> Unfolding:
        blocks = left.split([train.ranks[mode] for train in self.trains], dim=1)
        parts = [t.unfold(mode, block) for t, block in zip(self.trains, blocks, strict=True)]
        stacked = Stacked(parts, [train.ranks[mode + 1] for train in self.trains])
        return Mapped(stacked, self.outer[mode]) if mode in self.outer else stacked

    def flipped(self) -> Train:
        outer = {len(self.shape) - 1 - mode: factor for mode, factor in self.outer.items()}
        return Sum([train.flipped() for train in self.trains], self.end, self.start, outer)
