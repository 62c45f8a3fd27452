"""The Hessian of the loss, by differences of its gradient at a few anchors."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled_newton.assessment import Gradient
from torchlr.solvers.optimization.sampled_newton.hessians import (
    Dense,
    Hessian,
    LowRank,
    unit_scales,
)
from torchlr.solvers.optimization.sampled_newton.objective import Anchored, NewtonObjective
from torchlr.solvers.optimization.sampled_newton.step import Proposal
from torchlr.toolkit import box_qp

# The tolerance and the most steps of the iterative solve for a Newton step. The anchors' Hessian is
# not exact, so a tighter tolerance would be wasted.
_RTOL, _MOST_STEPS = 3e-2, 300
# The Hessian keeps this many of the solve's first directions, which are the stiffest. More would
# slow every use of it.
_KEPT = 24
# An eigenvalue below minus this is not noise, in a matrix scaled to entries of at most 1.
_NEGATIVE = 1e-3


class Differences(ABC):
    """They leave out the regularization, so that they can be scaled to fit all samples.

    Attributes:
        newton: the step that they were taken for, if `hessian` is too rough to give it again.
    """

    newton: Proposal | None = None

    @abstractmethod
    def along(self, step: Tensor) -> float:
        """The curvature of the loss along the step, stepᵀ H step."""

    @abstractmethod
    def hessian(self, scale: float) -> Hessian:
        """The Hessian of `scale` times the loss, plus the regularization. Negative eigenvalues are
        replaced by their absolute values."""

    def downhill(self, free: Tensor, rows: Tensor) -> Tensor | None:
        """A direction of negative curvature, if one remains once the risk measure's curvature,
        rowsᵀ rows, is added."""
        return None


class Columns(Differences):
    """One difference for each control, of these `widths` or as much as the bounds allow."""

    def __init__(
        self, objective: NewtonObjective, anchored: Anchored, control: Tensor, widths: Tensor
    ) -> None:
        model = objective.model
        up, down = (model.upper - control).minimum(widths), (control - model.lower).minimum(widths)
        moved = control + torch.where(up >= down, up, -down).diag()
        gradients = anchored.gradients(torch.cat([control[None], moved]))
        steps = (moved.diagonal() - control)[:, None]
        matrix = ((gradients[1:] - gradients[0]) / steps).nan_to_num(0, 0, 0)
        self._matrix, self._widths = (matrix + matrix.T) / 2, widths
        self._own = objective.control_gradient(torch.eye(len(control), device="cpu").to(control))

    def along(self, step: Tensor) -> float:
        return float(step @ self._matrix @ step)

    def hessian(self, scale: float) -> Hessian:
        values, vectors, scales = _spectrum(scale * self._matrix + self._own, self._widths)
        vectors = scales[:, None] * vectors
        return Dense(vectors * values.abs() @ vectors.T)

    def downhill(self, free: Tensor, rows: Tensor) -> Tensor | None:
        matrix = (self._matrix + self._own + rows.T @ rows)[free][:, free]
        values, vectors, scales = _spectrum(matrix, self._widths[free])
        if values[0] > -_NEGATIVE:
            return None
        return torch.zeros_like(self._widths).masked_scatter(free, vectors[:, 0] / scales)


class Products(Differences):
    """Newton's step within the bounds comes from an iteration, with one difference for each
    product. The Hessian is exact on that step and on the first directions. Elsewhere it has the
    step's curvature.

    Args:
        width: of a difference, in its largest entry.
        scale: of the loss, as far as it is known.
    """

    def __init__(
        self,
        objective: NewtonObjective,
        anchored: Anchored,
        gradient: Gradient,
        width: float,
        scale: float,
    ) -> None:
        self._roots, self._own = objective.model.lumped_mass.sqrt(), objective.regularization
        roots, control = self._roots, gradient.at.control
        base = anchored.gradients(control[None])[0]
        directions: list[Tensor] = []
        images: list[Tensor] = []

        def product(direction: Tensor) -> Tensor:
            if not direction.any():
                return direction
            length = width / float((direction / roots).abs().max())
            moved = anchored.gradients((control + length * direction / roots)[None])[0]
            image = (moved - base) / length / roots
            directions[_KEPT:] = [direction / direction.norm()]
            images[_KEPT:] = [image / direction.norm()]
            return scale * image + self._own * direction

        # In these units the mass inner product is Euclidean. The problem is then scaled to have a
        # curvature of 1 along the gradient.
        steepest = gradient.total * gradient.free / roots
        steepest = steepest if steepest.any() else roots
        curvature = abs(float(steepest @ product(steepest) / (steepest @ steepest)))
        if curvature:
            slopes, tol = gradient.total / roots, _RTOL * float(steepest.norm()) / curvature
            room = (end * roots for end in gradient.room)
            step = box_qp(
                lambda v: product(v) / curvature,
                slopes / curvature,
                *room,
                tol=tol,
                max_steps=_MOST_STEPS,
            )
            if (gain := -float(step @ (slopes + product(step) / 2))) > 0:
                self.newton = Proposal(step / roots, gain)
        self._least = abs(float(directions[-1] @ images[-1])) or 1e-300
        left, sizes, right = torch.linalg.svd(torch.stack(directions), full_matrices=False)
        independent = sizes > _RTOL * sizes[0]
        self._basis = right[independent]
        mapped = (left / sizes).T[independent] @ torch.stack(images)
        values, vectors = torch.linalg.eigh((self._basis @ mapped.T + mapped @ self._basis.T) / 2)
        values = values.abs().clamp(min=1e-8 * float(values.abs().max()) + 1e-300)
        self._rows = (vectors / values.sqrt()).T @ mapped

    def along(self, step: Tensor) -> float:
        scaled = step * self._roots
        outside = scaled @ scaled - (self._basis @ scaled).square().sum()
        return float(self._least * outside + (self._rows @ scaled).square().sum())

    def hessian(self, scale: float) -> Hessian:
        masses, ones = self._roots**2, self._rows.new_ones(len(self._rows))
        base = LowRank((scale * self._least + self._own) * masses, None, self._own * masses)
        rows = torch.cat([self._least**0.5 * self._basis, self._rows]) * self._roots
        return base.plus(scale**0.5 * rows, torch.cat([-ones, ones]))


def _spectrum(matrix: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the matrix scaled to entries of at most 1, and the
    scales. The scaling works even if the diagonal is zero."""
    scales = unit_scales((matrix.abs() * sizes).amax(1) / sizes)
    values, vectors = torch.linalg.eigh(matrix / scales / scales[:, None])
    return values, vectors, scales
