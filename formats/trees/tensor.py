"""The base class of HT, Tucker and any other format on a tree."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchlr import checks
from torchlr.formats.trees import contraction, evaluation, restructuring, rounding
from torchlr.formats.trees.tracing import Trace
from torchlr.linalg import arrays
from torchlr.linalg.differentiation import varies
from torchlr.linalg.trees import networks
from torchlr.linalg.trees.networks import Formed, Network
from torchlr.linalg.trees.topology import Tree
from torchlr.linalg.truncation import CONVERTING, ROUNDING, Truncation
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.maps import LinearMap
from torchlr.tensors.sums import LazySum


class TreeTensor(LowRankTensor):
    """A format that holds a matrix at each node of a tree. A subclass has only to name the tree.

    `ranks` has the number of columns of each node but the root. docs/plugins.md has an example.

    >>> class Halves(lr.TreeTensor):
    ...     @classmethod
    ...     def _dimension_tree(cls, order):
    ...         return tuple(range(order // 2)), tuple(range(order // 2, order))
    >>> lr.register_format("halves", Halves)
    >>> lr.randn((4,) * 6, 2, format="halves").ranks
    (2, 2, 2, 2, 2, 2, 2, 2)
    """

    _takes_complex = True
    _formed: Formed

    @classmethod
    @abstractmethod
    def _dimension_tree(cls, order: int) -> Any: ...

    @classmethod
    def _preset(cls, order: int) -> Tree:
        """The tree of new tensors."""
        tree = cls._declared_tree(order)
        assert tree is not None
        return tree

    @classmethod
    def _of(cls, formed: Formed) -> Self:
        tensor = cls.__new__(cls)
        tensor._formed = formed
        return tensor

    @classmethod
    def _from_formed(cls, formed: Formed) -> Self:
        return cls._of(formed)

    @staticmethod
    def _unnamed(formed: Formed) -> "TreeTensor":
        return _OnAnyTree._of(formed)

    def _to_nodes(self) -> list[Tensor]:
        return list(self._formed.arrays)

    @classmethod
    def _from_nodes(cls, order: int, nodes: Sequence[Tensor]) -> Self:
        return cls._of(Formed(cls._preset(order), nodes))

    def _parts(self) -> tuple[dict[str, Tensor], Any]:
        parts = {f"node.{k}": array for k, array in enumerate(self._formed.arrays)}
        return parts, {"order": self.ndim, "children": list(map(list, self._formed.tree.inner))}

    @classmethod
    def _from_parts(cls, parts: dict[str, Tensor], structure: Any) -> Self:
        given = arrays.as_parts(
            "nodes", [parts[f"node.{k}"] for k in range(len(parts))], "matrices", 2
        )
        tree = cls._preset(checks.integer("order", structure["order"], maximum=len(given)))
        if list(map(list, tree.inner)) != structure["children"]:
            raise ValueError(f"its tree is not {tree.nested()}, which {cls.__name__} declares")
        return cls._of(networks.checked("nodes", tree, arrays.owned_together("nodes", given)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self._formed.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(self._formed.ranks[:-1])

    def _any_part(self) -> Tensor:
        return self._formed.arrays[0]

    def _requires_grad(self) -> bool:
        return any(map(varies, self._formed.arrays))

    def _map_parts(self, function: Callable[[Tensor], Tensor]) -> Self:
        return self._of(Formed(self._formed.tree, list(map(function, self._formed.arrays))))

    def _to_cores(self, truncation: Truncation) -> list[Tensor]:
        return restructuring.to_cores(self._formed, truncation)

    @classmethod
    def _from_cores(cls, cores: Sequence[Tensor], truncation: Truncation) -> Self:
        return cls._on(restructuring.from_cores(cores), cls._preset(len(cores)), truncation)

    @classmethod
    def _on(cls, formed: Formed, tree: Tree, truncation: Truncation) -> Self:
        return cls._of(restructuring.restructure(formed, tree, truncation))

    @classmethod
    def _converted(cls, other: LowRankTensor, truncation: Truncation) -> Self:
        return cls._moved(other, cls._preset(other.ndim), truncation)

    @classmethod
    def _moved(cls, other: LowRankTensor, tree: Tree, truncation: Truncation) -> Self:
        """Convert a tensor of any format to this tree, and round it."""
        share = Truncation(CONVERTING / 2 * truncation.rtol)
        moved = cls._on(_as_formed(other, share), tree, share)
        return moved._round(truncation.at(ROUNDING * truncation.rtol))

    def _converted_like(self, other: LowRankTensor, truncation: Truncation) -> Self:
        return self._moved(other, self._formed.tree, truncation)

    def _on_tree(self) -> Formed:
        return self._formed

    def _ones(self) -> Self:
        return self._factors_like([self._any_part().new_ones(size, 1) for size in self.shape])

    def _adopt(self, other: LowRankTensor) -> Self:
        if type(other) is type(self) and other._formed.tree == self._formed.tree:
            return other
        return self._on(_as_formed(other, Truncation()), self._formed.tree, Truncation())

    @classmethod
    def _from_dense(cls, array: Tensor, truncation: Truncation) -> Self:
        tree = cls._preset(array.ndim)
        return cls._of(rounding.decompose(array, list(array.shape), tree, truncation))

    @classmethod
    def _from_factors(cls, factors: Sequence[Tensor]) -> Self:
        return cls._of(networks.form(networks.Terms(cls._preset(len(factors)), factors)))

    def _factors_like(self, factors: Sequence[Tensor]) -> Self:
        return self._of(networks.form(networks.Terms(self._formed.tree, factors)))

    @classmethod
    def _random(
        cls, shape: Sequence[int], rank: int, generator: torch.Generator, like: Tensor
    ) -> Self:
        return cls._of(networks.random_nodes(cls._preset(len(shape)), shape, rank, generator, like))

    def _trace(self, truncation: Truncation) -> Trace:
        return Trace(self._formed, self._of, truncation)

    def _add(self, other: Self) -> Self:
        parts = [self._formed, other._formed]
        return self._of(networks.form(networks.Sum(parts, self._any_part().new_ones(1, 2), {})))

    def _hadamard(self, other: Self) -> Self:
        return self._of(networks.form(networks.Product(self._formed, other._formed)))

    def _apply(self, operator: LinearMap) -> Self:
        return self._of(networks.form(self._applied(operator)))

    def _map_mode(self, mode: int, function: Callable[[Tensor], Tensor]) -> Self:
        nodes = list(self._formed.arrays)
        nodes[mode] = function(nodes[mode])
        return self._of(Formed(self._formed.tree, nodes))

    def _squeeze(self, modes: Sequence[int]) -> Self:
        return self._placed(restructuring.squeeze(self._formed, modes))

    def _placed(self, formed: Formed) -> Self:
        """The exact result of an operation that has changed the tree, in this format."""
        return self._on(formed, self._preset(formed.tree.order), Truncation())

    def _real_part(self) -> Self:
        return self._of(restructuring.real_part(self._formed))

    def _dot(self, other: Self) -> Tensor:
        return evaluation.dot(self._formed, other._formed)

    def _bilinear(self, operator: LinearMap, other: Self) -> Tensor:
        return evaluation.dot(self._formed, other._applied(operator))

    def _norm(self) -> Tensor:
        return rounding.norm(self._formed)

    def _entries(self, indices: Tensor) -> Tensor:
        return evaluation.entries(self._formed, indices)

    def _fibres(self, indices: Tensor) -> Tensor:
        return evaluation.fibres(self._formed, indices)

    def _to_dense(self) -> Tensor:
        leaves = dict(enumerate(self._formed.arrays[: self.ndim]))
        dense = evaluation.expand(self._formed, leaves).reshape(self.shape)
        return dense.clone() if self.ndim == 1 else dense

    def _variance(self, weights: Sequence[Tensor]) -> Tensor:
        return evaluation.variance(self._formed, weights)

    def _round(self, truncation: Truncation) -> Self:
        return self._rounded(self._formed, truncation, self._requires_grad())

    def _round_product(self, other: Self, truncation: Truncation) -> Self:
        gradients = self._requires_grad() or other._requires_grad()
        return self._rounded(networks.Product(self._formed, other._formed), truncation, gradients)

    def _round_sum(self, total: LazySum[Self], truncation: Truncation) -> Self:
        images = [s.tensor._images(s.operator) for s in total.summands]
        owners = [k for k, image in enumerate(images) for _ in image]
        parts = [part for image in images for part in image]
        network = networks.Sum(parts, total._coefficients()[None, owners], total.outer)
        return self._rounded(network, truncation, total._requires_grad())

    def _images(self, operator: LinearMap | None) -> list[Network]:
        """Networks that add up to `operator @ self`. None stands for the identity."""
        x, tree = self._formed, self._formed.tree
        if operator is None:
            return [x]
        terms = (term.on_tree(self) for term in operator._tensor_terms)
        found: list[Network] = [networks.AppliedEntries(own, leaves, x) for own, leaves in terms]
        if operator._terms:
            found.append(networks.Applied(operator._junctions(tree.inner), x))
        return found

    def _applied(self, operator: LinearMap) -> Network:
        parts = self._images(operator)
        return networks.Sum(parts, self._any_part().new_ones(1, len(parts)), {})

    def _rounded(self, network: Network, truncation: Truncation, gradients: bool) -> Self:
        found = rounding.round_network(network, truncation, differentiable=gradients)
        return self._of(found.scaled())


class _OnAnyTree(TreeTensor):
    """An intermediate result, which keeps whatever tree it was made on."""

    @classmethod
    def _dimension_tree(cls, order: int) -> Any:
        return "balanced"

    def _placed(self, formed: Formed) -> Self:
        return self._of(formed)

    def _renumbered(self, modes: Sequence[int]) -> Self:
        return self._of(restructuring.renumber(self._formed, modes))

    def _outer(self, other: Self) -> Self:
        return self._of(contraction.join(self._formed, other._formed, self._formed.end))


def _as_formed(x: LowRankTensor, truncation: Truncation) -> Formed:
    return x._on_tree() or restructuring.from_cores(x._to_cores(truncation))
