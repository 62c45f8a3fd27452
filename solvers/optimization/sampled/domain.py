"""Steps that end where the model fails, at the edge of its domain."""

import math
from collections.abc import Sequence
from functools import partial

from torch import Tensor

from torchlr import ModelError
from torchlr.solvers.optimization.controls import costs_and_states
from torchlr.solvers.optimization.sampled.method import Assessment
from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.toolkit import Stop

# The way is blocked after so many failed trials, in so many steps, without the optimality halving.
# A single step may need many trials, if it is badly scaled.
_TRIALS, _STEPS = 12, 3
_BEYOND = 0.02  # The edge is near if it lies within this share of the way from the start.
_REMEDY = "give the model bounds that keep the control where it has values"


class DomainEdge:
    """Tells an optimum that lies beyond the edge from one that is only near it."""

    def __init__(self) -> None:
        self._last: ModelError | None = None
        self._optimality, self._trials = math.inf, list[int]()

    def blocks(self, failures: Sequence[ModelError], optimality: float) -> bool:
        """Take the failures of a step, and the optimality after it."""
        self._last = failures[-1] if failures else self._last
        if optimality < self._optimality / 2 or not self._trials:
            self._optimality, self._trials = optimality, []
        self._trials += [len(failures)] * bool(failures)
        return bool(failures) and sum(self._trials) >= _TRIALS and len(self._trials) >= _STEPS

    def stop(self) -> Stop:
        return Stop(f"as its steps lead to where the model fails ({self._last})", _REMEDY)

    def warnings(self, objective: Objective, start: Tensor, point: Assessment) -> list[str]:
        """If a step has failed, one more run shows whether the result is at the edge."""
        model, control = objective.model, point.control
        beyond = model.clamp(control + _BEYOND * (control - start))
        try:
            if self._last is not None:
                objective.run(partial(costs_and_states, model, beyond), point.samples.points[:1])
        except ModelError as error:
            return [
                "the control is at the edge of the model's domain, which fails a little further "
                f"from the start ({error}). If that edge is a constraint, {_REMEDY}"
            ]
        return []
