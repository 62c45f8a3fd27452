"""The Galerkin system of one site."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchlr.solvers.linear.amen.sites import Interface, Site
from torchlr.solvers.linear.dense import solve_dense
from torchlr.toolkit import LinearSystem
from torchlr.toolkit.linalg import gmres

# The most GMRES steps of a local solve, each of which keeps a copy of the core. The next sweep
# continues from the result.
_STEPS = 40
# The other cores are about to change, so a local solve stops once its residual has fallen by this
# factor.
_GAIN = 1e-2
# If GMRES fails on a core of up to this many unknowns, a dense solve of cubic cost takes over.
_LARGEST_DIRECT = 1500


class LocalSystem:
    """The Galerkin system of a site that faces `bond`, given the interface at each bond.

    Residuals are relative. They are measured after the local preconditioner if the global ones are
    preconditioned, which the test functions of a saddle point also amount to.
    """

    def __init__(
        self, system: LinearSystem, site: Site, bond: int, interfaces: Mapping[int, Interface]
    ) -> None:
        self._site, self._bond, self._ahead = site, bond, interfaces[bond]
        self._behind = [interfaces[other] for other in site.behind(bond)]
        self._rhs = rhs = site.load(bond, self._behind) @ self._ahead.load.T
        self._precondition = site.inverse(bond, self._behind, self._ahead)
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
        if after > error and guess.numel() <= _LARGEST_DIRECT:
            matrix = self._site.matrix(self._bond, self._behind, self._ahead)
            if matrix is not None:
                core = solve_dense(matrix, self._rhs.flatten()).reshape(self._rhs.shape)
                return core, before / self._scale, self.residual(core)
        return guess + step, before / self._scale, after / self._scale

    def smooth(self, directions: Tensor) -> Tensor:
        """Turn directions of the residual into directions of the error, which enrich better."""
        return self._precondition.of_mode(directions)

    def _apply(self, core: Tensor) -> Tensor:
        return self._site.apply(self._bond, self._behind, self._ahead, core)

    def _weigh(self, residual: Tensor) -> Tensor:
        return self._precondition(residual) if self._preconditioned else residual
