"""Runs of a `Model` that are only counted, wherever they take place."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from torchlr.models.model import Model, Run
from torchlr.models.run_record import RunRecord
from torchlr.watching import note

R = TypeVar("R", tuple[Tensor, Tensor], Run)


class OnWorkers:
    """Runs a model with derivatives that has no `max_runs`, no `cache` and no failure to skip.

    An optimiser sends its own functions of the model to the workers, where a run and its gradients
    are one task. Each task returns its `notes` with its result: the number of rows of each call.
    """

    skips = False

    def __init__(self, record: RunRecord) -> None:
        self.record: RunRecord | None = record
        self._model = record._model
        self.notes: list[Any] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"record": None, "notes": []}

    @property
    def calls(self) -> int:
        return sum(self.notes)

    def forward(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._counted(Model._called, controls, points)

    tolerant = again = forward

    def usable(self, controls: Tensor, points: Tensor) -> Tensor:
        return points

    def differentiated(self, controls: Tensor, points: Tensor) -> Run:
        return self._counted(Model._differentiated, controls, points)

    def with_gradients(self, controls: Tensor, points: Tensor) -> None:
        return None

    def _counted(
        self, call: Callable[[Model, Tensor, Tensor], R], controls: Tensor, points: Tensor
    ) -> R:
        if not note(len(points)):  # This is a thread of a solver's own.
            self.notes.append(len(points))
        return call(self._model, controls, points)
