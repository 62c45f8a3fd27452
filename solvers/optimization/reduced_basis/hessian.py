"""The Hessian of a misfit of low rank, plus the control's own cost."""

import torch
from torch import Tensor

from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.solvers.optimization.sampled_newton.hessians import Dense, Hessian, LowRank
from torchlr.toolkit import box_qp
from torchlr.toolkit.linalg import Diagonal, Matrix

_DENSE = 200  # Up to this many controls, a dense matrix is faster.
_RIDGE = 1e-11  # The least curvature, beside the largest. It keeps a step finite.
_NEGLIGIBLE = 1e-3  # Rows are dropped that add less than this share to the diagonal part.
_RTOL = 0.03  # The share of what a step with the lumped mass leaves, that is left in the end.


def regularized(objective: Objective, rows: Tensor, beyond: float) -> Hessian:
    """rowsᵀ rows + `beyond` times the lumped control mass + the Hessian of the control's cost."""
    model, weight = objective.model, objective.regularization
    masses = model.lumped_mass
    if len(masses) <= _DENSE:
        own = objective.control_gradient(torch.eye(len(masses), device="cpu").to(masses))
        return Dense(rows.T @ rows + own + beyond * masses.diag())
    values, vectors = torch.linalg.eigh(rows / masses @ rows.T)
    level = max(weight + beyond, _RIDGE * float(values[-1:].sum())) or 1.0
    rows = vectors[:, values > _NEGLIGIBLE * level].T @ rows
    if isinstance(model.control_mass, Diagonal) or weight < level / 2:
        return LowRank(level * masses, rows)
    return _Consistent(level * masses, rows, model.control_mass, weight * masses, weight)


class _Consistent(LowRank):
    """The part `lumped` of the diagonal stands for `weight` times a sparse `mass`. It does so in
    norms, and in a first step that an iteration then corrects."""

    def __init__(
        self, base: Tensor, rows: Tensor, mass: Matrix, lumped: Tensor, weight: float
    ) -> None:
        super().__init__(base, rows)
        self._mass = mass, lumped, weight

    def times(self, vector: Tensor) -> Tensor:
        mass, lumped, weight = self._mass
        return super().times(vector) + weight * mass.times(vector) - lumped * vector

    def plus(self, rows: Tensor, signs: Tensor | None = None) -> Hessian:
        assert signs is None
        return _Consistent(self._base, torch.cat([self._rows, rows]), *self._mass)

    def minimizer(self, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        step, roots = super().minimizer(gradient, lower, upper), self._base.sqrt()
        slopes = (gradient + self.times(step)) / roots
        below, above = (lower - step) * roots, (upper - step) * roots
        tol = _RTOL * float((-slopes).clamp(below, above).norm())
        rest = box_qp(lambda v: self.times(v / roots) / roots, slopes, below, above, tol=tol)
        return torch.where(rest <= below, lower, upper.where(rest >= above, step + rest / roots))
