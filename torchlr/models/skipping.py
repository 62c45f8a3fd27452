"""What takes the place of a failed run, for an optimiser that needs a value at every point."""

from collections.abc import Callable

import scipy.spatial
import torch
from torch import Tensor

_TRIES = 3  # The neighbours that are tried for each failed run.
_TELLING = 16  # If most runs of so many fail, the fault is their control's.
_KEPT = 256  # The points of earlier runs, for a batch in which too few succeed.


class Substitutes:
    """Moves the point of a failed run to the nearest one at which a run has succeeded.

    So it keeps its weight in the sample, and a tail in which some runs fail keeps its probability.
    """

    def __init__(self) -> None:
        self._good: Tensor | None = None

    def of(self, points: Tensor, fails: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """`fails` maps the numbers of some rows, and points for them, to whether each run fails.
        The result may still have such points."""
        rows = torch.arange(len(points), device="cpu")
        failed = fails(rows, points)
        good = points[~failed]
        if len(good) < _TELLING and self._good is not None:
            good = torch.cat([good, self._good])
        self._good, rows = good[:_KEPT], rows[failed]
        if not (len(rows) and len(good)) or 2 * len(rows) > len(points) >= _TELLING:
            return points
        good, found = good.unique(dim=0), points.clone()
        scales = torch.cat([good, points]).std(0).clamp(min=1e-300)
        tree = scipy.spatial.KDTree((good / scales).numpy())
        for k in range(min(_TRIES, len(good))):
            found[rows] = good[tree.query((points[rows] / scales).numpy(), [k + 1])[1][:, 0]]
            if not len(rows := rows[fails(rows, found[rows])]):
                break
        return found


def filled(gradients: Tensor) -> Tensor:
    """Replace the entries that failed runs have left undefined by the mean of the others."""
    known = gradients.isfinite()
    return gradients.where(known, gradients.where(known, 0.0).sum(0) / known.sum(0))
