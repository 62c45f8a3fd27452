"""Between the caller's format and tree, and those in which a cross computes."""

from dataclasses import replace

import numpy as np

from torchlr.drivers.base import CrossSolver
from torchlr.linalg.arrays import Indices, double
from torchlr.linalg.streams import Stream
from torchlr.linalg.trees import search, topology
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.models.grid_functions import GridFunction, Rearranged
from torchlr.registry import FORMATS
from torchlr.tensors import ordering
from torchlr.tensors.interface import LowRankTensor, on_its_tree
from torchlr.tensors.layout import Layout

# The slices of the tree search go through the largest of this many values, since a product may
# vanish at some points.
_CENTRES = 4
# The tree search is skipped if it needs more than this share of the remaining runs.
_SEARCH_SHARE = 0.5


class CrossFrame:
    """A solver computes on the caller's tree if it can, and else on a train of the tree's leaves.

    Attributes:
        function: as the solver sees it.
    """

    def __init__(
        self,
        function: GridFunction,
        solver: CrossSolver,
        like: Layout | LowRankTensor,
        goal: Truncation,
    ) -> None:
        self._given, self._goal, self.function = function, goal, function
        if isinstance(like, Layout):
            like = replace(like, tree=found_tree(function, goal)) if like.preset == "auto" else like
            like = like.ones((function.outputs, *function.shape)[not function.vector :])
        like._check_dtype(f"the result of {function._name}", function._dtype)
        self._like, self._order = like, list(range(len(function.shape)))
        if (formed := like._on_tree()) is None:
            return
        tree = formed.tree.restricted(range(function.vector, like.ndim))
        if solver.computes_on(tree):
            self.function = Rearranged(function, self._order, tree)
        elif not ordering.is_sorted(tree.leaves):
            self._order = tree.leaves
            self.function = Rearranged(function, self._order, None)

    def indices(self, given: Indices) -> Indices:
        return given[:, self._order]

    def enter(self, x: LowRankTensor) -> LowRankTensor:
        """Convert a caller's tensor to the solver's layout, with the outputs as mode 0."""
        x = x.detach().to("cpu", double(self._given._dtype))
        if self.function is not self._given:
            x = ordering.reordered(self._like._adopt(x), self._order)
        formed = None if self.function.tree is None else x._on_tree()
        x = x._train() if formed is None else on_its_tree(formed)
        return x if self._given.vector else x._ones_of((1,), x._any_part())._outer(x)

    def leave(self, iterate: LowRankTensor, rtol: float) -> LowRankTensor:
        """Convert an iterate to the caller's layout, rounded to `rtol` under the measure."""
        function, like, goal = self._given, self._like, self._goal.at(rtol)
        plain = iterate if function.vector else iterate._squeeze([0])
        plain = ordering.restored(plain, self._order)
        measure = function.measure
        if like._on_tree() is not None:
            x = measure.unweighted(like._converted_like(measure.weighted(plain), goal))
        else:
            # Weights are no part of the result, and a format that compresses its modes would spend
            # rank on them. So they are taken off before it is converted.
            x = measure.unweighted(measure.weighted(plain._train())._round(goal))
            if type(x) is not type(like):
                least = min(float(root.min() / root.max()) for root in measure.roots)
                x = like._converted_like(x, goal.at(rtol * least / 2))
        return x.to(like.device, function._dtype)

    def computed_in(self, iterate: LowRankTensor) -> str:
        own = iterate._on_tree()
        alike = own and own.tree.restricted(range(1, iterate.ndim)) == self.function.tree
        return FORMATS.label(type(self._like if alike else iterate))


def found_tree(function: GridFunction, goal: Truncation) -> topology.Tree:
    """Return a dimension tree for the function: the chain, unless slices show a better one."""
    order, measure = len(function.shape), function.measure
    chain = topology.linear(order)
    if order < 4 or search.slice_runs(order) > _SEARCH_SHARE * function.remaining:
        return chain
    middles = Stream(goal.seed, "centres").generator().uniform(0.3, 0.7, (_CENTRES, order))
    centres = measure.quantiles(middles)
    centre = centres[int(function.at(centres).abs().amax(1).argmax())]
    low, high = measure.quantiles(np.outer([0.05, 0.95], np.ones(order)))
    ends = np.stack([np.minimum(low, centre - 1), np.maximum(high, centre + 1)]) % function.shape
    rtol = max(goal.rtol, 10 * roundoff(function._dtype))
    rank = search.ranks_from_slices(lambda at: function.at(at).numpy(), centre, ends, rtol)
    return search.best_tree(rank, chain)
