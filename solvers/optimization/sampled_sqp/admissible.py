"""The bounds and the constraints on the control, which take no runs of the model."""

import torch
from torch import Tensor

from torchlr import RiskControl
from torchlr.solvers.optimization.controls import moved
from torchlr.solvers.optimization.sampled_sqp.subproblem import Rows, minimizer
from torchlr.toolkit import ControlConstraint

# A violation counts as rounding error below this fraction of the change that a step of the
# controls' sizes would cause.
_ROUNDING = 1e-12
_HALVINGS = 12


class Admissible:
    """The bounds and constraints on the control. Steps are in units of the controls' `sizes`."""

    def __init__(self, problem: RiskControl) -> None:
        self._model = problem.model
        self._constraints = [c for c in problem.constraints if isinstance(c, ControlConstraint)]
        none = [torch.zeros(0, dtype=torch.float64, device="cpu")]
        self._lower = torch.cat(none + [c.lower for c in self._constraints])
        self._upper = torch.cat(none + [c.upper for c in self._constraints])
        kinds = [c.matrix is not None for c in self._constraints for _ in c.lower]
        self.linear = torch.tensor(kinds, dtype=torch.bool, device="cpu")

    def violations(self, control: Tensor) -> Tensor:
        values = self._values(control)
        found = torch.maximum(self._lower - values, values - self._upper).clamp(min=0)
        return found.where(values.isfinite(), torch.inf)

    def rows(self, control: Tensor, sizes: Tensor) -> Rows:
        """The linearised constraints, as rows for the step."""
        jacobians = [c.jacobian(control, sizes).nan_to_num(0, 0, 0) for c in self._constraints]
        matrix, values = torch.cat([sizes[None][:0], *jacobians]) * sizes, self._values(control)
        return Rows(matrix, self._lower - values, self._upper - values)

    def box(self, control: Tensor, sizes: Tensor, reach: float = torch.inf) -> Rows:
        """The rows that keep a step within the control's bounds, and its entries within `reach`."""
        lower, upper = ((end - control) / sizes for end in (self._model.lower, self._model.upper))
        return Rows(
            torch.eye(len(sizes), device="cpu").to(sizes),
            lower.clamp(min=-reach),
            upper.clamp(max=reach),
        )

    def nearest(self, control: Tensor, sizes: Tensor, steps: int = 6) -> Tensor | None:
        """A control that meets all constraints, by Newton's method, or None if that finds none."""
        for _ in range(steps + 1):
            rows = self.rows(control, sizes)
            scales, before = rows.matrix.abs().sum(1).clamp(min=1e-300), self.violations(control)
            if (before <= _ROUNDING * scales * (control / sizes).abs().max().clamp(min=1)).all():
                return control
            step = self._projection(control, sizes, rows) if before.isfinite().all() else None
            if step is None:
                return None
            for length in (0.5**k for k in range(_HALVINGS)):
                trial = moved(self._model, control, length * sizes * step)
                if (self.violations(trial) / scales).norm() < (before / scales).norm():
                    break
            else:
                return None
            control = trial
        return None

    def on_linear(self, control: Tensor, sizes: Tensor) -> Tensor:
        """The nearest control that meets the linear constraints."""
        rows = Rows(*(part[self.linear] for part in self.rows(control, sizes)))
        step = self._projection(control, sizes, rows)
        return control if step is None else moved(self._model, control, sizes * step)

    def _projection(self, control: Tensor, sizes: Tensor, rows: Rows) -> Tensor | None:
        box = self.box(control, sizes)
        found = minimizer(box.matrix, 0 * sizes, Rows.joined(rows, box))
        return None if found is None else found.step

    def _values(self, control: Tensor) -> Tensor:
        return torch.cat([control[:0], *(c.values(control) for c in self._constraints)])
