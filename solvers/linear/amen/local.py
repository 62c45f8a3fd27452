"""The Galerkin system of one core."""

import torch
from torch import Tensor

from torchlr.solvers.linear.amen.preconditioner import BlockJacobi
from torchlr.solvers.linear.dense import solve_dense
from torchlr.toolkit import LinearSystem
from torchlr.toolkit.linalg import Stage, gmres, unfold_operator

_STEPS = 40  # Of GMRES, each of which keeps a copy of the core. The next sweep goes on from there.
# The other cores are about to change, so a local solve stops once it has gained this factor.
_GAIN = 1e-2
_LARGEST_DIRECT = 1500  # Unknowns of a core that GMRES failed on. A dense solve costs their cube.


class LocalSystem:
    """Σ_edges left[source] ⊗ factor ⊗ right[target], applied to an r × n × r' core, equals `rhs`.

    Residuals are relative, and go through the local preconditioner if the global ones go through
    a global one, as a saddle point's test functions make them.
    """

    def __init__(
        self, system: LinearSystem, stage: Stage, left: Tensor, right: Tensor, rhs: Tensor
    ) -> None:
        self._stage, self._left, self._right, self._rhs = stage, left, right, rhs
        self._precondition = BlockJacobi(stage, _by_channel(left), _by_channel(right))
        self._preconditioned = system.preconditioned or system.test_map is not None
        self._rhs_norm = float(self._weigh(rhs).norm())
        self._scale = (self._rhs_norm or 1.0) if self._preconditioned else system.b_norm

    def residual(self, core: Tensor) -> float:
        return float(self._weigh(self._rhs - self._apply(core)).norm()) / self._scale

    def solve(self, guess: Tensor, rtol: float) -> tuple[Tensor, float, float]:
        """The solution, and the residuals of the guess and of the solution."""
        residual = self._weigh(self._rhs - self._apply(guess))
        before = float(residual.norm())
        if before > self._rhs_norm:
            guess, residual = torch.zeros_like(guess), self._weigh(self._rhs)
        error = max(rtol * self._scale, _GAIN * min(before, self._rhs_norm))
        if self._preconditioned:
            step, after = gmres(
                lambda v: self._weigh(self._apply(v)), residual, error=error, steps=_STEPS
            )
        else:
            step, after = gmres(
                self._apply, residual, error=error, steps=_STEPS, precondition=self._precondition
            )
        if after > error and guess.numel() <= _LARGEST_DIRECT and not self._stage.large_and_sparse:
            core = self._solve_directly()
            return core, before / self._scale, self.residual(core)
        return guess + step, before / self._scale, after / self._scale

    def smooth(self, directions: Tensor) -> Tensor:
        """Turn directions of the residual into directions of the error, which enrich better."""
        return self._precondition.of_mode(directions)

    def _apply(self, core: Tensor) -> Tensor:
        return unfold_operator(self._stage, self._left, core).times(self._right)

    def _weigh(self, residual: Tensor) -> Tensor:
        return self._precondition(residual) if self._preconditioned else residual

    def _solve_directly(self) -> Tensor:
        left, right = _by_channel(self._left), _by_channel(self._right)
        identity = torch.eye(self._stage.size, dtype=left.dtype, device=left.device)
        # For each source, the sum of factor ⊗ right over its edges.
        joined = left.new_zeros(len(left), *identity.shape, *right.shape[1:])
        for source, target, factor in self._stage.edges:
            dense = factor @ identity if factor else identity
            joined[source] += dense[:, :, None, None] * right[target]
        for block in self._stage.blocks:
            matrices = block.matrices().to(left)
            joined[block.sources] += torch.tensordot(matrices, right[block.targets], 1)
        matrix = torch.einsum("sab,sijcd->aicbjd", left, joined)
        size = self._rhs.numel()
        return solve_dense(matrix.reshape(size, size), self._rhs.flatten()).reshape(self._rhs.shape)


def _by_channel(interface: Tensor) -> Tensor:
    return interface.reshape(len(interface), -1, len(interface)).transpose(0, 1)
