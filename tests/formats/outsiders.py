"""Formats as outsiders would write them from the guide: a ring, CP, and a tree of its own."""

import functools
import math

import torch

import torchlr as lr
from torchlr.toolkit import from_cores, rounded, to_cores
from torchlr.toolkit.trees import from_nodes, to_nodes


class _Listed(lr.LowRankTensor):
    """A list of arrays, with the inner product and the rounding of its train."""

    def __init__(self, arrays):
        self.arrays = list(arrays)

    def _parts(self):
        return {str(k): array for k, array in enumerate(self.arrays)}, None

    @classmethod
    def _from_parts(cls, parts, structure):
        return cls(parts[str(k)] for k in range(len(parts)))

    def _dot(self, other):
        return from_cores(to_cores(self)).dot(other)

    def _round(self, truncation):
        return self._from_cores(rounded(from_cores(to_cores(self)), truncation).cores, truncation)


class Ring(_Listed):
    """x[i] is the trace of a product of matrices. A train is a ring whose closing rank is 1."""

    _takes_complex = True

    @property
    def shape(self):
        return tuple(core.shape[1] for core in self.arrays)

    @property
    def ranks(self):
        return tuple(len(core) for core in self.arrays)

    def _to_cores(self, truncation):
        identity = torch.eye(self.ranks[0], dtype=self.dtype, device=self.device)
        cores = [torch.einsum("ab,rns->arnbs", identity, core) for core in self.arrays]
        cores = [core.flatten(3).flatten(0, 1) for core in cores]
        cores[0] = torch.tensordot(identity.reshape(1, -1), cores[0], 1)
        cores[-1] = cores[-1] @ identity.reshape(-1, 1)
        return cores

    @classmethod
    def _from_cores(cls, cores, truncation):
        return cls(cores)

    def _add(self, other):
        def joined(a, b):
            pad = torch.nn.functional.pad
            return torch.cat([pad(a, (0, b.shape[2])), pad(b, (a.shape[2], 0))])

        return Ring(map(joined, self.arrays, other.arrays))

    def _map_mode(self, mode, function):
        fibres, cores = self.arrays[mode].transpose(0, 1), list(self.arrays)
        cores[mode] = function(fibres.flatten(1)).reshape(-1, *fibres.shape[1:]).transpose(0, 1)
        return Ring(cores)


class CP(_Listed):
    """A sum of rank-one terms, with the overrides that the guide asks of such a format."""

    @property
    def shape(self):
        return tuple(map(len, self.arrays))

    @property
    def ranks(self):
        return (self.arrays[0].shape[1],)

    def _to_cores(self, truncation):
        first, *others = self.arrays
        if not others:
            return [first.sum(1)[None, :, None]]
        diagonals = [torch.diag_embed(factor).transpose(0, 1) for factor in others[:-1]]
        return [first[None], *diagonals, others[-1].T[:, :, None]]

    @classmethod
    def _from_cores(cls, cores, truncation):
        paths = torch.cartesian_prod(*(torch.arange(len(core)) for core in cores))
        paths = torch.nn.functional.pad(paths.reshape(-1, len(cores)), (0, 1))
        return cls(core[paths[:, k], :, paths[:, k + 1]].T for k, core in enumerate(cores))

    def _add(self, other):
        return CP(torch.cat(pair, 1) for pair in zip(self.arrays, other.arrays, strict=True))

    def _map_mode(self, mode, function):
        return CP(function(f) if k == mode else f for k, f in enumerate(self.arrays))

    def _dot(self, other):
        pairs = zip(self.arrays, other.arrays, strict=True)
        return math.prod(a.T @ b for a, b in pairs).sum()

    def _norm(self):
        return self._train_of_few_terms().norm()

    def _round(self, truncation):
        train = self._train_of_few_terms().round(rtol=truncation.rtol)
        found = min(self._from_cores(train.cores, truncation), self, key=lambda x: x.ranks)
        sizes = math.prod(factor.detach().norm(dim=0) for factor in found.arrays)
        kept = sizes.argsort(descending=True, stable=True)[: truncation.max_rank]
        return CP(factor[:, kept] for factor in found.arrays)

    def _train_of_few_terms(self):
        """The diagonal cores of all terms at once would take n R² entries each."""
        chunks = zip(*(factor.split(64, dim=1) for factor in self.arrays), strict=True)
        trains = [lr.from_factors(chunk) for chunk in chunks]
        return trains[0] if len(trains) == 1 else lr.combine([1] * len(trains), trains, rtol=0)

    @classmethod
    def _from_factors(cls, factors):
        return cls(factors)

    @classmethod
    def _random(cls, shape, rank, generator, like):
        scale = rank ** (-0.5 / len(shape))
        draw = functools.partial(torch.randn, generator=generator, dtype=torch.float64)
        return cls((scale * draw(size, rank)).to(like) for size in shape)

    def _hadamard(self, other):
        pairs = zip(self.arrays, other.arrays, strict=True)
        return CP((a[:, :, None] * b[:, None]).flatten(1) for a, b in pairs)

    def _outer(self, other):
        own = [factor.repeat_interleave(other.ranks[0], 1) for factor in self.arrays]
        return CP([*own, *(factor.repeat(1, self.ranks[0]) for factor in other.arrays)])

    def _squeeze(self, modes):
        first, *others = (f for k, f in enumerate(self.arrays) if k not in modes)
        return CP([first * math.prod(self.arrays[k] for k in modes), *others])

    def _entries(self, indices):
        return math.prod(f[index] for f, index in zip(self.arrays, indices.T, strict=True)).sum(1)


class Interleaved(lr.LowRankTensor):
    """The even and the odd modes and the last one under a root. It keeps its own arrays, declares
    its tree by the hooks, and leaves its arithmetic to the tensors of the toolkit."""

    def __init__(self, order, nodes):
        self.order, self.nodes = order, list(nodes)

    @classmethod
    def _dimension_tree(cls, order):
        groups = range(0, order - 1, 2), range(1, order - 1, 2), [order - 1]
        return tuple(tuple(group) for group in groups if group)

    def _to_nodes(self):
        return self.nodes

    @classmethod
    def _from_nodes(cls, order, nodes):
        return cls(order, nodes)

    @property
    def shape(self):
        return tuple(map(len, self.nodes[: self.order]))

    @property
    def ranks(self):
        return tuple(node.shape[1] for node in self.nodes[:-1])

    def _parts(self):
        return {str(k): node for k, node in enumerate(self.nodes)}, self.order

    @classmethod
    def _from_parts(cls, parts, structure):
        return cls(structure, [parts[str(k)] for k in range(len(parts))])

    def _engine(self):
        return _Engine._from_nodes(self.order, self.nodes)

    @classmethod
    def _taken(cls, x):
        return cls(x.ndim, to_nodes(x))

    def _to_cores(self, truncation):
        return to_cores(from_nodes(lr.toolkit.trees.tree_of(self), self.nodes))

    @classmethod
    def _from_cores(cls, cores, truncation):
        return cls._taken(_Engine._from_cores(cores, truncation))

    def _add(self, other):
        return self._taken(self._engine() + other._engine())

    def _map_mode(self, mode, function):
        return self._taken(self._engine()._map_mode(mode, function))

    def _dot(self, other):
        return self._engine().dot(other._engine())

    def _round(self, truncation):
        return self._taken(rounded(self._engine(), truncation))


class _Engine(lr.TreeTensor):
    _dimension_tree = Interleaved._dimension_tree
