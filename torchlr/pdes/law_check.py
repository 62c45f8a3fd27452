"""The error of an interpolated solution under the law, from exact solves."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, abs_square, double
from torchlr.linalg.streams import Stream, choose
from torchlr.linalg.truncation import Truncation
from torchlr.operators.balancing import NEGLIGIBLE
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.residuals import Residuals
from torchlr.sampling.check import Check, sequential_check
from torchlr.sampling.edges import Edges
from torchlr.sampling.samples import Samples
from torchlr.sampling.scores import Focus
from torchlr.tensors.interface import LowRankTensor

_CANDIDATES = 8192
_FIRST_SOLVES, _LEAST_SOLVES, MOST_SOLVES = 16, 32, 256


class LawCheck:
    """The relative root mean square error of `x`, for the worst of the `kinds` of unknowns.

    A rare case may dominate it. So of the points, a quarter each is drawn from the law, where `x`
    is large, where its polynomials of the highest degree are, and towards the edges at which it
    errs. They are chosen among many cheap ones, half of which lie further out than the law's.

    Args:
        at_edges: the exact solutions at the probes of `Edges`.
        floors: the least that the squared norm of each kind counts as. By default it is a
            negligible share of the largest.
    """

    def __init__(
        self,
        grid: ParameterGrid,
        x: LowRankTensor,
        kinds: Indices,
        exact: Callable[[Tensor], Tensor],
        at_edges: Tensor,
        stream: Stream,
        floors: Array | None = None,
    ) -> None:
        size = len(grid.shape)
        wide = Focus(np.zeros(size), (1 + 1.5 / math.sqrt(size)) * np.eye(size))
        self._samples = samples = Samples(
            grid, _CANDIDATES, stream=stream, continuous=True, focus=wide
        )
        first, *cores = x.detach().to("cpu", double(x.dtype))._to_cores(Truncation())
        self._basis, self._coordinates = first[0], samples.coordinates(cores)
        lower = [
            core
            if rule.complete
            else torch.from_numpy(rule.vandermonde[:, :-1] @ rule.projection[:-1]).to(core) @ core
            for rule, core in zip(grid._rules, cores, strict=True)
        ]
        root = torch.linalg.qr(self._basis / (self._basis.abs().max() or 1.0), mode="r").R
        edges = Edges(grid)
        missed = grid._interpolated(cores, edges.uniforms) @ self._basis.T - at_edges
        shares = [samples.weights, edges.shares(samples, missed.abs().amax(1).numpy())]
        for rows in (self._coordinates, self._coordinates - samples.coordinates(lower)):
            if (squares := samples.weights * abs_square(rows @ root.T).sum(1)).any():
                shares.append(squares / squares.sum())
        self._shares = torch.stack(shares).mean(0).nan_to_num(0).numpy()
        self._exact, self._floors = exact, floors
        self._kinds = scipy.sparse.eye_array(kinds.max() + 1, format="csr")[kinds]
        self._random, self._unit = stream.spawn().generator(), 0.0
        self._errors: list[Array] = []
        self._sizes: list[Array] = []
        self._runs: list[tuple[Tensor, Tensor, Tensor]] = []
        self._squares, self._total = np.zeros(len(kinds)), 0.0

    def sequential(self, rtol: float, most: int) -> Check:
        return sequential_check(
            self._sample, rtol, first=_FIRST_SOLVES, least=_LEAST_SOLVES, most=most
        )

    @property
    def errors(self) -> Array:
        """The root mean square error of each unknown."""
        return np.asarray(self._unit * np.sqrt(self._squares / self._total))

    @property
    def residuals(self) -> Residuals:
        """Those of the first solves. All of them would take more memory than the solution."""
        predicted, exact, weights = (
            torch.cat(p)[:_LEAST_SOLVES] for p in zip(*self._runs, strict=True)
        )
        return Residuals(predicted, exact, weights / weights.sum(), 0 * exact[0])

    def _sample(self, count: int) -> Check:
        added = count - sum(map(len, self._sizes))
        rows = choose(self._shares, (np.arange(added) + self._random.random(added)) / added)
        weights = (self._samples.weights.numpy()[rows] / self._shares[rows])[:, None]
        exact = self._exact(self._samples.points[rows]).numpy()
        self._unit = self._unit or float(np.abs(exact).max()) or 1.0
        predicted = self._coordinates[rows] @ self._basis.T
        self._runs.append((predicted, torch.from_numpy(exact), torch.from_numpy(weights[:, 0])))
        errors = np.abs(predicted.numpy() - exact) / self._unit
        squares = weights * np.square(errors.clip(max=1e100))
        self._squares, self._total = self._squares + squares.sum(0), self._total + weights.sum()
        self._errors.append(squares @ self._kinds)
        self._sizes.append(weights * np.square(np.abs(exact) / self._unit) @ self._kinds)
        sizes = np.vstack(self._sizes)
        if self._floors is not None:
            lacking = (self._floors / self._unit**2 - sizes.sum(0) / self._total).clip(0)
            return Check.of(np.vstack(self._errors), sizes + lacking * self._total / len(sizes))
        least = NEGLIGIBLE**2 * sizes.max(1, keepdims=True)
        return Check.of(np.vstack(self._errors), sizes.clip(least if sizes.any() else 1.0))
