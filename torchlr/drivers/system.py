"""A linear system as a solver sees it, and the one measure of an iterate's residual."""

import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from torchlr.drivers.mean_square import MeanSquareError
from torchlr.drivers.residuals import fibre_sampler, sampled_residual
from torchlr.errors import SingularMatrixError
from torchlr.linalg.arrays import Array, Indices, abs_square, to_numpy
from torchlr.linalg.factors import Diagonal, Factor
from torchlr.linalg.inverses import spatial_inverse
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.operators.balancing import constraint_deficit, multipliers, unknowns
from torchlr.operators.blocks import BlockOperator
from torchlr.operators.fibres import FibreSystems, fibre_systems
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import Preconditioner
from torchlr.sampling.check import Check
from torchlr.sampling.grids import GridSampler, ProductMeasure
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand

# A rounding is a projection, so at this tolerance it changes the norm by half a percent at most.
_RESIDUAL_RTOL = 0.1
# The operation count of an exact residual above which fibres are sampled instead.
_EXACT_COST = 1e8

NORMS = ("frobenius", "preconditioned", "energy", "blocks")


@dataclass
class Tally:
    """Where a solver may count its unit of work, which becomes `Solution.evaluations`."""

    count: int = 0


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A x = b, to be solved to the relative residual `truncation.rtol`.

    Attributes:
        A, b: the operator and the right-hand side.
        truncation: the tolerance, the cap on the ranks and the seed.
        preconditioner: a `Preconditioner`. `Preconditioner({}, A.shape)` is none.
        norm: that of the residual, as `solve` explains, or "error" for the mean square error under
            `measure`, against exact solves.
        tally: a solver may add its units of work to `tally.count`, for `Solution.evaluations`.
        measure: the `ProductMeasure` of a parameter grid, or None. With one, `b` and the solution
            are multiplied by the roots of its weights.
        row_scales: a diagonal on mode 0. A residual that meets the tolerance is measured again
            after it, and then that one counts.
    """

    A: Operator
    b: LowRankTensor
    truncation: Truncation
    preconditioner: Preconditioner
    norm: str = "frobenius"
    tally: Tally = field(default_factory=Tally)
    measure: ProductMeasure | None = None
    row_scales: Diagonal | None = None

    @property
    def preconditioned(self) -> bool:
        """Whether residuals are measured after the preconditioner."""
        return self.norm in ("preconditioned", "error")

    @property
    def plain(self) -> bool:
        """Whether the measure is the Frobenius norm of `weight` times the residual."""
        return self.norm in ("frobenius", "preconditioned")

    def residual_sum(self, x: LowRankTensor) -> LazySum[LowRankTensor]:
        """State the residual b − A x, without forming it.

        Args:
            x: a tensor.

        Returns:
            A `LazySum`.
        """
        return LazySum([Summand(1.0, self.b), Summand(-1.0, x, self.A)])

    @cached_property
    def weight(self) -> Preconditioner:
        """What residuals are multiplied by before their norm is taken."""
        return self.preconditioner if self.preconditioned else Preconditioner({}, self.A.shape)

    @cached_property
    def b_norm(self) -> float:
        """What residuals are relative to."""
        norm = self._energy(self.b) if self.norm == "energy" else float(self._weighted_b.norm())
        if norm == 0:
            raise ValueError("the preconditioner maps b to zero, so it is singular")
        return norm

    def residual(self, x: LowRankTensor) -> float:
        """Measure the relative residual.

        Args:
            x: a tensor.

        Returns:
            Its value, to half a percent or, where that is too costly, by fresh samples. If those
            put it within the tolerance but cannot be sure of that, it is their upper bound.
        """
        if x not in self._measured:
            if self.norm == "error":
                self._measured[x] = self._judged(self._error(x))
            elif self._sampling_pays(x):
                self._measured[x] = self._judged(self._sampled(x))
            else:
                self._measured[x] = self.exact_residual(x)
        if self.row_scales is not None and self._measured[x] <= self.truncation.rtol:
            return self._with_scaled_rows.residual(x)
        return self._measured[x]

    def exact_residual(self, x: LowRankTensor) -> float:
        """Measure the relative residual without sampling, whatever that costs.

        Args:
            x: a tensor.

        Returns:
            Its value, to half a percent.
        """
        truncation = Truncation(_RESIDUAL_RTOL, seed=self.truncation.seed)
        residual = self.residual_sum(x)
        if self.norm == "blocks":
            rows = self._blocks(residual.round(truncation))
            pairs = zip(rows, self.row_sizes(x), strict=True)
            return max(float(row.norm()) / size for row, size in pairs)
        if self.norm == "energy":
            # What rounding drops can weigh more in the energy norm than in the Frobenius norm.
            return self._energy(residual.round(truncation.at(_RESIDUAL_RTOL**2))) / self.b_norm
        return float(self.weight.apply_to_sum(residual, truncation).norm()) / self.b_norm

    def row_sizes(self, x: LowRankTensor) -> list[float]:
        """Find what the residual of each block row is relative to.

        Args:
            x: a tensor.

        Returns:
            For each row the norm of its right-hand side. Where that is zero, it is the norm of the
            row's terms at x, under random weights so that they do not cancel.
        """
        sizes = [float(block.norm()) for block in self._blocks(self.b)]
        if not all(sizes):
            rng = np.random.default_rng(0)
            weighted = []
            for block in self._blocks(x):
                weights = x._any_part().real.new_tensor(rng.standard_normal(block.shape[0]))
                weighted.append(block._map({0: Diagonal(weights)}))
            for k, row in enumerate(self.A._block_rows(weighted) or []):
                if not sizes[k]:
                    terms = (A @ y if A else y for y, A in row)
                    sizes[k] = max((float(term.norm()) for term in terms), default=0)
        return [size or max(sizes) for size in sizes]

    def _blocks(self, x: LowRankTensor) -> Sequence[LowRankTensor]:
        assert isinstance(self.A, BlockOperator)
        return self.A.split(x).blocks

    def rounded_residual(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        """Form the residual. One that is accurate enough is remembered as the measure of x.

        Args:
            x: a tensor.
            truncation: the tolerance, the cap on the ranks and the seed.

        Returns:
            The rounded tensor `weight` (b − A x).
        """
        found = self.weight.apply_to_sum(self.residual_sum(x), truncation)
        whole = found._max_rank() < (truncation.max_rank or math.inf)
        if whole and truncation.rtol <= _RESIDUAL_RTOL and self.plain:
            self._measured[x] = math.sqrt(max(float(found._dot(found).real), 0)) / self.b_norm
        return found

    @property
    def fibres(self) -> FibreSystems:
        """The independent system at each point, for an A that is diagonal in the parameters."""
        return fibre_systems(self.A, None if self.measure is None else self.measure.weights)

    @cached_property
    def test_map(self) -> Factor | None:
        """The map from a spatial basis to test functions, or None if the system needs none.

        The Galerkin projection of an indefinite system may be singular, and a saddle point's
        multipliers drop out of it. Testing with the transposed inverse of the mean keeps the
        projected system near the identity. The map is not conjugated: it takes the conjugate of a
        complex basis to the conjugate of its test functions.
        """
        if self.norm == "error":
            suits = multipliers(self.A).any() or (
                self.fibres.symmetric and not self.fibres.definite
            )
        else:  # Multipliers far larger than the other unknowns would swamp them in the projection.
            suits = multipliers(self.A).any() and constraint_deficit(self.A) == 1
        if not suits:
            return None
        if self.A.coupled_mode is None:
            mean = self.fibres.mean_inverse
            return None if mean is None else mean.T
        try:
            return spatial_inverse("the mean", self.A.mean_matrix(), "direct").T
        except SingularMatrixError:
            return None

    @cached_property
    def sampler(self) -> GridSampler:
        """`sampler.stream().draw(count)` gives indices of fibres that matter, and weights."""
        return fibre_sampler(self.A, self._weighted_b, Stream(self.truncation.seed, "fibres"))

    @cached_property
    def _error(self) -> MeanSquareError:
        assert self.measure is not None
        rtol, seed = self.truncation.rtol, self.truncation.seed
        return MeanSquareError(self.fibres, self.b, self.measure, unknowns(self.A), rtol, seed)

    @cached_property
    def _with_scaled_rows(self) -> "LinearSystem":
        assert self.row_scales is not None
        weight = Preconditioner({0: self.row_scales}, self.A.shape)
        return replace(self, preconditioner=weight, norm="preconditioned", row_scales=None)

    @cached_property
    def _weighted_b(self) -> LowRankTensor:
        return self.weight(self.b)

    @cached_property
    def _measured(self) -> "weakref.WeakKeyDictionary[LowRankTensor, float]":
        return weakref.WeakKeyDictionary()

    def _energy(self, residual: LowRankTensor) -> float:
        square = float(residual._dot(self.preconditioner.apply(residual, Truncation(1e-3))).real)
        if square < 0:
            raise ValueError('the preconditioner is not positive definite, as norm="energy" needs')
        return math.sqrt(square)

    def _sampling_pays(self, x: LowRankTensor) -> bool:
        if not self.plain:
            return False
        if self.A.coupled_mode is not None or self.weight.spatial_factors() is None or x.ndim == 1:
            return False
        rank = self.A._channels * x._max_rank() + self.b._max_rank()
        # About the rank of the rounded residual: each term adds directions of its own.
        found = min(rank, 4 * x._max_rank() + len(self.A._terms) + 32)
        rank = max(rank, len(self.A._terms) * x._max_rank())
        return rank * found * (x.shape[0] + found * sum(x.shape[1:])) > _EXACT_COST

    def _judged(self, check: Check) -> float:
        """A figure that meets the tolerance only if the check has passed."""
        return check.bound if check.value <= self.truncation.rtol < check.bound else check.value

    def _sampled(self, x: LowRankTensor) -> Check:
        def squares(indices: Indices) -> Array:
            at = torch.from_numpy(indices).to(x.device)
            images = self.fibres.apply(indices, to_numpy(x._fibres(at)))
            columns = torch.from_numpy(to_numpy(self.b._fibres(at)) - images).T
            for factor in (self.weight.spatial_factors() or {}).values():
                columns = factor @ columns
            return to_numpy(abs_square(columns / unit).sum(0))

        unit = self.b_norm / math.prod(math.sqrt(n) for n in x.shape[1:])
        return sampled_residual(squares, self.sampler.stream(), self.truncation.rtol)
