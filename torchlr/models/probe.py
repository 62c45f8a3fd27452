"""A few runs that show two faults of a model which would lead to a false optimum."""

import warnings
from concurrent.futures import Executor
from functools import partial

import torch
from torch import Tensor

from torchlr.errors import ConvergenceWarning
from torchlr.models.model import Model
from torchlr.workers import Shared

_NUDGE = 1e-2  # Of the control's size.


def probe(model: Model, executor: Executor | None) -> None:
    ((_, fault),) = Shared(partial(_fault, model)).map(executor, [None])
    if isinstance(fault, ConvergenceWarning):
        warnings.warn(fault, stacklevel=3)
    elif fault is not None:
        raise fault


@torch.no_grad()
def _fault(model: Model, _: None) -> Exception | None:
    """A warning where the user may know better."""
    start, grid = model.start, model.grid
    nudge = _NUDGE * (float(start.abs().max()) or 1.0) * torch.linspace(1, 2, len(start)).to(start)
    inward = torch.where(model.upper - start >= start - model.lower, 1.0, -1.0)
    nudge = inward * torch.minimum(nudge, (model.upper - model.lower) / 8)
    middle = torch.tensor([grid.shape]) // 2
    here, there = grid.points(middle), grid.points((middle - 1).clamp(min=0))

    def results(controls: list[Tensor], points: list[Tensor]) -> Tensor:
        costs, states = model.run_forward(torch.stack(controls), torch.cat(points))
        return torch.cat([costs[:, None], states], dim=1)

    try:
        alone = results([start, start], [here, here])[0]
        beside = results([start, start + nudge], [here, there])[0]
        if (change := (alone - beside).norm() / (alone.norm() + beside.norm())) > 1e-8:
            return ConvergenceWarning(
                f"a result of the model changed with another row of its batch, by a relative "
                f"{change:.0e}: it is noisy, or it mixes the rows, as a sum without a dim does"
            )
        if width := model._width(nudge / _NUDGE):
            step = width * inward * nudge.ne(0)
            line = [model.clamp(start + nudge + k * step) for k in range(4)]
            values = results(line, [here] * 4)
            rise, roughness = (values[3] - values[0]).norm(), values.diff(n=3, dim=0).norm()
            if roughness > rise / 20 or (rise == 0 and (values[0] != alone).any()):
                return (ConvergenceWarning if model._step else ValueError)(
                    "the model's results are too coarse for its finite differences, so the "
                    "gradients are wrong: give Model a larger difference_step"
                )
    except Exception:  # The optimiser's own runs report it, with the point.
        return None
    return None
