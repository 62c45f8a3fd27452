"""The spatial core: the leading directions of sparse solves at sampled parameters."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.linear.als_cross.components import (
    GRAM_RTOL,
    Components,
    Spectrum,
    principal_components,
)
from torchlr.solvers.linear.als_cross.samples import RightSamples
from torchlr.solvers.linear.als_cross.sweep import Accuracy
from torchlr.toolkit import LinearSystem, fibres
from torchlr.toolkit.linalg import Indices, as_matrix, to_numpy

# The number of snapshots from which the first tolerance is estimated. They are used again, so more
# cost time only if the rank turns out low.
_FIRST_COUNT = 32
_FIRST_LEVEL = 1e-3  # The accuracy to which those snapshots are solved.
# The factor by which sampling and Galerkin projection exceed the error of the best approximation,
# with a margin that usually saves a second pass.
_LOSS = 2.7
# A further factor for the mean square error, in which Galerkin projection is not optimal.
_LOSS_IN_MEAN_SQUARE = 1.4


class Snapshots:
    """Solutions at the first few samples, kept from pass to pass.

    For a definite operator, a residual's accuracy is measured in the energy of its mean. Galerkin
    projection is nearly optimal in that norm, and the projected systems are then close to the
    identity. A mean square error takes far lower ranks in its own norm.
    """

    def __init__(
        self,
        system: LinearSystem,
        samples: RightSamples,
        x0: LowRankTensor | None,
        executor: Executor | None,
    ) -> None:
        self._executor = executor
        self._system, self._samples = system, samples
        self._x0 = None if x0 is None else samples.plain(x0)
        self._fibres = system.fibres
        in_energy = self._fibres.definite and system.norm != "error"
        self._metric = as_matrix("A", self._fibres.mean) if in_energy else None
        self._columns = torch.zeros(self._fibres.size, 0, dtype=system.b.dtype, device="cpu")
        self._gram = self._columns[:0]  # The Gram matrix of the first few columns.
        self._rtol, self._complete = math.inf, False

    def first_tolerance(self) -> float:
        """The tolerance of each core that should bring the residual to its own tolerance."""
        system = self._system
        share = system.truncation.rtol / math.sqrt(2) / _LOSS
        if system.norm == "error":
            return share / _LOSS_IN_MEAN_SQUARE
        columns = self._solve(_FIRST_COUNT, _FIRST_LEVEL)
        # What a coarse basis leaves out shows how much residual a truncation error makes.
        coarse = principal_components(columns, 1e-2, _FIRST_COUNT // 2, self._metric)
        factors = system.weight.spatial_factors()
        if factors is None or coarse.error < _FIRST_LEVEL:
            return share
        indices, _ = self._samples.indices(0, _FIRST_COUNT)
        sizes = []
        for vectors in (columns - coarse.basis @ coarse.coordinates, columns):
            images = torch.from_numpy(self._fibres.apply(indices, to_numpy(vectors.T))).T
            sizes.append(float((factors[0] @ images if factors else images).norm()))
        return share * coarse.error / (sizes[0] / sizes[1])

    def basis(self, accuracy: Accuracy) -> Components:
        """Add snapshots until they are enough for the rank that they show."""
        count = max(self._columns.shape[1], accuracy.samples(1))
        # Under a rank cap the tolerance may be out of reach, and accurate solves would be wasted.
        level = max(accuracy.rtol, self._rtol) if accuracy.max_rank else accuracy.rtol
        while True:
            columns = self._solve(count, level)
            rank, error, components = self._decomposed(columns, accuracy)
            if not (self._complete or accuracy.suffice(count, rank)):
                count = accuracy.grown(count, rank)
            elif level > 1.5 * max(accuracy.rtol, error):
                level = max(accuracy.rtol, error)
            else:
                return components()

    def _decomposed(
        self, columns: Tensor, accuracy: Accuracy
    ) -> tuple[int, float, Callable[[], Components]]:
        """The rank, its error, and a function that forms the basis, needed only in the end."""
        if accuracy.rtol < GRAM_RTOL or self._complete or not columns.any():
            found = principal_components(columns, accuracy.rtol, accuracy.max_rank, self._metric)
            return found.rank, found.error, lambda: found
        added = columns[:, (known := len(self._gram)) :]
        if added.numel():
            side = columns.mH @ (self._metric @ added if self._metric else added)
            self._gram = torch.cat([torch.cat([self._gram, side[:known].mH]), side], dim=1)
        spectrum = Spectrum.of(self._gram, accuracy.rtol, accuracy.max_rank)
        return len(spectrum.values), spectrum.error, partial(spectrum.components, columns)

    def _solve(self, count: int, rtol: float) -> Tensor:
        """The solutions at `count` samples, as columns."""
        indices, complete = self._samples.indices(0, count)
        if complete and not self._complete:
            self._columns, self._complete = self._columns[:, :0], True
        known = self._columns.shape[1]
        if known and rtol < self._rtol:
            self._columns = self._solve_at(indices[:known], self._columns.T, rtol)
            self._gram = self._gram[:0, :0]
        if known < len(indices):
            guesses = None if self._x0 is None else fibres(self._x0, indices[known:])
            added = self._solve_at(indices[known:], guesses, rtol)
            self._columns = torch.cat([self._columns, added], dim=1)
        self._rtol = rtol
        return self._columns * self._samples.scales(indices, complete=complete)

    def _solve_at(self, indices: Indices, guesses: Tensor | None, rtol: float) -> Tensor:
        loads = to_numpy(fibres(self._samples.b, indices))
        starts = None if guesses is None else to_numpy(guesses)
        solved = self._fibres.solve(indices, loads, starts, rtol / math.sqrt(2), self._executor)
        return torch.from_numpy(solved).T
