"""What the loop needs of a method: a step, and a measure of optimality."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from torch import Tensor

from torchlr.solvers.optimization.sampled.objective import Objective
from torchlr.toolkit import Estimate, Samples

LEAST_IN_TAIL = 12
"""The fewest effective runs in a tail. With fewer, a standard error is itself too uncertain."""
RELIABLE_RUNS = 256
"""With fewer runs, a sampled objective may have kinks or be unbounded where the true one is not."""


class Assessment(ABC):
    """What one sample shows of one control.

    Attributes:
        parts: measures of what is left to do, in no units. Each has to be within `tol`.
        scale: how much the parameters and the control change the objective.
        reference: the gain of the objective that counts as an optimality of 1.
        final: whether this is the caller's problem, and no easier stage of a continuation.
        shortfall: above 1 if the sample is too small to tell its own error, by about that factor.
        rank, entries: the rank of any tensor that helped, and the numbers kept for each run.
    """

    control: Tensor
    samples: Samples
    parts: Sequence[Estimate]
    scale: float
    reference: float
    final: bool
    shortfall: float
    rank: int = 1
    entries: int

    @property
    @abstractmethod
    def objective(self) -> Estimate:
        """Its value, without any smoothing of the method's."""

    @property
    def optimality(self) -> Estimate:
        """The part that is farthest from passing."""
        return max(self.parts, key=lambda part: part.bound)

    @property
    def error(self) -> float:
        """The largest standard error of a part."""
        return float(max(part.error for part in self.parts))

    @abstractmethod
    def tails(self) -> list[Tensor]:
        """The runs' shares in each tail that deserves more of them."""

    @abstractmethod
    def risk_shares(self) -> list[Tensor]:
        """The runs' shares in each risk."""

    @abstractmethod
    def influences(self, points: Tensor | None = None) -> Tensor:
        """How far runs at these points would move the optimality, for each unit of their
        probability. By default they are the sample's own, which need not be run again."""


A = TypeVar("A", bound=Assessment)


class Method(ABC, Generic[A]):
    """A deterministic optimiser on a fixed sample. It keeps what it learns of the curvature.

    Attributes:
        first_runs: the size of the first sample.
    """

    objective: Objective
    first_runs: int

    @abstractmethod
    def start(self, control: Tensor, samples: Samples) -> A:
        """Assess the first control."""

    @abstractmethod
    def assess(self, control: Tensor, samples: Samples, last: A) -> A:
        """Assess a control on a new sample."""

    @abstractmethod
    def step(self, point: A) -> A:
        """Assess a better control on the same sample, or raise `Stop` if there is none."""

    @abstractmethod
    def steps_of_iteration(self, point: A) -> int:
        """The most steps between two iterates that the caller sees."""

    @abstractmethod
    def least_runs(self) -> int:
        """The smallest sample that can give a verdict."""

    @abstractmethod
    def downhill(self, point: A) -> Tensor | None:
        """A direction of negative curvature, as long as the controls' sizes, if there is one."""

    @abstractmethod
    def probe(self, point: A, step: Tensor) -> tuple[Tensor, float]:
        """The admissible control after a step, and the objective's rise there on the same sample.
        A fall that the gradient explains does not count."""

    @abstractmethod
    def under_law(self, point: A, samples: Samples) -> A | None:
        """Assess an optimum on a grid on a continuous sample. None if that is too small to tell."""

    @abstractmethod
    def details(self, point: A) -> dict[str, Any]:
        """The fields of the solution that the method knows."""

    def next_stage(self, point: A, *, solved: bool) -> A | None:
        """The point in the next stage of a continuation, if it is time for that. `solved` tells
        that the present stage is solved to `tol`."""
        return None

    def finish(self) -> bool:
        """Go to the last stage at once. True if that changes the problem."""
        return False

    def second_look(self, point: A) -> A | None:
        """A better assessment of a point that seems optimal, if the method has a doubt."""
        return None

    def reduce_error(self, point: A, excess: float, *, can_grow: bool) -> bool:
        """Divide the sampling error by about `excess`, if that is cheaper than by a larger sample.
        True if the method has done so."""
        return False

    @property
    def state(self) -> dict[str, Any]:
        """What a checkpoint keeps, beside the control."""
        return {}


class Refinement(Generic[A]):
    """Keeps a stand-in for the model accurate. This one does nothing, as suits the true model."""

    def follow(self, point: A) -> bool:
        """Adapt to a control that steps have led to. True if the point has to be assessed again."""
        return False

    def refine(self, point: A) -> None:
        """Make the stand-in more accurate than the point's sample, as a larger one is to follow."""

    def holds(self, point: A) -> bool:
        """Check a point that has passed by fresh runs of the true model, or else learn from
        them."""
        return True
