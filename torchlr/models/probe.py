"""A few runs that show faults of a model which would lead to a false optimum."""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.errors import ConvergenceWarning, ServerError, warn
from torchlr.models.calls import is_failed_run
from torchlr.models.differences import roomier_side
from torchlr.models.model import Model
from torchlr.models.noise import Noise, measured
from torchlr.workers import Shared

_NUDGE = 1e-2  # The probe moves the control by about this share of its size.
# A gradient may have this relative error without a warning, since an adjoint of the continuous
# equation is not exact for the discrete one.
_GRADIENT_SLACK = 0.05
_SINGLE_PRECISION = 1e-6  # A model may compute in float32, whose noise is no fault of its gradient.


class Findings(NamedTuple):
    """The size of the model's state, or 0 if it fails; any noise that spoils its finite
    differences; and any fault, which is only a warning where the user may know better."""

    states: int = 0
    noise: Noise | None = None
    fault: Exception | None = None


def probe(model: Model, executor: Executor | None) -> Findings:
    """Warn of or raise a model's fault, and return what else was found."""
    ((_, found),) = Shared(partial(_examined, model)).map(executor, [None])
    if isinstance(found.fault, ConvergenceWarning):
        warn(str(found.fault))
    elif found.fault is not None:
        raise found.fault
    return Findings(*found)


@torch.no_grad()
def _examined(model: Model, _: None) -> Findings:
    start, grid = model.start, model.grid
    inward = roomier_side(start, model.lower, model.upper)[1]
    shares = torch.linspace(1, 2, len(start), device="cpu").to(start)
    sizes = start.abs().where(start != 0, 1.0) * shares
    nudge = inward * torch.minimum(_NUDGE * sizes, (model.upper - model.lower) / 8)
    middle = torch.tensor([grid.shape], device="cpu") // 2
    here, there = grid.points(middle), grid.points((middle - 1).clamp(min=0))
    states = 0
    try:
        alone = _results(model, [start, start], torch.cat([here, here]))[0]
        if not alone.isfinite().all():
            return Findings()
        again = model._runs.again if model._runs else model.run_forward
        pair = torch.stack([start, start + nudge]), torch.cat([here, there])
        beside = torch.column_stack(again(*pair))[0]
        states = len(alone) - 1
        if model.by_differences and model.difference_step is None:
            steps = model._steps(start)
            if found := measured(model._tolerant, start, model.lower, model.upper, here, steps):
                return Findings(states, found)
        fault: Exception | None
        if (change := (alone - beside).norm() / (alone.norm() + beside.norm())) > 1e-8:
            fault = ConvergenceWarning(
                f"a result of the model changed with another row of its batch, by a relative "
                f"{change:.0e}: it is noisy, or it mixes the rows, as a sum without a dim does"
            )
        elif model.by_differences:
            fault = _too_coarse(model, start + nudge, inward * nudge.ne(0), here, alone)
        else:
            fault = _wrong_gradient(model, start + nudge, nudge / 10, there)
        return Findings(states, fault=fault)
    except ServerError as error:
        return Findings(states, fault=error)
    except Exception as error:
        if not is_failed_run(error):
            raise
        return Findings(states)  # The optimiser's own runs will report it, with its point.


def _too_coarse(
    model: Model, control: Tensor, signs: Tensor, point: Tensor, elsewhere: Tensor
) -> Exception | None:
    given, step = model.difference_step, signs * model._steps(control)
    line = [model.clamp(control + k * step) for k in range(4)]
    values = _results(model, line, point.repeat(4, 1))
    rise, roughness = (values[3] - values[0]).norm(), values.diff(n=3, dim=0).norm()
    if roughness > rise / 20 or (rise == 0 and (values[0] != elsewhere).any()):
        return (ValueError if given is None else ConvergenceWarning)(
            "the model's results are too coarse for its finite differences, so the "
            "gradients are wrong: give Model a larger difference_step"
        )
    return None


def _wrong_gradient(model: Model, control: Tensor, step: Tensor, point: Tensor) -> Exception | None:
    """The slope of the cost along a step has to lie between the differences on its two sides."""
    found = model.with_gradients(control, point)[0]
    ends = _results(model, [control - step, control + step], point.repeat(2, 1))[:, 0]
    behind, ahead = float(found[0] - ends[0]), float(ends[1] - found[0])
    slope, size = float(found[1:] @ step), float(found[1:].abs() @ step.abs())
    slack = abs(ahead - behind) + _GRADIENT_SLACK * size + _SINGLE_PRECISION * abs(float(found[0]))
    if abs(slope - (behind + ahead) / 2) > slack:
        return ConvergenceWarning(
            f"the model's gradient does not fit its cost: along a short step it predicts a change "
            f"of {slope:.3g}, and the cost changes by {(behind + ahead) / 2:.3g}. Check the adjoint"
        )
    return None


def _results(model: Model, controls: list[Tensor], points: Tensor) -> Tensor:
    return torch.column_stack(model._tolerant(torch.stack(controls), points))
