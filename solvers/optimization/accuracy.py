"""How accurate the tensors of a model need to be, and how many runs correct their means."""

import math

from torchlr import Solution
from torchlr.solvers.optimization.options import CrossOptimizer, cross_solver_of
from torchlr.solvers.optimization.outputs import Cross
from torchlr.toolkit import Truncation, max_rank

# Those of the first gradient. All three grow as the optimality falls, so they only set what an
# early step costs: too little, and it needs more steps.
_COARSEST_RTOL, _FIRST_RANK, _FIRST_SAMPLES = 2e-2, 10, 128


def wanted_error(tol: float, optimality: float) -> float:
    """The standard error that a gradient may have: small beside itself, or beside the tolerance."""
    return max(tol / 3, optimality / 10)


class AccuracyControl:
    """While the means are too uncertain, the work goes to the tensors or to the samples, whichever
    has had less. So a rough gradient, which no rank would capture, costs little more than sampling.

    Attributes:
        samples: the number of runs that correct the means.
        last: the last cross, which the caller notes here.
    """

    def __init__(self, options: CrossOptimizer) -> None:
        self._options = options
        # The samples judge the tensors, so one iterate with a small check is enough.
        self._solver = cross_solver_of(options.cross_solver, checks=32, max_iterations=1)
        self._rtol, self._rank, self._optimality = 2 * options.tol, _FIRST_RANK, 1.0
        self.samples = _FIRST_SAMPLES
        self.last: Solution | None = None

    @property
    def cross(self) -> Cross:
        options = self._options
        # The next step is expected to gain up to a factor of 30.
        rtol = min(_COARSEST_RTOL, max(self._rtol, self._optimality / 30))
        cap = min(self._rank, options.max_rank or self._rank)
        return Cross(self._solver, Truncation(rtol, cap, options.seed))

    def adapt(self, optimality: float, error: float) -> None:
        """To the optimality of the last iterate, and the standard error that the tensors left."""
        excess = error / wanted_error(self._options.tol, optimality)
        if (last := self.last) is not None:
            affordable = min(self._options.max_evaluations, last.evaluations or 0)
            while excess > 1 and 2 * self.samples <= affordable:
                self.samples, excess = 2 * self.samples, excess / math.sqrt(2)
            if excess > 1 and not last.converged:
                self._rank = max(self._rank, 2 * max_rank(last.x))
        if excess > 1:
            needed = self.cross.truncation.rtol * max(0.1, 1 / (math.sqrt(2) * excess))
            self._rtol = min(self._rtol, needed)
        self._optimality = optimality
