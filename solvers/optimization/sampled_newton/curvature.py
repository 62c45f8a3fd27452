"""The Hessian of the loss: when to take differences, and BFGS updates in between."""

from torch import Tensor

from torchlr import Expectation, ModelError
from torchlr.solvers.optimization.sampled_newton.assessment import Gradient
from torchlr.solvers.optimization.sampled_newton.differences import (
    Columns,
    Differences,
    Products,
)
from torchlr.solvers.optimization.sampled_newton.hessians import (
    Dense,
    Hessian,
    LowRank,
    unit_scales,
)
from torchlr.solvers.optimization.sampled_newton.objective import NewtonObjective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.step import Proposal

# Up to this many controls the Hessian is dense: one run for each costs less than an iterative solve
# would.
_DENSE = 256
# The limit if no mass matrix tells how the controls' units compare, or if the step for a risk
# measure takes many Hessian products.
_DENSE_IF_NEEDED = 1024
# The most points that the differences average over. More would make the Hessian more exact than
# Newton's method needs.
_MOST_ANCHORS = 64
# The relative width of a finite difference. A narrower one would drown in the noise of float32.
_WIDTH = 1e-4
# The Hessian is out of date once a control or the curvature has changed by this fraction.
_NEAR = 0.1
# Differences that show less than this fraction of the curvature along a step have missed kinks.
_MISSED = 0.1


def is_dense(objective: NewtonObjective) -> bool:
    masses = objective.model.lumped_mass
    needed = (masses == 1).all() or not isinstance(objective.risk, Expectation)
    return len(masses) <= (_DENSE_IF_NEEDED if needed else _DENSE)


class Curvature:
    """`hessian` includes the regularization, and leaves out the curvature of the risk measure.

    Attributes:
        sizes: of the controls, which only grow.
        kinked: whether the optimum seems to lie on a kink, where the gradient need not vanish.
        fits: whether it foresaw the change of the gradient in the last step.
    """

    def __init__(self, objective: NewtonObjective, sizes: Tensor, anchors: int = 1) -> None:
        self._objective, self._model, self._anchors = objective, objective.model, anchors
        self.sizes, self._dense, self.kinked = sizes, is_dense(objective), False
        self.hessian: Hessian | None = None
        self._differences: Differences | None = None
        self._at: Outcomes | None = None
        self._secant = 0 * sizes, 0 * sizes
        self._misses = self._price = self._runs = 0
        self.fits, self._outdated, self._unscaled, self._scale = False, True, False, 1.0

    @property
    def smooth(self) -> bool:
        """False once finite differences have twice failed or missed the curvature, as at kinks."""
        return self._misses < 2

    def reset_to_bfgs(self, gradient: Gradient) -> None:
        """Restart from a small diagonal Hessian, and rely on BFGS alone. BFGS soon raises a
        curvature that is too low, and seldom lowers one."""
        self._misses, self._outdated, self.kinked = 2, False, True
        self.hessian = self._diagonal(_NEAR * gradient.terms / self.sizes)

    def forget(self) -> None:
        """Mark the Hessian as out of date and drop the last step, as the loss has changed."""
        self._misses, self._outdated, self.kinked = 0, True, False
        self._secant = 0 * self.sizes, 0 * self.sizes

    def is_due(self, at: Outcomes) -> bool:
        """Whether new differences would help, and cost little beside the runs since the last."""
        affordable = self._price <= max(len(at.rows), (self._objective.runs - self._runs) / 2)
        return self._outdated or (self.smooth and self._dense and affordable and not self.fits)

    def is_needed(self, at: Outcomes) -> bool:
        """Whether a step needs new differences. Matrix-free ones serve only the gradient that they
        were taken for."""
        return self.hessian is None or (self.smooth and not self._dense and at is not self._at)

    def newton(self, at: Outcomes) -> Proposal | None:
        """See `Differences.newton`."""
        return (
            self._differences.newton
            if self._differences and at is self._at and self.smooth
            else None
        )

    def is_stale(self, at: Outcomes) -> bool:
        """Whether the last differences were taken too far away to support a test of convergence."""
        assert self._at is not None
        far = ((at.control - self._at.control).abs() > _NEAR * self._recent_sizes(at)).any()
        return self.smooth and bool(far)

    def update(self, step: Tensor, change: Tensor) -> None:
        """Apply the BFGS update for a step and the change of the gradient along it."""
        assert self.hessian is not None
        error = change - self.hessian.times(step)
        scales = unit_scales(self.hessian.diagonal)
        self.fits = bool((error / scales).norm() <= _NEAR * (change / scales).norm())
        self._secant = step, change
        if self._unscaled and self._differences is not None and self.smooth:
            self.hessian = self._scaled(self._differences)
        self.hessian, self._unscaled = self.hessian.updated(step, change), False

    def refresh(self, gradient: Gradient) -> None:
        """Recompute the Hessian by finite differences."""
        at, before = gradient.at, self._objective.runs
        products = len(self.sizes) if self._dense else _DENSE
        count = max(self._anchors, min(len(at.rows) // (products + 1), _MOST_ANCHORS))
        few = count < len(at.rows)
        try:
            self._differences = differences = self._taken(gradient, count)
            found = self._scaled(differences) if few else differences.hessian(1.0)
        except ModelError:  # The anchors need not lie in the model's domain.
            found, few = self.hessian or self._diagonal(gradient.terms / self.sizes), False
            self._misses += 1
        step, change = self._secant
        if self._dense and float(step @ found.times(step)) < _MISSED * float(step @ change):
            self._misses += 1
        else:
            self.hessian, self._unscaled = found, few and not step.any()
        self._at, self._runs = at, self._objective.runs
        self._price, self._outdated = self._runs - before, False
        self.fits = self.fits or count >= len(at.rows)

    def downhill(self, free: Tensor, rows: Tensor) -> Tensor | None:
        """See `Differences.downhill`."""
        if self._differences is None or not (self.smooth and free.any()):
            return None
        return self._differences.downhill(free, rows)

    def _taken(self, gradient: Gradient, count: int) -> Differences:
        objective, control = self._objective, gradient.at.control
        widths = self._widths(gradient)
        probe = (
            self._secant[0]
            if self._secant[0].any()
            else -(gradient.total * self.sizes / gradient.terms).nan_to_num(0)
        )
        probe = probe * (widths / probe.abs()).min().nan_to_num(posinf=0)
        probe = self._model.clamp(control + probe) - control
        anchored = objective.anchored(gradient.at, gradient.risk.shares.abs(), count, probe)
        if self._dense:
            return Columns(objective, anchored, control, widths)
        return Products(objective, anchored, gradient, float(widths.max()), self._scale)

    def _scaled(self, differences: Differences) -> Hessian:
        """The Hessian of the differences, scaled to the curvature that all samples showed along the
        last step. Anchors that miss a rare case may show only the square of `_MISSED` of it."""
        step, change = self._secant
        wanted = float(step @ (change - self._objective.control_gradient(step)))
        if wanted > 0 and (found := differences.along(step)) > 0:
            self._scale = min(max(wanted / found, _MISSED), _MISSED**-2)
        return differences.hessian(self._scale)

    def _recent_sizes(self, at: Outcomes) -> Tensor:
        """The controls' present sizes, but at least a hundredth of their largest. A distant start
        says little of the size of a control near its optimum."""
        return at.control.abs().maximum(self.sizes / 100)

    def _widths(self, gradient: Gradient) -> Tensor:
        """The widths of the finite differences. They are larger if the gradients are differences
        themselves, and so have fewer digits."""
        sizes = (
            self._recent_sizes(gradient.at)
            if self._dense
            else self.sizes.max().expand_as(self.sizes)
        )
        widths, given = _WIDTH * sizes, self._model.difference_step
        if not self._model.by_differences:
            return widths
        return 10 * widths if given is None else given.maximum(10 * widths)

    def _diagonal(self, diagonal: Tensor) -> Hessian:
        return Dense(diagonal.diag()) if self._dense else LowRank(diagonal.clamp(min=1e-300))
