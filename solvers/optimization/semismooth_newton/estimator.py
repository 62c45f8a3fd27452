"""Gradients from tensors and held-out solves, each as accurate as the iteration needs by then."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace

from torch import Tensor

from torchlr import LowRankTensor, Status
from torchlr.solvers.optimization.semismooth_newton.correction import Differences
from torchlr.solvers.optimization.semismooth_newton.equations import Fields, FinalFields
from torchlr.solvers.optimization.semismooth_newton.iteration import Assessment
from torchlr.solvers.optimization.semismooth_newton.measures import AbsoluteMeasure
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel
from torchlr.solvers.optimization.semismooth_newton.tensors import StateAndAdjoint
from torchlr.toolkit import SobolPoints, Stream, Truncation, corrected_mean, max_rank

_GAIN = 0.01  # The factor by which a step is expected to cut the optimality.
# The standard error allowed of a gradient, relative to the optimality. It may be much larger than
# _GAIN, since a further small step costs only a few solves.
_FORCING = 0.15
# The last gradient's standard error, as a share of the tolerance. Twice this, added in squares,
# leaves a third of the tolerance to the error of the step.
_FINAL_ERROR = math.sqrt(1 - (1 / 3) ** 2) / 2
# The solves' errors do not average out, so they must stay below _SOLVE_RTOL times the tensors'
# error, and below _SOLVE_SHARE times the target standard error.
_SOLVE_RTOL, _SOLVE_SHARE = 0.03, 0.2
# The tensors' tolerance is chosen so that a gradient needs about this many samples. More samples
# allow coarser tensors.
_PLANNED_SAMPLES = 128
# Better tensors take about as long as this many samples for each unit of the present rank.
_SAMPLES_PER_RANK = 8
# Their parameter cores add the time of Σ nodes · rank³ / (unknowns · _CORES_PER_SAMPLE) samples.
_CORES_PER_SAMPLE = 30
_ROUGH = 3e-2  # The accuracy of a state that only has to show whether the grid is too coarse.
_LEAST_RTOL = 1e-13  # Rounding errors allow no better tensors.
# A step that raises the error by no more than this factor is no reason to sample anew.
_HARMLESS_GROWTH = 1.03


class Estimator:
    """Estimates gradients, and divides the work between the tensors and the samples.

    `limits` holds the tolerance of the final tensors and the hard cap on their ranks. If they are
    `deferred`, the tensors here are only as accurate as serves the gradient best.
    """

    def __init__(
        self,
        model: NominalModel,
        tensors: StateAndAdjoint,
        measure: AbsoluteMeasure,
        *,
        tol: float,
        limits: Truncation,
        deferred: bool,
        rank_budget: int,
        max_evaluations: int,
        executor: Executor | None,
    ) -> None:
        self._executor, self._measure = executor, measure
        self._model, self._tensors, self._limits = model, tensors, limits
        self._tol, self._max_evaluations = tol, max_evaluations
        self._budget = min(rank_budget, limits.max_rank or rank_budget)
        # The tolerance that the next gradient's tensors need, and the last one that was asked for.
        self._rtol = self._solved_rtol = math.inf
        self._deferred = deferred
        # Tensors that are solved to this tolerance are not expected to be refined again.
        self._final_rtol = 0.0 if deferred else limits.rtol
        self._last: Assessment | None = None
        self._streams = Stream(limits.seed, "gradients")
        self.evaluations, self.out_of_samples = 0, False

    def __call__(self, control: Tensor) -> Assessment:
        change, estimate = self._tensors.move(control), None
        # The first gradient may be coarse, so samples around the nominal solution usually do.
        refine = self._last is not None and self._outdated()
        if self._last is not None and not refine:
            estimate = self._continued(self._last, control, change)
        while estimate is None:
            if refine:
                self._tensors.solve(Truncation(self._rtol, self._budget, self._fresh_seed()))
                self._solved_rtol = self._rtol
            estimate, refine = self._anew(control), True
        fields, solved = self._tensors.fields, self._tensors.solved if self._accurate() else None
        self._last = replace(estimate, fields=fields, solved=solved)
        return self._last

    def sample_hessian(self) -> None:
        self.evaluations += self._model.sample(self._limits.seed)

    def final(self, last: Assessment) -> FinalFields:
        """The state and the adjoint to the tolerance of `limits`."""
        goal = Truncation(self._limits.rtol, self._budget, self._fresh_seed())
        assert last.fields is not None
        return FinalFields(self._tensors.equations, last.fields, goal, last.solved)

    def rough_state(self, last: Assessment) -> LowRankTensor:
        """A state that shows how it varies with the parameters, which the nominal one does not."""
        tensors, fields = self._tensors, last.fields
        assert fields is not None
        if tensors.residual + tensors.drift <= _ROUGH:
            return fields.state
        state: LowRankTensor = tensors.equations.state(fields, self._limits.at(_ROUGH)).x
        return state

    def _accurate(self) -> bool:
        """Whether the tensors were solved to the tolerance of the final ones, or to their rank."""
        return self._solved_rtol <= self._limits.rtol

    def _outdated(self) -> bool:
        """Whether solving again would give better tensors, and they are needed."""
        tensors = self._tensors
        reachable = self._rtol if tensors.status is Status.CONVERGED else tensors.residual
        if tensors.drift > max(reachable, tensors.residual) / 3:
            return True
        return self._rtol < self._solved_rtol and reachable < tensors.residual

    def _anew(self, control: Tensor) -> Assessment | None:
        """Sample the tensors' error until it is known well enough. None asks for better tensors."""
        model, tensors = self._model, self._tensors
        biased = model.gradient(control, model.problem.grid.mean(tensors.fields.adjoint))
        # If these tensors are the last, sample accurately enough for the next gradient too.
        final = self._solved_rtol <= self._final_rtol
        for differences, estimate in self._sample(control, biased, tensors.fields):
            if self._solved_rtol == math.inf:
                tensors.observe(differences.relative_error)
                self._rtol = self._solved_rtol = max(tensors.residual, _LEAST_RTOL)
            goal = self._goal(estimate.optimality * (_GAIN if final else 1.0))
            if self._awaits_tensors(estimate):
                self._rtol = min(self._rtol, self._limits.rtol)
                return None
            spent = differences.count >= self._max_evaluations
            self.out_of_samples = estimate.error > goal and spent
            if estimate.error <= goal or self.out_of_samples:
                break
            # What the control variates leave is rough, so Sobol points gain little on random ones.
            needed = differences.count * (estimate.error / goal) ** 2
            affordable = self._cost_of_tensors()
            if needed > min(affordable, self._max_evaluations) and self._can_refine():
                self._plan(goal, differences.count, estimate.error)
                self._rtol = max(min(self._rtol, self._solved_rtol / 2), _LEAST_RTOL)
                return None
        if not final:
            self._plan(self._goal(_GAIN * estimate.optimality), differences.count, estimate.error)
        objective = corrected_mean(
            tensors.misfit() + model.control_cost(control), differences.misfits
        )
        return replace(
            estimate, objective=float(objective.value), objective_error=float(objective.error)
        )

    def _continued(self, last: Assessment, control: Tensor, change: Fields) -> Assessment | None:
        """The last gradient plus its change, which takes few solves: the equations are linear,
        and the step is small. None if the last gradient's own error has become too large."""
        if last.error > self._goal(_GAIN * last.optimality) and not self.out_of_samples:
            return None
        model, step = self._model, control - last.control
        biased = last.gradient + model.gradient(step, model.problem.grid.mean(change.adjoint))
        _, estimate = next(self._sample(control, biased, change))
        error = math.hypot(last.error * last.unit / estimate.unit, estimate.error)
        if error > max(
            self._goal(estimate.optimality), _HARMLESS_GROWTH * last.error
        ) or self._awaits_tensors(estimate):
            return None
        # The trapezoidal rule is exact for a quadratic cost.
        slope = model.inner(last.gradient + estimate.gradient, step) / 2
        objective = last.objective + model.problem.regularization * slope
        return replace(
            estimate,
            objective=objective,
            objective_error=last.objective_error,
            error=error,
            noise=math.hypot(last.noise, estimate.noise),
        )

    def _awaits_tensors(self, estimate: Assessment) -> bool:
        """Whether the control meets `tol` while the tensors are still too coarse to be returned."""
        return estimate.optimality <= self._tol and not (self._deferred or self._accurate())

    def _sample(
        self, control: Tensor, biased: Tensor, fields: Fields
    ) -> Iterator[tuple[Differences, Assessment]]:
        """Ever better estimates of the gradient, which `fields` alone give as `biased`."""
        model = self._model
        points = SobolPoints(len(model.problem.grid.shape), self._streams.spawn())
        differences = Differences(model, fields, points, self._executor, self._max_evaluations)
        self._measure.prepare(control, self._tensors.fields.adjoint)
        unit, gradient = self._measure.unit, biased + differences.predicted
        optimality = self._measure(control, gradient, gradient.new_zeros(2, len(gradient))).value
        while True:
            gain = _GAIN if self._solved_rtol <= self._final_rtol else 1.0
            allowed = _SOLVE_SHARE * self._goal(gain * optimality) * unit
            bias = max(model.norm(gradient - biased), allowed)
            differences.extend(max(min(_SOLVE_RTOL, allowed / bias), _LEAST_RTOL))
            self.evaluations += differences.solved
            blocks = differences.gradients()
            gradient, errors = corrected_mean(biased, blocks)
            optimality, error = self._measure(control, gradient, blocks)
            noise = model.uncertainty(control, gradient, errors)
            estimate = Assessment(control, gradient, math.nan, optimality, error, unit=unit)
            yield differences, replace(estimate, noise=noise)

    def _goal(self, optimality: float) -> float:
        return max(_FINAL_ERROR * self._tol, _FORCING * optimality)

    def _plan(self, goal: float, count: int, error: float) -> None:
        """Set the tensors' tolerance so that a modest number of samples has the error `goal`."""
        planned_error = error * math.sqrt(count / _PLANNED_SAMPLES)
        if planned_error > goal:
            wanted = self._tensors.residual * goal / planned_error / 2
            self._rtol = max(min(self._rtol, wanted), _LEAST_RTOL)
        # Tensors that may be the last ones are better solved once, to their final tolerance.
        if goal <= self._tol and self._deferred:
            self._final_rtol = self._rtol
        elif goal <= self._tol:
            self._rtol = min(self._rtol, self._limits.rtol)

    def _cost_of_tensors(self) -> float:
        """The time that more accurate tensors would take, as a number of samples."""
        adjoint = self._tensors.fields.adjoint
        rank, (unknowns, *nodes) = max_rank(adjoint), adjoint.shape
        cores = sum(nodes) * rank**3 / unknowns / _CORES_PER_SAMPLE
        return _SAMPLES_PER_RANK * max(rank, 64) + cores

    def _can_refine(self) -> bool:
        """Whether better tensors can be had. Raises the rank budget if that is what it takes."""
        if self._tensors.status is Status.MAX_RANK:
            before, raised = self._budget, self._budget + (self._budget + 1) // 2
            self._budget = min(raised, self._limits.max_rank or raised)
            return self._budget > before
        return self._tensors.status is Status.CONVERGED and self._solved_rtol > _LEAST_RTOL

    def _fresh_seed(self) -> int:
        """A seed for each solve, so that no point is used twice."""
        return int(self._streams.spawn().generator().integers(2**63))
