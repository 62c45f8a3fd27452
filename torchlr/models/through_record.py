"""Runs of a `Model` that its own methods ask for, on their way through its record."""

import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.models.model import Run
from torchlr.models.model_runs import Gradients, Repeats
from torchlr.models.run_record import RunRecord
from torchlr.models.skipping import Substitutes
from torchlr.workers import in_process

# A model that has run so often is cheap. Its finite differences are then only counted, unless a
# cache or workers need them, since keeping them would take longer than the runs.
_CHEAP = 2**16


class ThroughRecord:
    """Runs a `Model` through its record, which is in the calling process and has the executor."""

    def __init__(self, record: RunRecord) -> None:
        self.record, self.skips = record, record._skip
        self.parallel, self._substitutes = record._executor is not None, Substitutes()

    def forward(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._at(controls, self.usable(controls, points), skip=False)

    def tolerant(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The results of a run that fails are NaN."""
        return self._at(controls, points, skip=True)

    def beside(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The runs of finite differences, which are seldom asked for twice."""
        record = self.record
        if self.skips or record._cache or record._executor or record._total.spent < _CHEAP:
            return self._at(controls, points, skip=self.skips)
        with record._asking():
            record._total.pay(len(points))
            record._total.calls += len(points)
        return record._model._called(controls, points)

    def again(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Run one batch as it is, though some of its rows are known."""
        record = self.record
        with record._asking():
            repeats = Repeats(record._model, batch_size=len(points), **record._shared)
            return _split(repeats.at(record._rows(controls, points)))

    def usable(self, controls: Tensor, points: Tensor) -> Tensor:
        """The points. If failures are skipped, others nearby take the places of those that fail."""
        if not self.skips:
            return points
        controls = controls.expand(len(points), -1)
        return self._substitutes.of(
            points, lambda rows, at: self.tolerant(controls[rows], at)[0].isnan()
        )

    def differentiated(self, controls: Tensor, points: Tensor) -> Run:
        def vjp(of_costs: Tensor, of_states: Tensor) -> Tensor:
            return self._gradients(controls, points, of_costs, of_states)[:, 1:]

        return Run(*self._at(controls, points, skip=False), vjp)

    def with_gradients(self, controls: Tensor, points: Tensor) -> Tensor | None:
        """The costs and their gradients from one run each, where a run can leave no tape."""
        record, outputs = self.record, self.record._values.outputs
        if record._tapes is None or in_process(record._executor) or self.skips or outputs is None:
            return None
        weights = torch.eye(outputs[0], dtype=torch.float64, device="cpu")[:1]
        found = self._gradients(controls, points, weights.expand(len(points), -1))
        return found if found.isfinite().all() else None

    def _at(self, controls: Tensor, points: Tensor, *, skip: bool) -> tuple[Tensor, Tensor]:
        record = self.record
        with record._asking(taped=True):
            return _split(record._values.at(record._rows(controls, points), skip=skip))

    def _gradients(self, controls: Tensor, points: Tensor, *weights: Tensor) -> Tensor:
        record = self.record
        rows = record._rows(controls, points, *weights)
        with record._asking():
            if record._gradients is None:
                outputs = record._values.values.shape[1]
                record._gradients = Gradients(
                    record._model, record._tapes, outputs, skip=self.skips, **record._shared
                )
            return torch.from_numpy(record._gradients.of(rows))


def _split(values: Array) -> tuple[Tensor, Tensor]:
    found = torch.from_numpy(values)
    return found[:, 0].contiguous(), found[:, 1:].contiguous()
