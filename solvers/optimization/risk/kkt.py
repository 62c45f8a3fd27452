"""The Gauss–Newton system for state and adjoint, and its preconditioner.

The paper's adjoint is φ′(cost) q, where q is the adjoint of the cost alone. q is smooth whatever
the smoothing, so it is the unknown here. With the Jacobian J, and the threshold and the control
eliminated, (38) becomes

    ⎡ −M   Jᵀ            ⎤ ⎡y⎤   ⎡ −M target                        ⎤
    ⎣  J   B R⁻¹ Bᵀ ⊗ W ⎦ ⎣q⎦ = ⎣ load + B offset + f′(ŷ) ŷ − f(ŷ)  ⎦

for the next iterate after the state ŷ. Its control is offset − R⁻¹ Bᵀ W q. R is the Hessian of the
control's cost plus the curvature of the risk, f the nonlinearity, and W takes a mean over the
parameters. The tensors are scaled by the roots of the grid's weights, so that their norm is the
root mean square.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from torchlr import BlockOperator, EquationModel, KroneckerOperator, LowRankTensor, Operator
from torchlr.solvers.linear.block_amen.frames import coordinates
from torchlr.toolkit import LinearSystem, Preconditioner, checks
from torchlr.toolkit.linalg import spatial_inverse, to_numpy


class Coupling(NamedTuple):
    """R on the `free` controls, and W as the product of `roots` with the transpose of `means`."""

    free: Tensor
    hessian: Tensor
    roots: Sequence[Tensor]
    means: Sequence[Tensor]

    def projected(self, frames: Sequence[Tensor]) -> list[Tensor]:
        """The vectors a and b for which W, projected onto the frames, is a bᵀ."""
        one, sides = self.hessian.new_ones(1, 1, 1), (self.roots, self.means)
        trains = ([one, *(v[None, :, None] for v in side)] for side in sides)
        return [coordinates(train, frames)[0] for train in trains]


class MeanSystem:
    """The problem with the Jacobian's mean K: its `responses` K⁻¹ B, and its reduced `hessian`."""

    def __init__(self, model: EquationModel, jacobian: Operator) -> None:
        checks.allocation(
            "the responses to all controls",
            model.control_matrix.shape,
            torch.float64,
            'use solver="reduced-newton"',
        )
        self.matrix = jacobian.mean_matrix(model.grid.weights)
        self.inverse = spatial_inverse("the mean Jacobian", self.matrix, "direct")
        self.actuators = model.control_matrix @ torch.eye(
            len(model.start), dtype=torch.float64, device="cpu"
        )
        self.responses = self.inverse @ self.actuators
        self.hessian = self.responses.T @ (model.mass @ self.responses)


def kkt_operator(model: EquationModel, jacobian: Operator, coupling: Coupling) -> BlockOperator:
    shape, corner = jacobian.shape, None
    if coupling.free.any():
        B = scipy.sparse.csc_array(model.control_matrix.to_scipy())[:, coupling.free.numpy()]
        spatial = B @ scipy.sparse.csr_array(to_numpy(torch.linalg.inv(coupling.hessian))) @ B.T
        means = map(torch.outer, coupling.roots, coupling.means)
        corner = KroneckerOperator([{0: spatial, **dict(enumerate(means, start=1))}], shape)
    mass = KroneckerOperator([{0: -model.mass.to_scipy()}], shape)
    return BlockOperator([[mass, jacobian.T], [jacobian, corner]])


class SchurPreconditioner(Preconditioner):
    """Block-triangular solves with the mean Jacobian, and the Schur complement in the control.

    W has rank one, so that complement is one small matrix, and is taken exactly.
    """

    def __init__(self, model: EquationModel, mean: MeanSystem, coupling: Coupling) -> None:
        super().__init__({}, (2 * model.operator.shape[0], *model.grid.shape))
        self._mass, self._mean, self._coupling = model.mass, mean, coupling

    def projected(self, frames: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        free, hessian, *_ = self._coupling
        mean, M = self._mean, self._mass
        responses, (a, b) = mean.responses[:, free], self._coupling.projected(frames)
        schur = torch.linalg.inv(hessian + (a @ b) * mean.hessian[free][:, free])

        def apply(core: Tensor) -> Tensor:
            upper, lower = core.chunk(2)
            y = mean.inverse @ lower
            y = y - torch.outer(responses @ (schur @ (responses.T @ ((upper + M @ y) @ b))), a)
            return torch.cat([y, mean.inverse.T @ (upper + M @ y)])

        return apply


class MatchingPreconditioner(Preconditioner):
    """Block-triangular solves with the mean Jacobian K, and the paper's approximation (39) of the
    Schur complement in the adjoint.

    With C = B R⁻¹ Bᵀ ⊗ W, that complement is Kᵀ + M K⁻¹ C. It is replaced by the product
    (Kᵀ + η M) K⁻¹ (K + C / η), where η² = ‖C‖ / ‖M‖, whose last factor is inverted by the
    Sherman–Morrison–Woodbury formula.
    """

    def __init__(self, model: EquationModel, mean: MeanSystem, coupling: Coupling) -> None:
        super().__init__({}, (2 * model.operator.shape[0], *model.grid.shape))
        self._mass, self._mean, self._coupling = model.mass, mean, coupling
        B, mass = mean.actuators[:, coupling.free], model.mass.to_scipy()
        spatial = torch.linalg.eigvals(torch.linalg.solve(coupling.hessian, B.T @ B)).abs()
        size = math.prod(float(v.norm()) for v in (*coupling.roots, *coupling.means))
        self._eta = math.sqrt(size * max(spatial.tolist(), default=0) / abs(mass).sum(1).max())
        shifted = mean.matrix.T + self._eta * mass
        self._shifted = spatial_inverse("the shifted mean Jacobian", shifted, "direct")

    def projected(self, frames: Sequence[Tensor]) -> Callable[[Tensor], Tensor]:
        free, hessian, *_ = self._coupling
        mean, (a, b) = self._mean, self._coupling.projected(frames)
        B, responses = mean.actuators[:, free], mean.responses[:, free]
        capacitance = torch.linalg.inv(self._eta * hessian + (a @ b) * B.T @ responses)

        def apply(core: Tensor) -> Tensor:
            upper, lower = core.chunk(2)
            y = mean.inverse @ lower
            q = self._shifted @ (upper + self._mass @ y)
            q = q - torch.outer(responses @ (capacitance @ (B.T @ (q @ b))), a)
            control = torch.linalg.solve(hessian, B.T @ (q @ b))
            return torch.cat([y - torch.outer(responses @ control, a), q])

        return apply


PRECONDITIONERS: dict[str, Callable[[EquationModel, MeanSystem, Coupling], Preconditioner]] = {
    "control": SchurPreconditioner,
    "matching": MatchingPreconditioner,
}


@dataclass(frozen=True, eq=False)
class KKTSystem(LinearSystem):
    """A system that measures each block row's residual against a given size, since the terms of a
    right-hand side can cancel. `sizes` are in units of the norm of b."""

    sizes: Sequence[float] = field(default=())

    def row_sizes(self, x: LowRankTensor) -> list[float]:
        return [size * float(self.b.norm()) for size in self.sizes]
