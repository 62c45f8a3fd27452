"""When a tensor, as control variate, is cheaper than more runs."""

import math
from collections.abc import Callable

from torch import Tensor

from torchlr import Expectation, LowRankTensor, ModelError, RiskMeasure, Solution
from torchlr.solvers.optimization.options import cross_solver_of
from torchlr.solvers.optimization.outputs import Cross
from torchlr.solvers.optimization.sampled.cost import whole_tensor
from torchlr.solvers.optimization.sampled_newton.assessment import Decrement
from torchlr.solvers.optimization.sampled_newton.objective import NewtonObjective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.variate import Variate
from torchlr.toolkit import OutOfBudget, Samples, Stream, Truncation, max_rank

TensorSource = Callable[[Decrement, Cross], Solution]
"""Gives the tensor of the outputs at an assessed control. Its `evaluations` are runs of the
model."""

_FIBRES = 12  # A first cross takes about this many runs, times the sum of the grid's sizes.
_LEAST_PRICE = 256  # No later one takes fewer, with the sample that has to correct it.
# The loosest tolerance and the rank cap of the first cross. Later ones are finer, as needed.
_COARSEST_RTOL, _FIRST_RANK = 2e-2, 10
# The rank cap for crosses of functions of the loss. The samples correct what it leaves out.
_RANK_OF_FUNCTIONS = 16
# Each refinement doubles that rank, and quadruples the tensor's samples and their memory.
_MOST_REFINEMENTS = 2
_SAMPLES_UNDER_LAW = 8192  # Those of the tensor in the test of the grid, which needs few digits.


class Tensors:
    """The tensor of the loss and its gradient, if there is one.

    A cross is made only while it costs less than the runs that it saves. So a rough gradient, which
    no rank would capture, costs little more than sampling.

    Args:
        samples: of a tensor, for the means of functions of the loss. A quarter is tried first.
        always: whether there is a tensor at each iterate.
    """

    def __init__(
        self, objective: NewtonObjective, source: TensorSource, samples: int, always: bool
    ) -> None:
        self._objective, self._options, self._source = objective, objective.options, source
        self._grid, self._tensor_samples, self.always = objective.model.grid, samples, always
        # A correction gives runs negative weights, which a formula of the user's may not bear.
        by_formula = type(objective.risk).envelope is RiskMeasure.envelope
        never = self._options.tensors == "never" or by_formula
        self._price = math.inf if never else _FIBRES * sum(self._grid.shape)
        self._rtol, self._rank = min(_COARSEST_RTOL, 2 * self._options.tol), _FIRST_RANK
        self._streams = Stream(self._options.seed, "samples of the tensor")
        self._refinements = 0 if always else -1
        self._last: Solution | None = None
        self._tensor: tuple[LowRankTensor, Tensor] | None = None
        self._many: dict[tuple[int, bool], Samples] = {}
        self._variate: Variate | None = None

    @property
    def exist(self) -> bool:
        return self._tensor is not None

    def drop(self) -> None:
        self._tensor = None

    def variate(self, runs: Samples) -> Variate | None:
        """The control variate for runs at these samples."""
        if self._tensor is None:
            return None
        options, continuous = self._options, self._objective.continuous
        count, functions = round(self._tensor_samples * 4.0**self._refinements), None
        if isinstance(self._objective.risk, Expectation) or runs.whole:
            self._many = {}
        elif (key := (count, runs.focus is None)) not in self._many:
            self._many = {key: self._drawn(count, runs, continuous=continuous)}
        if self._refinements >= (0 if self.always else 1) and not continuous:
            rank = _RANK_OF_FUNCTIONS * 2**self._refinements
            solver = cross_solver_of(options.cross_solver, max_iterations=1)
            functions = Cross(solver, Truncation(min(1e-2, 10 * options.tol), rank, options.seed))
        many, old = next(iter(self._many.values()), None), self._variate
        if old is None or old.tensor is not self._tensor[0] or old.samples is not many:
            self._variate = Variate(*self._tensor, many, functions)
        return self._variate

    def improve(self, point: Decrement, excess: float, *, can_grow: bool) -> bool:
        """Try to divide the sampling error by `excess`, with more samples of the tensor or with a
        better tensor. Returns False if more runs are the better way."""
        risk, count = point.gradient.risk, len(point.samples.weights)
        of_runs, of_tensor = point.noise(risk.of_runs), point.noise(risk.of_tensor)
        if of_tensor > of_runs and self._refinements < _MOST_REFINEMENTS:
            self._refinements += 1
            return True
        needed = count * excess**1.5
        if not self._objective.continuous:
            needed = min(needed, math.prod(self._grid.shape))
        # The price is a guess, so no cross is tried that would dwarf the runs so far.
        worthwhile = (needed > self._price or not can_grow) and self._price <= 8 * count
        return worthwhile and self._cross_again(point, of_runs, excess)

    def crossed(self, point: Decrement) -> Outcomes:
        """The same runs, with a new tensor at their control."""
        at, options = point.at, self._options
        # The samples measure the tensor's error, so one iteration with a small check is enough.
        solver = cross_solver_of(options.cross_solver, checks=32, max_iterations=1)
        # The next step is expected to cut the optimality by up to a factor of 30.
        rtol = min(_COARSEST_RTOL, max(self._rtol, point.optimality.value / 30 * self.always))
        rank = min(self._rank, options.max_rank or self._rank)
        self._last = self._source(point, Cross(solver, Truncation(rtol, rank, options.seed)))
        self._objective.runs += self._last.evaluations or 0
        self._price = max(2 * (self._last.evaluations or 0), _LEAST_PRICE)
        self._tensor = self._last.x, at.control
        return Outcomes(at.control, at.samples, at.rows, self.variate(at.samples))

    def between_nodes(self, point: Decrement, runs: Outcomes) -> Outcomes:
        """Runs under the continuous law, with the interpolant of the grid's values at the `point`
        as their control variate if that lowers their error."""
        on_grid, many = point.at, None
        if on_grid.samples.whole:
            rows = on_grid.rows[:, : self._objective.crossed]
            tensor, control = whole_tensor(on_grid.samples, rows), on_grid.control
        elif on_grid.variate is not None:
            tensor, control = on_grid.variate.tensor, on_grid.variate.control
        else:
            return runs
        if not isinstance(self._objective.risk, Expectation):
            many = self._drawn(_SAMPLES_UNDER_LAW, runs.samples, continuous=True)
        helped = Outcomes(
            runs.control, runs.samples, runs.rows, Variate(tensor, control, many, None)
        )
        return min(
            runs, helped, key=lambda at: point.noise(at.risk(point.gradient.measure).of_runs)
        )

    def _cross_again(self, point: Decrement, noise: float, excess: float) -> bool:
        """Make a new tensor, more accurate than the last. Returns True if it lowers the sampling
        error enough."""
        if self._last is not None:
            self._rtol *= min(0.5, max(0.1, 1 / (math.sqrt(2) * excess)))
            if not self._last.converged:
                self._rank = max(self._rank, 2 * max_rank(self._last.x))
        price, before = self._price, self._tensor
        try:
            left = point.noise(self.crossed(point).risk(point.gradient.measure).of_runs)
        except (ModelError, OutOfBudget):
            if self.always:
                raise
            self._price = math.inf  # The outer nodes of a grid may lie where the model fails.
            return False
        if left <= noise / math.sqrt(2):
            return True
        # Twice the runs would have done as much.
        self._price = 8 * max(price, self._price)
        self._tensor = self._tensor if self.always else before
        return False

    def _drawn(self, count: int, like: Samples, *, continuous: bool) -> Samples:
        stream = self._streams.spawn()
        return Samples(self._grid, count, stream=stream, continuous=continuous, focus=like.focus)
