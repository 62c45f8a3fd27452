"""A sum of Kronecker products as a sparse network, in which terms share what they have in common.

Between two modes run a few *channels*. At each mode, *edges* lead from channel to channel and
carry a factor, so that the terms of the operator are the paths from the first mode to the last.
A Laplacian of any order needs two channels. This is a TT matrix whose cores are never built.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.csgraph import maximum_bipartite_matching
from torch import Tensor

from torchlr.linalg.arrays import widened
from torchlr.linalg.devices import placed
from torchlr.linalg.differentiation import kept, varies
from torchlr.linalg.factors import Dense, Diagonal, Matrix, Sparse

Head = tuple[Any, ...]
Tail = tuple[tuple[int, Hashable], ...]  # The modes and factor keys that a term has yet to pass.

_LARGE_MODE = 200
# A dense stage is faster than its edges if its rows are this short, or this share of it is filled.
_SHORT_ROW, _FILLED = 64, 1 / 4


class Edge(NamedTuple):
    source: int
    target: int
    factor: Matrix | None  # None is the identity.


class Block(NamedTuple):
    """Edges from each of S consecutive channels to each of T.

    `core` holds S × n × T diagonals, or S × n × n × T matrices.
    """

    source: int
    target: int
    core: Tensor

    @property
    def sources(self) -> slice:
        return slice(self.source, self.source + len(self.core))

    @property
    def targets(self) -> slice:
        return slice(self.target, self.target + self.core.shape[-1])

    def matrices(self) -> Tensor:
        if self.core.ndim == 4:
            return self.core
        return torch.diag_embed(self.core.transpose(1, 2), dim1=1, dim2=2)

    def diagonals(self) -> Tensor:
        return self.core if self.core.ndim == 3 else self.core.diagonal(0, 1, 2).transpose(1, 2)


@dataclass(frozen=True, eq=False)
class Stage:
    """The part of an operator at one mode, as a sweep meets it.

    The operator's terms travel from mode to mode in channels. An edge leads from one channel to
    another, and multiplies by a matrix on the way.

    Attributes:
        size: that of the mode.
        sources, targets: the numbers of channels before and after it.
        edges, blocks: the single edges, and dense blocks of them from terms that are tensors.
    """

    size: int
    sources: int
    targets: int
    edges: tuple[Edge, ...]
    blocks: tuple[Block, ...] = ()

    @kept
    def flipped(self) -> "Stage":
        """The same stage, for a sweep from the last mode to the first."""
        edges = tuple(Edge(edge.target, edge.source, edge.factor) for edge in self.edges)
        blocks = tuple(Block(b.target, b.source, b.core.transpose(0, -1)) for b in self.blocks)
        return Stage(self.size, self.targets, self.sources, edges, blocks)

    @kept
    def all_edges(self) -> list[Edge]:
        """All edges, with each block expanded into single edges."""
        edges = list(self.edges)
        for source, target, core in self.blocks:
            kind = Diagonal if core.ndim == 3 else Dense
            pairs = np.ndindex(len(core), core.shape[-1])
            edges += [Edge(source + s, target + t, kind(core[s, ..., t])) for s, t in pairs]
        return edges

    @kept
    def is_complex(self) -> bool:
        """Whether any of its factors is."""
        return any(factor.is_complex for *_, factor in self.acting) or any(
            block.core.is_complex() for block in self.blocks
        )

    @kept
    def traces(self) -> Tensor:
        """The mean of the diagonal from each source to each target."""
        dtype = widened(torch.float64, self.is_complex)
        traces = torch.zeros(self.sources, self.targets, dtype=dtype, device="cpu")
        for source, target, factor in self.edges:
            traces[source, target] += factor.diagonal.mean() if factor else 1.0
        for block in self.blocks:
            traces[block.sources, block.targets] += block.diagonals().detach().mean(1).to(traces)
        return traces

    @kept
    def symmetric(self) -> bool:
        """Whether all its factors are."""
        cores = [block.core.detach() for block in self.blocks if block.core.ndim == 4]
        rows = partial(torch.linalg.vector_norm, dim=(0, 2, 3))  # A penalty dwarfs the other rows.
        return all(factor.symmetric for *_, factor in self.acting) and all(
            (rows(core - core.transpose(1, 2)) <= 1e-6 * rows(core)).all() for core in cores
        )

    @kept
    def passing(self) -> tuple[Tensor, Tensor]:
        """The sources and the targets of the edges that carry the identity."""
        pairs = [edge[:2] for edge in self.edges if edge.factor is None]
        sources, targets = (
            torch.tensor(pairs, dtype=torch.int64, device="cpu").reshape(-1, 2).T.contiguous()
        )
        return sources, targets

    @kept
    def acting(self) -> list[tuple[int, int, Matrix]]:
        """The other edges."""
        return [(source, target, f) for source, target, f in self.edges if f is not None]

    @kept
    def large_and_sparse(self) -> bool:
        """Whether the mode is too large for dense local problems, and has a sparse factor."""
        return self.size > _LARGE_MODE and any(isinstance(f, Sparse) for *_, f in self.acting)

    @kept
    def matrix(self) -> Tensor | None:
        """The (size · targets) × (sources · size) matrix of all edges, if they are faster so.

        It is None for a stage that is large and mostly empty, or needs a gradient.
        """
        size, cores = self.size, [block.core for block in self.blocks]
        short = max(self.sources, self.targets) * size <= _SHORT_ROW
        filled = sum(map(Tensor.numel, cores)) >= _FILLED * self.sources * size**2 * self.targets
        if not (short or filled) or any(map(varies, cores + [f.values for *_, f in self.acting])):
            return None
        dtype = widened(torch.float64, self.is_complex)
        identity = torch.eye(size, dtype=dtype, device=cores[0].device if cores else "cpu")
        core = identity.new_zeros(self.sources, size, size, self.targets)
        for source, target, factor in self.edges:
            core[source, :, :, target] += factor @ identity if factor else identity
        for block in self.blocks:
            core[block.sources, :, :, block.targets] += block.matrices().to(core)
        return core.permute(1, 3, 0, 2).reshape(size * self.targets, -1)

    def beside(self, other: "Stage") -> "Stage":
        """Join this stage to one of another operator, for their sum.

        Args:
            other: a stage of the same size.

        Returns:
            The stage that has this one's channels, and then the other's.
        """
        return stack([[self] * 3, [other] * 3])[1]

    def mix(self, blocks: Tensor) -> Tensor:
        """Pass arrays along the edges.

        Args:
            blocks: one p × n × q array for each source channel.

        Returns:
            The same for each target channel.
        """
        result = blocks.new_zeros(self.targets, *blocks.shape[1:])
        sources, targets = (placed(ends, blocks, torch.int64) for ends in self.passing)
        result.index_add_(0, targets, blocks[sources])
        for source, target, factor in self.acting:
            result[target] += factor.along(blocks[source], 1)
        for block in self.blocks:
            formula = "snt,spnq->tpnq" if block.core.ndim == 3 else "sijt,spjq->tpiq"
            core = placed(block.core, blocks)
            result[block.targets] += torch.einsum(formula, core, blocks[block.sources])
        return result


def build_stages(terms: Sequence[Mapping[int, Matrix]], shape: Sequence[int]) -> tuple[Stage, ...]:
    """The network of a sum of terms along a train, with few channels."""
    factors: dict[Hashable, Matrix] = {f.key: f for term in terms for f in term.values()}
    pending = [(0, tuple((mode, f.key) for mode, f in term.items())) for term in terms]
    stages = []
    sources = 1
    for mode, size in enumerate(shape):
        links = [_link(channel, tail, mode) for channel, tail in pending]
        # After the last mode all tails are empty, and all terms must end in one channel.
        joins, pending, targets = _share_channels(links, last=mode == len(shape) - 1)
        edges = [Edge(source, target, factors.get(key)) for (source, key), target in joins]
        stages.append(Stage(size, sources, targets, tuple(edges)))
        sources = targets
    return tuple(stages)


def _link(channel: int, tail: Tail, mode: int) -> tuple[Head, Tail]:
    """Advance a term past one mode. Its head is its channel and the key of its factor there."""
    if tail and tail[0][0] == mode:
        return (channel, tail[0][1]), tail[1:]
    return (channel, None), tail


def stack(networks: Sequence[Sequence[Stage]]) -> tuple[Stage, ...]:
    """The network of a sum. The summands share only the channels at the two ends."""
    if len(networks) == 1:
        return tuple(networks[0])
    stages = []
    last = len(networks[0]) - 1
    for mode, parts in enumerate(zip(*networks, strict=True)):
        edges, blocks = [], []
        sources = targets = 0
        for part in parts:
            edges += [Edge(sources + s, targets + t, factor) for s, t, factor in part.edges]
            blocks += [Block(sources + s, targets + t, core) for s, t, core in part.blocks]
            if mode > 0:
                sources += part.sources
            if mode < last:
                targets += part.targets
        stages.append(Stage(parts[0].size, sources or 1, targets or 1, tuple(edges), tuple(blocks)))
    return tuple(stages)


class Junctions(NamedTuple):
    """The network of an operator on a tree, with `channels` between each node and its parent.

    Each link of an inner node lists a channel of each child, and the node's own that they feed.
    """

    leaves: list[Stage]
    inner: list[list[tuple[int, ...]]]
    channels: list[int]


def build_junctions(
    terms: Sequence[Mapping[int, Matrix]], shape: Sequence[int], inner: Sequence[Sequence[int]]
) -> Junctions:
    """The network of a sum of terms on a tree, with few channels.

    The leaves are the modes, and `inner` lists the children of the other nodes.
    """
    factors: dict[Hashable, Matrix] = {f.key: f for term in terms for f in term.values()}
    # Each term maps the finished nodes to its channel there. Identity channels are left out.
    pending: list[dict[int, Any]] = [{mode: f.key for mode, f in t.items()} for t in terms]
    found = Junctions([], [], [])
    identities: dict[int, Any] = {}  # The channel of each node that carries only the identity.
    for node, below in enumerate([*([mode] for mode in range(len(shape))), *inner]):
        links = []
        for term in pending:
            head = tuple(term.pop(k, None) for k in below)
            links.append((head, tuple(sorted(term.items()))))
        last = node == len(shape) + len(inner) - 1
        joins, going, channels = _share_channels(links, last=last)
        feeds = Counter(target for _, target in joins)
        plain = [t for head, t in joins if feeds[t] == 1 and head == (None,) * len(below)]
        identities[node] = plain[0] if plain else None
        pending = [dict(tail) | ({} if c == identities[node] else {node: c}) for c, tail in going]
        found.channels.append(channels)
        if node < len(shape):
            edges = tuple(Edge(0, target, factors.get(key)) for (key,), target in joins)
            found.leaves.append(Stage(shape[node], 1, channels, edges))
        else:
            inner_links = []
            for head, target in joins:
                pairs = zip(below, head, strict=True)
                sources = [identities[child] if c is None else c for child, c in pairs]
                inner_links.append((*sources, target))
            found.inner.append(inner_links)
    return found


def _share_channels(
    links: Sequence[tuple[Head, Tail]], *, last: bool
) -> tuple[list[tuple[Head, int]], list[tuple[int, Tail]], int]:
    """The channel that each head feeds, the channel that each tail goes on from, and their number.

    A term is a head, what it has passed, joined to a tail. Terms with one head can share a channel,
    and so can terms with one tail. The fewest channels that serve all terms are a minimum vertex
    cover of the graph of heads and tails.
    """
    shared_heads = set() if last else _heads_in_cover(links)
    channels: dict[tuple[str, Hashable], int] = {}
    joins, pending = [], []
    for head, tail in links:
        by_head = head in shared_heads
        name = ("head", head) if by_head else ("tail", tail)
        new = name not in channels
        target = channels.setdefault(name, len(channels))
        if new or not by_head:
            joins.append((head, target))
        if new or by_head:
            pending.append((target, tail))
    return joins, pending, len(channels)


def _heads_in_cover(links: Sequence[tuple[Head, Tail]]) -> set[Hashable]:
    """The heads in a minimum vertex cover, from a maximum matching by König's construction."""
    heads: dict[Hashable, int] = {}
    tails: dict[Tail, int] = {}
    neighbours = defaultdict(set)
    for head, tail in links:
        neighbours[heads.setdefault(head, len(heads))].add(tails.setdefault(tail, len(tails)))
    rows, columns = np.array([(h, t) for h in neighbours for t in neighbours[h]], np.int32).T
    graph = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)))
    partner = maximum_bipartite_matching(graph, perm_type="row").tolist()  # The head of each tail.
    reached = set(neighbours) - set(partner)
    frontier = list(reached)
    while frontier:
        found = {partner[tail] for tail in neighbours[frontier.pop()]} - reached
        reached |= found
        frontier += found
    return {head for head, number in heads.items() if number not in reached}
