"""The gradient of a loss by all entries of a tensor, from autograd's gradients by its nodes.

Those see only the directions in which the tensor can move at its present ranks. The solution of an
equation can move in others: at a coefficient with no variation its rank is 1, and grows at once. So
a random probe, far below the rounding errors, is added. The gradients by its nodes are sketches of
the gradient from all sides, and give it exactly if its rank is below the probe's (Kressner,
Vandereycken and Voorhaar, "Streaming tensor train approximation").
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchlr.formats.trees import rounding
from torchlr.linalg.scaling import rescale, spread
from torchlr.linalg.trees import nodes
from torchlr.linalg.trees.networks import Formed, random_nodes
from torchlr.linalg.truncation import Truncation, compress_rows, roundoff
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand

_LEAST_RANK = 32  # The least rank of the random probe.
_EXTRA_RANK = 16  # The probe's rank exceeds the tensor's largest rank by at least this much.
_SPARE = 4  # A sketch with this many negligible singular values has seen the whole gradient.


class Trace:
    """A tensor with a random probe added, from which the full gradient of a loss is recovered.

    `tensor` builds it from `arrays`, and `gradient` takes autograd's gradients by those arrays.
    """

    def __init__(
        self,
        formed: Formed,
        wrap: Callable[[Formed], LowRankTensor],
        truncation: Truncation,
    ) -> None:
        self._wrap = wrap
        self._truncation = truncation
        eps = roundoff(formed.end.dtype)
        self._noise = 100 * eps
        self._rank = max(_LEAST_RANK, max(formed.ranks) + _EXTRA_RANK)
        found = rounding.round_network(formed, Truncation(), differentiable=False)
        self._own, self._exponent = found.formed, found.exponent
        generator = truncation.generator()
        random = random_nodes(formed.tree, formed.shape, self._rank, generator, formed.end)
        self._probe = rounding.orthogonalize(random).formed
        own_norm = float(self._own.arrays[-1].norm())
        probe_norm = float(self._probe.arrays[-1].norm())
        self._share = eps**1.5 * (own_norm or self._noise) / probe_norm
        self.arrays = [*self._own.arrays, *self._probe.arrays]

    def tensor(self, arrays: Sequence[Tensor], like: LowRankTensor) -> LowRankTensor:
        own, probe = (
            like._adopt(self._wrap(Formed(self._own.tree, spread(part, self._exponent))))
            for part in self._split(arrays)
        )
        return own._add(probe * self._share)

    def gradient(self, gradients: Sequence[Tensor]) -> tuple[LowRankTensor, bool]:
        """The gradient by all entries, and whether it was recovered in full.

        If not, it is the projection onto the tangent space at the tensor's present ranks.
        """
        own, sketches = self._split([rescale(g, -self._exponent) for g in gradients])
        if (found := self._recovered([g / self._share for g in sketches])) is not None:
            return self._wrap(found)._round(self._truncation), True
        projection = LazySum([Summand(1.0, self._wrap(x)) for x in self._tangents(own)])
        return projection.round(self._truncation), False

    def _split(self, arrays: Sequence[Tensor]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        return arrays[: len(arrays) // 2], arrays[len(arrays) // 2 :]

    def _recovered(self, sketches: Sequence[Tensor]) -> Formed | None:
        """The gradient from its sketches, or None if its rank is too high for them.

        Each edge divides by the sketch across it. As one matrix that inverse would drown the
        result in rounding errors, so its factors go to the two ends.
        """
        probe = self._probe
        arrays = []
        lefts: dict[int, Tensor] = {}
        for node, sketch in enumerate(sketches):
            rows = Formed(probe.tree, sketches).up(node, lefts).dense()[0]
            if node == probe.tree.root:
                break
            left, values, right = torch.linalg.svd(probe.arrays[node].mH @ sketch)
            small = max(self._noise, min(self._truncation.rtol, 1e-6)) * values[0]
            if len(values) == self._rank and values[-_SPARE] > small:
                return None
            rank = max(1, int((values > self._noise / 10 * values[0]).sum()))
            lefts[node] = left[:, :rank].mH
            arrays.append(rows @ right[:rank].mH / values[:rank].where(values[0] > 0, 1.0))
        return Formed(probe.tree, [*arrays, rows])

    def _tangents(self, gradients: Sequence[Tensor]) -> list[Formed]:
        """The projected gradient as orthogonal summands, in each of which only one node varies."""
        x, tree = self._own, self._own.tree
        found = [Formed(tree, [*x.arrays[:-1], gradients[-1]])]
        outside = {tree.root: x.end}
        for node in reversed(range(tree.root)):
            parent = tree.parents[node]
            sizes = x.sizes(parent)
            above = x.arrays[parent] @ outside[parent].T
            axis = tree.children[parent].index(node)
            outside[node] = compress_rows(nodes.unfold(above, [*sizes[:-1], above.shape[1]], axis))
            inverse = torch.linalg.pinv(outside[node], rtol=math.sqrt(self._noise) / 100)
            change = gradients[node] @ inverse.conj()
            change = (change - x.arrays[node] @ (x.arrays[node].mH @ change)) @ inverse.T
            found.append(Formed(tree, [*x.arrays[:node], change, *x.arrays[node + 1 :]]))
        return found
