"""A `Surrogate` on the caller's grid, and what that grid cannot show."""

import math
from dataclasses import fields, replace

import numpy as np
import torch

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

_COARSE = 4.0  # Times `rtol`. The estimate of the error between the nodes is no surer than that.
_HIDDEN = 0.1  # An error of this share of the deviation hides the variation, if `rtol` is far less.


def on_grid(found: Solution, grid: ParameterGrid, values: Array, rtol: float) -> Surrogate:
    """From a cross that has seen these N × q values."""
    vector, error = found.x.ndim > len(grid.shape), found.error or 0.0
    scales = Scales.of(Runs(values[:, :0], values, np.ones(len(values))))
    x = _with_exact_constants(found.x, scales) if vector else found.x
    _, train, order = grid._in_leaf_order(found.x.to(torch.float64))
    train = train._train()
    train = _with_exact_constants(train, scales) if vector else train
    train = restored(
        train if vector else as_tensor(torch.ones(1, device="cpu"), (1,))._outer(train), order
    )
    between, size = grid._between_nodes(train)
    variances = grid.variance(train / (size or 1.0))
    notes, total = [], math.hypot(*between)
    if total > _COARSE * max(rtol, error):
        coarse = resolution.too_coarse(between, grid.shape, grid.distributions)
        notes.append(f"{coarse}, or give the distributions in the place of the grid")
    deviation = math.sqrt(float(variances.sum()))
    if scales.deviations.any() and error > max(_HIDDEN, 10 * rtol) * deviation:
        notes.append(
            "the mean hides the variation: on a grid, rtol is relative to the root mean square, "
            "and the error is large beside the standard deviation. Subtract the mean, or give the "
            "distributions in the place of the grid"
        )
    # How the error is shared among the outputs is not known. Each gets that of its variance.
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
    """Truncation makes an output vary that never did, and it would then have Sobol indices."""
    varying = torch.from_numpy(scales.deviations > 0)
    if varying.all() or not varying.any():
        return x
    kept = x._scale_rows(varying.to(x.dtype))
    constants = torch.from_numpy(scales.means) * ~varying
    return kept + x._adopt(as_tensor(constants, x.shape).to(x.dtype)) if constants.any() else kept
