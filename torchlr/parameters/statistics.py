"""Statistics of a train whose first core holds the physical entries, as 1 × P × r."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import Array, abs_square, check_allocation
from torchlr.linalg.truncation import Truncation, compress_rows
from torchlr.summaries import Summarized, Summary
from torchlr.tensors.interface import LowRankTensor

CHUNK_ENTRIES = 2**22
_SHOWN_PARAMETERS = 12
_SHOWN_OUTPUTS = 6


class Shares(NamedTuple):
    first: Tensor
    total: Tensor


class SobolIndices(Summarized, Shares):
    """The shares of the variance that each parameter causes alone, `first`, and with all its
    interactions, `total`.

    Both have the physical shape, and then one entry for each parameter or group. Where the variance
    is zero, so are they. If the parameters have `names`, `indices["load"]` is the pair of that one.
    Those of a `Surrogate` have the standard errors `first_error` and `total_error`.
    """

    names: tuple[str, ...] | None = None
    first_error: Tensor | None = None
    total_error: Tensor | None = None
    _of_one_parameter = False

    def _named(
        self, names: Sequence[str] | None, errors: Sequence[Any] = (None, None)
    ) -> "SobolIndices":
        found = SobolIndices(*self)
        found.first_error, found.total_error = errors
        found.names = None if names is None else tuple(names)
        return found

    def _summary(self) -> Summary:
        """The most important parameters first. Of many outputs, the range of each index."""
        first, total = (torch.atleast_1d(shares.detach()) for shares in self)
        if self._of_one_parameter:
            first, total = first[..., None], total[..., None]
        first, total = (shares.reshape(-1, shares.shape[-1]) for shares in (first, total))
        order = total.amax(0).argsort(descending=True, stable=True).tolist()

        def span(values: Tensor) -> str:
            if len(values) <= _SHOWN_OUTPUTS:
                return ", ".join(f"{value:.3f}" for value in values.abs())
            return " to ".join(dict.fromkeys(f"{end:.3f}" for end in values.abs().aminmax()))

        rows = [
            (self.names[k] if self.names else str(k), span(first[:, k]), span(total[:, k]))
            for k in order[:_SHOWN_PARAMETERS]
        ]
        rest = len(order) - len(rows)
        title = "Sobol indices" + (f" of {len(total):,} outputs" if len(total) > 1 else "")
        remarks = [f"The other {rest} have smaller total indices."] if rest else []
        return Summary(title, [("parameter", "first", "total"), *rows], remarks)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        checks.choice("parameter", key, self.names or ())
        k, errors = (self.names or ()).index(key), (self.first_error, self.total_error)
        found = SobolIndices(*(shares[..., k] for shares in self))
        found = found._named((key,), [None if part is None else part[..., k] for part in errors])
        found._of_one_parameter = True
        return found


class Moments(NamedTuple):
    """A random vector's mean, and a matrix R such that Rᵀ conj(R) is its covariance."""

    mean: Tensor
    root: Tensor


def as_cores(y: LowRankTensor, physical: int) -> list[Tensor]:
    cores = y._to_cores(Truncation())
    sizes = [*y.shape[:physical], len(cores[physical])]
    check_allocation("the physical part of y", sizes, y.dtype, "slice the physical modes first")
    basis = cores[0].new_ones(1, 1)
    for core in cores[:physical]:
        basis = (basis @ core.flatten(1)).reshape(-1, core.shape[2])
    return [basis[None], *cores[physical:]]


def moments(cores: Sequence[Tensor], weights: Sequence[Tensor]) -> list[Moments]:
    """For each bond, the moments of the product of the cores to its right.

    They are carried leftwards by the law of total variance. Unlike E[y²] − E[y]², this subtracts
    no large squares.
    """
    found = [Moments(cores[0].new_ones(1), cores[0].new_zeros(0, 1))]
    for core, weight in zip(reversed(cores), reversed(weights), strict=False):
        after = found[-1]
        values = core @ after.mean  # r × n
        mean = values @ weight.to(values)
        deviations = torch.cat([(values - mean[:, None])[:, :, None], core @ after.root.T], dim=2)
        root = compress_rows((deviations * weight.sqrt()[:, None]).flatten(1).T)
        found.append(Moments(mean, root))
    return found[::-1]


def covariance(a: Sequence[Tensor], b: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    """Return the covariance between all physical entries of one train and all of another."""
    joined = []
    for p, q in zip(a[1:], b[1:], strict=True):
        upper = torch.nn.functional.pad(p, (0, q.shape[2]))
        joined.append(torch.cat([upper, torch.nn.functional.pad(q, (p.shape[2], 0))]))
    joined[-1] = joined[-1].sum(2, keepdim=True)
    root = moments(joined, weights)[0].root
    rank = a[0].shape[2]
    return (a[0][0] @ root[:, :rank].T) @ (b[0][0] @ root[:, rank:].T).mH


class Anova:
    """The shares of a train's variance. `noise` is the size of its rounding errors, if they may
    come from other physical entries."""

    def __init__(
        self, cores: Sequence[Tensor], weights: Sequence[Tensor], noise: Tensor | float = 0.0
    ) -> None:
        self._basis, self._cores, self._weights = cores[0][0], cores[1:], weights
        self._rights = moments(cores, weights)
        self._means = [w @ core for core, w in zip(self._cores, weights, strict=True)]
        mean, root = self._rights[0]
        variance = self._squares(root)
        sizes = self._basis.abs() @ (abs_square(mean) + abs_square(root).sum(0)).sqrt()
        rounding = 100 * torch.finfo(sizes.dtype).eps * (sizes + noise)
        self._variance = variance.where(variance > rounding**2, torch.inf)

    def of_parameters(self) -> SobolIndices:
        first, total = [], []
        for k, left in enumerate(self._lefts()):
            centred, (after, root) = self._centred(k), self._rights[k + 1]
            first.append(self._squares((left @ (centred @ after)).T))
            # The total effect is the mean square of y minus its mean over this parameter.
            rows = (centred @ torch.cat([after[None], root]).T).flatten(1).T
            for j in reversed(range(k)):
                scaled = self._cores[j] * self._weights[j].sqrt()[:, None]
                rows = (scaled @ compress_rows(rows).T).flatten(1).T
            total.append(self._squares(rows))
        return SobolIndices(self._shares(first), self._shares(total))

    def of_groups(self, groups: Sequence[Sequence[int]]) -> SobolIndices:
        everything = set(range(len(self._cores)))
        first = self._shares([self._explained(set(group)) for group in groups])
        others = self._shares([self._explained(everything - set(group)) for group in groups])
        return SobolIndices(first, (self._variance.isfinite()[:, None].to(others) - others).relu())

    def of_pairs(self) -> Tensor:
        """P × d × d: what each two parameters cause together, beyond their effects alone."""
        order, lefts = len(self._cores), list(self._lefts())
        found = self._variance.new_zeros(len(self._basis), order, order)
        for j in range(order):
            rows = (self._centred(j) @ self._rights[j + 1].mean).T
            for i in reversed(range(j)):
                both = (self._centred(i) @ compress_rows(rows).T).flatten(1)
                found[:, i, j] = self._squares((lefts[i] @ both).T) / self._variance
                rows = rows @ self._means[i].T
        return found + found.mT

    def _explained(self, group: set[int]) -> Tensor:
        """Return Var E[y | the parameters in `group`]."""
        kept = [
            (core, weight) if k in group else (self._means[k][:, None], weight.new_ones(1))
            for k, (core, weight) in enumerate(zip(self._cores, self._weights, strict=True))
        ]
        cores, weights = zip(*kept, strict=True)
        return self._squares(moments([self._basis[None], *cores], weights)[0].root)

    def _lefts(self) -> Iterator[Tensor]:
        """For each parameter, the product of the means of the cores before it."""
        identity = torch.eye(self._basis.shape[1], device="cpu").to(self._basis)
        return itertools.accumulate(self._means[:-1], torch.matmul, initial=identity)

    def _centred(self, k: int) -> Tensor:
        return (self._cores[k] - self._means[k][:, None]) * self._weights[k].sqrt()[:, None]

    def _squares(self, rows: Tensor) -> Tensor:
        return abs_square(self._basis @ compress_rows(rows).T).sum(1)

    def _shares(self, variances: Sequence[Tensor]) -> Tensor:
        return torch.stack(list(variances), dim=1) / self._variance[:, None]


def interpolate(
    cores: Sequence[Tensor], lagrange: Callable[[int, slice], Array | Tensor], count: int
) -> Tensor:
    """Return the N × r values, at `count` points, of all cores but the physical one."""
    size = max(1, CHUNK_ENTRIES // 8 // max(core[:, :, 0].numel() for core in cores[1:]))
    chunks = []
    for start in range(0, max(count, 1), size):
        vectors = cores[0].new_ones(min(size, count - start), 1)
        for k in reversed(range(len(cores) - 1)):
            values = torch.as_tensor(lagrange(k, slice(start, start + size)), device="cpu").to(
                vectors
            )
            options = torch.tensordot(vectors, cores[k + 1].permute(2, 1, 0), dims=1)
            vectors = torch.bmm(values[:, None], options)[:, 0]
        chunks.append(vectors)
    return torch.cat(chunks)
