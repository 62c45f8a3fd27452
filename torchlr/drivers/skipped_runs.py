"""What a solution says of the runs that on_failure="skip" has left out."""

from typing import Any

import numpy as np
import scipy.spatial
import torch
from torch import Tensor

from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.verdict import amended, with_caveats
from torchlr.linalg.arrays import Array, to_numpy
from torchlr.models.calls import counted
from torchlr.models.model import Model
from torchlr.models.run_record import RunRecord
from torchlr.sampling.samples import Samples
from torchlr.statements.constraints import ChanceConstraint

MOST_FAILING = 0.1
"""No result has converged if the model fails with a higher probability."""

_POINTS = 1024  # Those of the law, each of which is taken to fail if the nearest run did.
_TELLING = 16  # With so many runs at the control itself, those at other controls are left out.


def reported(found: Solution, record: RunRecord, problem: Any) -> Solution:
    """Add the failures to `stats` and to the warnings, and withhold a verdict if they are many,
    or likelier than a violation may be."""
    model, constraints = problem.model, getattr(problem, "constraints", ())
    targets = [c.probability for c in constraints if isinstance(c, ChanceConstraint)]
    count, rows, reasons = record._values.failures()
    if not count:
        return found
    controls, points = torch.from_numpy(rows).tensor_split([len(model.start)], 1)
    probability = _probability(record, model, found.x)
    failures = {
        "count": count,
        "probability": probability,
        "controls": controls,
        "points": points,
        "reasons": reasons,
    }
    if probability > min([MOST_FAILING, *targets]) and found.converged:
        message = found.message.replace(" converged: ", " stopped: ", 1) + (
            ". But that is no verdict, as too much of the law is left unchecked: mend the model, "
            "or narrow the parameters"
        )
        found = amended(found, status=Status.STAGNATED, message=message)
    caveat = (
        f"{count} runs failed and were left out. At this control the model fails with a "
        f"probability of about {probability:.1e}, and nothing has checked the risk or a constraint "
        f'there. See stats["failures"]; the model {counted(reasons)}'
    )
    return with_caveats(found, [caveat], failures=failures)


def _probability(record: RunRecord, model: Model, x: object) -> float:
    """That of a failure at the control x, under the law, without any further run."""
    rows, values = record._values.data()
    failed = np.isnan(values[:, 0])
    if not (isinstance(x, Tensor) and x.shape == model.start.shape and failed.any()):
        return float(failed.mean()) if len(failed) else 0.0
    control, size = to_numpy(x), len(x)
    law = Samples(model.grid, _POINTS, 0, "failures", continuous=model.continuous)
    wanted: Array = law.points.numpy()
    if (own := (rows[:, :size].astype(control.dtype) == control).all(1)).sum() >= _TELLING:
        rows, failed = rows[own, size:], failed[own]
    else:
        wanted = np.column_stack([np.tile(control, (len(wanted), 1)), wanted])
    scales = np.where(np.ptp(rows, axis=0) > 0, rows.std(0), np.inf)
    nearest = scipy.spatial.KDTree(rows / scales).query(wanted / scales)[1]
    return float(law.weights.numpy() @ failed[nearest])
