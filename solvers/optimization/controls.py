"""What the optimisers of a `Model` do with its control."""

import torch
from torch import Tensor

from torchlr import Model, Status
from torchlr.toolkit import Stop


def moved(model: Model, control: Tensor, step: Tensor) -> Tensor:
    """Return control + step, with entries within rounding error of a bound set to that bound."""
    found, slack = control + step, 1e-12 * (control.abs() + step.abs())
    capped = torch.where(found >= model.upper - slack, model.upper, found)
    return torch.where(found <= model.lower + slack, model.lower, capped)


def costs_and_states(model: Model, control: Tensor, points: Tensor) -> Tensor:
    """A row for each point: the cost, and then the state."""
    return torch.column_stack(model.run_forward(control, points))


def costs_and_gradients(model: Model, rows: Tensor) -> Tensor:
    """For each row of a control and a point: the cost, and then its gradient."""
    controls, points = rows.tensor_split([len(model.start)], 1)
    return model.with_gradients(controls, points.contiguous())


def unbounded() -> Stop:
    return Stop(
        "as the objective keeps falling while the control runs away, so the problem seems to be "
        "unbounded",
        "give the model bounds, or the problem a regularization",
        Status.UNBOUNDED,
    )


def infeasible(constraint: int) -> Stop:
    return Stop(
        f"as no control nearby meets constraints[{constraint}] with the others, so the problem "
        "seems to be infeasible",
        "loosen the constraints or the bounds, or try another start",
        Status.INFEASIBLE,
    )
