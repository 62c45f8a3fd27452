"""The optimality: absolute for a `tol` that is given, and else relative."""

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.toolkit import Estimate, Samples, corrected_mean, fibres

# In a direction of curvature λ, the residual is λ times the control's error. The measure caps λ at
# this value, which is the margin for a nominal Hessian that differs from the true one.
_MARGIN = 30.0
# The stiffest directions that are capped. Each takes four solves. The others count in full, which
# errs on the safe side.
_STIFF_DIRECTIONS = 48
# An optimum at zero has no size of its own. So the unit is at least _FLOOR times the longest
# steepest descent step for any one of _FLOOR_SAMPLES samples.
_FLOOR, _FLOOR_SAMPLES = 1e-3, 8


class AbsoluteMeasure:
    """‖u − clamp(u − gradient)‖.

    Attributes:
        unit: the size of a control that counts as 1.
    """

    unit = 1.0

    def __init__(self, model: NominalModel) -> None:
        self._model = model

    def prepare(self, control: Tensor, adjoint: LowRankTensor) -> None:
        """Set `unit` for the gradients at this control. The absolute measure keeps it at 1."""

    def __call__(self, control: Tensor, gradient: Tensor, blocks: Tensor) -> Estimate:
        """The optimality and its standard error. The rows of `blocks` are samples whose mean has
        the same error as the gradient."""
        errors = corrected_mean(0.0, blocks).error
        model = self._model
        return Estimate(
            model.optimality(control, gradient), model.uncertainty(control, gradient, errors)
        )


class RelativeMeasure(AbsoluteMeasure):
    """A bound on the control's error, relative to its norm. The absolute measure is such a bound,
    but too large by the Hessian, which a small regularization makes huge in a few directions."""

    def __init__(self, model: NominalModel, seed: int) -> None:
        super().__init__(model)
        self._roots = roots = model.lumped.sqrt()

        def products(columns: Tensor) -> Tensor:
            steps = (columns / roots[:, None]).T
            adjoints = torch.stack([model.response(step)[1] for step in steps], dim=1)
            return roots[:, None] * model.gradient_terms(adjoints)

        # Nyström's approximation, which never exceeds the Hessian.
        shape = (len(roots), min(len(roots), _STIFF_DIRECTIONS))
        generator = torch.Generator().manual_seed(seed)
        basis = torch.linalg.qr(
            products(torch.randn(shape, generator=generator, dtype=roots.dtype, device="cpu"))
        ).Q
        images = products(basis)
        values, vectors = torch.linalg.eigh(basis.T @ images)
        kept = values > max(1.0, 1e-12 * float(values[-1]))
        self._stiff, sizes, _ = torch.linalg.svd(
            images @ (vectors / values.abs().sqrt())[:, kept], full_matrices=False
        )
        self._excess = (1 - _MARGIN / sizes**2).clamp(min=0)
        self._samples = Samples(model.problem.grid, _FLOOR_SAMPLES, seed, "floor")
        self._floor = 0.0

    def prepare(self, control: Tensor, adjoint: LowRankTensor) -> None:
        model = self._model
        if not self._floor:
            for terms in model.gradient_terms(fibres(adjoint, self._samples.indices).T).T:
                length = model.norm(terms) ** 2 / (model.inner(terms, model.hessian(terms)) or 1.0)
                self._floor = max(self._floor, _FLOOR * model.optimality(control, length * terms))
        self.unit = max(model.norm(control), self._floor) or 1.0

    def __call__(self, control: Tensor, gradient: Tensor, blocks: Tensor) -> Estimate:
        problem, plain = self._model.problem, super().__call__(control, gradient, blocks)
        margins = 2 * corrected_mean(0.0, blocks).error
        below, above = control <= problem.lower, control >= problem.upper
        free = ~((below & (gradient > margins)) | (above & (gradient < -margins)) | (below & above))
        pushing = ~((below & (gradient > 0)) | (above & (gradient < 0)))
        damped = Estimate(
            float(self._damped(gradient * pushing).norm()),
            float(corrected_mean(0.0, self._damped(blocks * free)).error.norm()),
        )
        value, error = min(plain, damped, key=lambda estimate: estimate.bound)
        return Estimate(value / self.unit, error / self.unit)

    def _damped(self, rows: Tensor) -> Tensor:
        """The rows with their stiff components scaled down, in coordinates whose norm is
        Euclidean."""
        rows = rows * self._roots
        return rows.sub(rows @ self._stiff * self._excess @ self._stiff.T)
