"""At which points the model is run, and whether a tensor helps."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchlr import Expectation, LowRankTensor, ModelError, RiskMeasure, Solution
from torchlr.solvers.optimization.options import cross_solver_of
from torchlr.solvers.optimization.outputs import Cross
from torchlr.solvers.optimization.sampled_newton.assessment import Assessment
from torchlr.solvers.optimization.sampled_newton.objective import Objective
from torchlr.solvers.optimization.sampled_newton.outcomes import Outcomes
from torchlr.solvers.optimization.sampled_newton.variate import Variate
from torchlr.toolkit import Focus, OutOfBudget, Samples, Truncation, max_rank

TensorSource = Callable[[Assessment, Cross], Solution]
"""Gives the tensor of the outputs at an assessed control. Its `evaluations` are runs of the
model."""

# The fewest runs that reveal their own sampling error. They suffice far from the optimum.
_FIRST_RUNS = 4
_LEAST_ON_GRID = 16  # The fewest runs for a test of convergence on a grid.
# The fewest with a tensor as control variate, whose remaining errors are rarer events.
_LEAST_WITH_TENSOR = 128
_LEAST_UNDER_LAW = 256  # The fewest under a continuous law, which has tails that a grid lacks.
# The most entries in the outputs of the runs at one control. Several copies are held in memory.
_MOST_ENTRIES = 2**25
_FIBRES = 12  # A first cross takes about this many runs, times the sum of the grid's sizes.
# The loosest tolerance and the rank cap of the first cross. Later ones are finer, as needed.
_COARSEST_RTOL, _FIRST_RANK = 2e-2, 10
# The rank cap for crosses of functions of the loss. The samples correct what it leaves out.
_RANK_OF_FUNCTIONS = 16
# Each refinement doubles that rank, and quadruples the tensor's samples and their memory.
_MOST_REFINEMENTS = 2
# Importance sampling starts when the runs' influences have a mean square of this many times their
# squared mean. Below that, it would spoil more of the evenness of Sobol points than it gains.
_CONCENTRATION = 4.0


class Sampler:
    """While a gradient is too uncertain, the work goes to more runs or to a better tensor,
    whichever is cheaper. So a rough gradient, which no rank would capture, costs little more than
    sampling.

    Args:
        samples: of a tensor, for the means of functions of the loss. A quarter is tried first.
        always: whether there is a tensor at each iterate.

    Attributes:
        count: the runs at each control.
        focus: of importance sampling.
        tensor: the last one, with its control.
    """

    def __init__(
        self, objective: Objective, source: TensorSource, samples: int, always: bool
    ) -> None:
        self._objective, self._options, self._source = objective, objective.options, source
        self._grid, self._tensor_samples, self.always = objective.model.grid, samples, always
        self.grid_size = math.inf if objective.continuous else math.prod(self._grid.shape)
        # A correction gives runs negative weights, which a formula of the user's may not bear.
        by_formula = type(objective.risk).envelope is RiskMeasure.envelope
        never = self._options.tensors == "never" or by_formula
        self._price = math.inf if never else _FIBRES * sum(self._grid.shape)
        self._rtol, self._rank = min(_COARSEST_RTOL, 2 * self._options.tol), _FIRST_RANK
        self._stream, self._refinements = 0, 0 if always else -1
        self._many: dict[tuple[int, bool], Samples] = {}
        self._variate: Variate | None = None
        self._most, self._noise_after_cross = self._options.max_evaluations, math.inf
        self.focus: Focus | None = None
        self.tensor: tuple[LowRankTensor, Tensor] | None = None
        tail = objective.risk.tail_probability
        wanted = min(_LEAST_UNDER_LAW, 2 ** math.ceil(math.log2(2 / tail)))
        self.redraw(max(wanted, _LEAST_WITH_TENSOR if always else _FIRST_RUNS))

    @property
    def least(self) -> int:
        """The runs that a verdict needs, unless they are the whole grid."""
        on_grid = _LEAST_ON_GRID if self.tensor is None else _LEAST_WITH_TENSOR
        least = _LEAST_UNDER_LAW if self._objective.continuous else on_grid
        return min(max(least, self._objective.least_samples), self._most)

    @property
    def can_grow(self) -> bool:
        return not self.samples.whole and self.count < self._most

    def at(self, control: Tensor) -> Outcomes:
        """Run the model for this control at the present points."""
        rows = self._objective.run(self._objective.outputs(control), self.samples.points)
        fitting = 2 ** int(math.log2(max(_LEAST_UNDER_LAW, _MOST_ENTRIES / rows.shape[1])))
        self._most = min(self._most, fitting)
        return Outcomes(control, self.samples, rows, self._variate)

    def redraw(self, count: int) -> None:
        """Draw `count` fresh points, or take the whole grid if it has at most twice as many."""
        count = min(count, self._most)
        if self.grid_size <= min(2 * count, self._most):
            count = max(count, int(self.grid_size))
        self.count, self._stream = count, self._stream + 2
        self.samples = self._drawn(count, self._stream)
        self._attach()

    def drop_tensor(self) -> None:
        self.tensor = None
        self._attach()

    def improve(self, now: Assessment, excess: float) -> bool:
        """Draw fresh points, and try to divide the sampling error by `excess` with more samples or
        a better tensor. Returns False if nothing is left to try."""
        risk, count = now.gradient.risk, self.count
        self._aim(now)
        of_runs, of_tensor = (
            float(now.norms(rows).norm()) for rows in (risk.of_runs, risk.of_tensor)
        )
        if of_tensor > of_runs and 2 * of_tensor * excess > now.error:
            if self._refinements == _MOST_REFINEMENTS:
                return False
            self._refinements += 1
            self.redraw(count)
            return True
        # The error of Sobol points falls faster than that of random ones, seldom as fast as 1 / N.
        needed = min(count * excess**1.5, self.grid_size)
        worthwhile = needed > self._price or not self.can_grow
        if worthwhile and self._price <= 8 * count and self._cross_again(now, of_runs, excess):
            return True
        if not self.can_grow:
            return False
        self.redraw(count * (2 if needed <= 2 * count else 4))
        return True

    def with_new_tensor(self, now: Assessment) -> Outcomes:
        """The same runs, with a tensor at their control."""
        at, options = now.at, self._options
        # The samples measure the tensor's error, so one iteration with a small check is enough.
        solver = cross_solver_of(options.cross_solver, checks=32, max_iterations=1)
        # The next step is expected to cut the optimality by up to a factor of 30.
        rtol = min(_COARSEST_RTOL, max(self._rtol, now.optimality / 30 * self.always))
        rank = min(self._rank, options.max_rank or self._rank)
        self._last = found = self._source(now, Cross(solver, Truncation(rtol, rank, options.seed)))
        self._objective.runs += found.evaluations or 0
        self._price = 2 * max(found.evaluations or 0, _LEAST_WITH_TENSOR)
        self.tensor = found.x, at.control
        self._attach()
        return Outcomes(at.control, at.samples, at.rows, self._variate)

    def _cross_again(self, now: Assessment, noise: float, excess: float) -> bool:
        """Make a new tensor, more accurate than the last unless that was merely out of date.
        Returns True if it lowers the sampling error enough."""
        stale = (
            self.tensor is not None and noise * math.sqrt(self.count) > 2 * self._noise_after_cross
        )
        if self._noise_after_cross < math.inf and not stale:
            self._rtol *= min(0.5, max(0.1, 1 / (math.sqrt(2) * excess)))
            if not self._last.converged:
                self._rank = max(self._rank, 2 * max_rank(self._last.x))
        price, before = self._price, self.tensor
        try:
            at = self.with_new_tensor(now)
        except (ModelError, OutOfBudget):
            if self.always:
                raise
            self._price = math.inf  # The outer nodes of a grid may lie where the model fails.
            return False
        left = float(now.norms(at.risk(now.gradient.measure).of_runs).norm())
        self._noise_after_cross = left * math.sqrt(self.count)
        if left > noise / math.sqrt(2):  # Twice the runs would have done as much.
            self._price = 8 * max(price, self._price)
            self.tensor = self.tensor if self.always else before
            self._attach()
            return False
        self.redraw(max(self.count, _LEAST_WITH_TENSOR))
        return True

    def _aim(self, now: Assessment) -> None:
        """Aim the importance sampling at the most influential runs, if a few of them dominate."""
        at = now.at
        influences, weights = now.influences(at.losses, at.gradients), at.samples.weights
        if weights @ influences**2 > _CONCENTRATION * (weights @ influences) ** 2:
            shares = weights * (influences - weights @ influences).clamp(min=0)
            found = Focus.fit(at.samples.normals, shares.numpy())
            informative = found.mean.any() or not np.allclose(
                found.root @ found.root.T, np.eye(len(found.mean))
            )
            self.focus = found if informative else self.focus

    def _attach(self) -> None:
        if self.tensor is None:
            self._variate = None
            return
        options, count = self._options, round(self._tensor_samples * 4.0**self._refinements)
        key, functions = (count, self.focus is None), None
        if isinstance(self._objective.risk, Expectation) or self.samples.whole:
            self._many = {}
        elif key not in self._many:
            self._many = {key: self._drawn(count, self._stream + 1)}
        if (self.always or self._refinements > 0) and not self._objective.continuous:
            rank = _RANK_OF_FUNCTIONS * 2**self._refinements
            solver = cross_solver_of(options.cross_solver, max_iterations=1)
            functions = Cross(solver, Truncation(min(1e-2, 10 * options.tol), rank, options.seed))
        many, old = self._many.get(key), self._variate
        if old is None or old.tensor is not self.tensor[0] or old.samples is not many:
            self._variate = Variate(*self.tensor, many, functions)

    def _drawn(self, count: int, stream: int) -> Samples:
        continuous, seed = self._objective.continuous, self._options.seed
        return Samples(
            self._grid, count, seed, 100 + stream, continuous=continuous, focus=self.focus
        )
