"""A `Surrogate` on the caller's grid, and what that grid cannot show."""

import math
from dataclasses import fields, replace

import numpy as np
import torch

from torchlr.drivers.decay import between_nodes
from torchlr.drivers.solution import Solution
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.arrays import Array
from torchlr.models.fields import as_tensor
from torchlr.parameters import resolution
from torchlr.parameters.grid import ParameterGrid
from torchlr.surrogates.failures import Failures
from torchlr.surrogates.runs import Runs, Scales
from torchlr.surrogates.surrogate import Form, Surrogate
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.ordering import restored


def on_grid(found: Solution, grid: ParameterGrid, values: Array, rtol: float) -> Surrogate:
    """Make a `Surrogate` from the result of a cross, which has seen these N × q values."""
    vector, error = found.x.ndim > len(grid.shape), found.error or 0.0
    scales = Scales.of(Runs(values[:, :0], values, np.ones(len(values))))
    x = _with_exact_constants(found.x, scales) if vector else found.x
    _, train, order = grid._in_leaf_order(found.x.to(torch.float64))
    train = train._train()
    train = _with_exact_constants(train, scales) if vector else train
    train = restored(
        train if vector else as_tensor(torch.ones(1, device="cpu"), (1,))._outer(train), order
    )
    total, size, notes = between_nodes(grid, [train], max(rtol, error))
    notes = [f"{note}, or give the distributions in the place of the grid" for note in notes]
    variances = grid.variance(train / (size or 1.0))
    deviation = math.sqrt(float(variances.sum()))
    if scales.deviations.any() and resolution.hides_variation(error, deviation, rtol):
        notes.append(
            "the mean hides the variation: on a grid, rtol is relative to the root mean square, "
            "and the error is large beside the standard deviation. Subtract the mean, or give the "
            "distributions in the place of the grid"
        )
    # The error of each output is unknown, so the squared error is split in proportion to their
    # variances.
    shares = (variances / variances.sum()).nan_to_num(1.0).sqrt()
    errors = math.hypot(error, total) * size * shares
    extremes = torch.from_numpy(np.stack([values.min(0), values.max(0)]))
    given = {field.name: getattr(found, field.name) for field in fields(Solution)}
    form = Form(train, torch.zeros_like(errors), torch.ones_like(errors), errors, extremes)
    surrogate = replace(
        Surrogate(**given, grid=grid, failures=Failures.none(len(grid.shape)), _form=form), x=x
    )
    return with_caveats(surrogate, notes, interpolation_error=total)


def _with_exact_constants(x: LowRankTensor, scales: Scales) -> LowRankTensor:
    """Make constant outputs exactly constant again.

    Truncation makes them vary slightly, which would give them spurious Sobol indices.
    """
    varying = torch.from_numpy(scales.deviations > 0)
    if varying.all() or not varying.any():
        return x
    kept = x._scale_rows(varying.to(x.dtype))
    constants = torch.from_numpy(scales.means) * ~varying
    return kept + x._adopt(as_tensor(constants, x.shape).to(x.dtype)) if constants.any() else kept
