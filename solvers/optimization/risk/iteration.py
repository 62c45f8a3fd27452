"""Algorithm 1 of Antil, Dolgov and Onwunta, for any way to take a step."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchlr import CVaR, LowRankTensor, RiskControl
from torchlr.solvers.optimization.accuracy import AccuracyControl, wanted_error
from torchlr.solvers.optimization.options import CrossOptimizer, cross_solver_of
from torchlr.solvers.optimization.outputs import Cross
from torchlr.solvers.optimization.risk.outcomes import Outcomes, Risk
from torchlr.toolkit import (
    Estimate,
    Iterate,
    Restart,
    RiskMeasure,
    Samples,
    Stop,
    Truncation,
    checks,
    line_search,
    max_rank,
    optimality,
    run_at,
)

# Of the smoothing, at each step. A smaller factor takes fewer steps, and each is harder.
_SHARPENING = 0.2
# Functions of the cost are crossed at this rank. The samples correct what it leaves out.
_RANK_OF_FUNCTIONS = 16
_MOST_REFINEMENTS = 2  # Each doubles that rank, and takes four times the samples and their memory.
# The largest error of a mean over the samples of a tensor, in standard deviations of the cost. The
# line search allows for it, or it would reject good steps near the optimum.
_SAMPLING_ERROR = 1e-4


class Line(NamedTuple):
    """A direction of descent, and the outcomes at multiples of it. The last ones that are asked for
    are those of the next iterate."""

    step: Tensor
    outcomes: Callable[[float], Outcomes]


class StepMethod(ABC):
    """How one run gets the outcomes at a control, and its next step."""

    def __init__(self, options: "RiskOptimizer", problem: RiskControl) -> None:
        self._options, self._problem = options, problem
        self.accuracy, self.runs = AccuracyControl(options), 0
        self._samples, self._refinements = self._drawn(options.samples, 2), 0

    @property
    def functions(self) -> Cross:
        """The cross for functions of the cost."""
        options, rank = self._options, _RANK_OF_FUNCTIONS * 2**self._refinements
        solver = cross_solver_of(options.cross_solver, max_iterations=1)
        return Cross(solver, Truncation(min(1e-2, 10 * options.tol), rank, options.seed))

    @property
    def finest(self) -> bool:
        return self._refinements == _MOST_REFINEMENTS

    def refine(self) -> None:
        """More samples of the tensors, and more rank for functions of the cost."""
        self._refinements += 1
        self._samples = self._drawn(self._options.samples * 4**self._refinements, 2)

    @abstractmethod
    def outcomes(self, control: Tensor) -> Outcomes: ...

    @abstractmethod
    def line(self, at: Outcomes, measure: RiskMeasure, gradient: Tensor) -> Line: ...

    def _checked(self, control: Tensor, tensor: LowRankTensor) -> Outcomes:
        held_out = self._drawn(self.accuracy.samples, 5)
        function = partial(self._problem.model.with_gradients, control)
        self.runs += len(held_out.points)
        exact = run_at(function, held_out.points, self._options.executor)
        return Outcomes(self._samples, control, tensor, held_out, exact)

    def _drawn(self, count: int, stream: int) -> Samples:
        grid, seed = self._problem.model.grid, self._options.seed
        return Samples(grid, count, seed, stream, continuous=self._problem.interpolate)


@dataclass(frozen=True, kw_only=True)
class RiskOptimizer(CrossOptimizer, ABC):
    statement: ClassVar[type] = RiskControl
    advice: ClassVar[str] = "loosen tol, or check the model's derivatives"

    samples: int = 32768

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("samples", self.samples, minimum=64)

    @abstractmethod
    def _method(self, problem: RiskControl) -> StepMethod: ...

    @torch.no_grad()
    def iterate(self, problem: RiskControl, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Newton steps, while the smoothing falls to that of the problem."""
        model, method = problem.model, self._method(problem)
        x0, state = x0 if isinstance(x0, Restart) else (x0, {})
        at = method.outcomes(model.clamp(model.as_control("x0", x0)))
        width = state.get("width", float(at.costs.abs().mean()) if x0 is None else 0.0)
        starts: dict[str, LowRankTensor] = {}
        polished, first_length = False, _FirstLength()
        for step in itertools.count():
            last = step >= self.max_iterations
            width = 0.0 if last else width
            measure = problem.risk.smoothed(width)
            now = _Assessment(problem, at, at.risk(measure, method.functions, starts))
            final = measure == problem.risk
            iterate = now.iterate(Restart(at.control, {"width": width}), method.runs)
            # Bounds or exact corrections can end the iteration while the cost's tensor is coarse.
            polish = (
                final and iterate.bound <= self.tol < at.cost_error() and not (polished or last)
            )
            yield replace(iterate, provisional=polish or not final)

            method.accuracy.adapt(now.optimality, now.tensor_error)
            if polish:
                at, polished = method.outcomes(at.control), True
                continue
            if final and method.finest and 2 * now.sampling_error > max(self.tol, now.optimality):
                raise Stop(
                    "held back by the samples of its tensors", "loosen tol, or raise samples"
                )
            line = method.line(at, measure, now.gradient)
            too_few = now.sampling_error > wanted_error(self.tol, now.optimality)
            if final and too_few and not method.finest:
                method.refine()
            try:
                length = first_length(measure, at.control, now.gradient)
                at = _search(problem, measure, at, now.gradient, line, length)
            except Stop:
                if final:
                    raise
                at = line.outcomes(0.0)  # A sharper smoothing gives another direction.
            width = _SHARPENING * min(width, 5 * float(at.costs.std()))


class _Assessment:
    """The optimality has two standard errors, as the gradient of a `Risk` has."""

    def __init__(self, problem: RiskControl, at: Outcomes, risk: Risk) -> None:
        self._problem, self._at, self._risk = problem, at, risk
        own = problem.regularization * problem.model.control_mass.times(at.control)
        self.gradient = risk.gradient + own
        moments = at.coordinates.T * at.samples.weights @ at.coordinates
        squares = (at.basis @ moments * at.basis).sum(1) + own**2
        measure = partial(optimality, problem.model, at.control, squares=squares)
        self.optimality, self.sampling_error = measure(Estimate(self.gradient, risk.sampling_error))
        _, self.tensor_error = measure(Estimate(self.gradient, risk.tensor_error))

    def iterate(self, restart: Restart, runs: int) -> Iterate:
        problem, at, risk = self._problem, self._at, self._risk
        value_at_risk = risk.threshold if isinstance(problem.risk, CVaR) else None
        return Iterate(
            x=at.control,
            optimality=self.optimality,
            error=math.hypot(self.sampling_error, self.tensor_error),
            objective=risk.value + _control_cost(problem, at.control),
            objective_error=risk.value_error,
            rank=max_rank(at.tensor),
            evaluations=runs,
            restart=restart,
            details=partial(dict, cost=at.cost, risk=risk.value, value_at_risk=value_at_risk),
        )


class _FirstLength:
    """The first length to try. Near the optimum, the errors of the tensors hide from the line
    search that a step went too far. The slopes at its two ends still show it."""

    def __init__(self) -> None:
        self._length = 1.0
        self._last: tuple[RiskMeasure, Tensor, Tensor] | None = None

    def __call__(self, measure: RiskMeasure, control: Tensor, gradient: Tensor) -> float:
        if self._last is not None and self._last[0] == measure:
            step = control - self._last[1]
            before, after = float(self._last[2] @ step), float(gradient @ step)
            if before < min(after, 0):
                self._length = min(1.0, max(0.1, self._length * before / (before - after)))
        self._last = measure, control, gradient
        return self._length


def _search(
    problem: RiskControl,
    measure: RiskMeasure,
    at: Outcomes,
    gradient: Tensor,
    line: Line,
    length: float,
) -> Outcomes:
    def objective(outcomes: Outcomes) -> Estimate:
        value, error = outcomes.sampled_risk(measure)
        return Estimate(value + _control_cost(problem, outcomes.control), error)

    def evaluate(length: float) -> tuple[Outcomes, Estimate]:
        trial = line.outcomes(length)
        return trial, objective(trial)

    value, error = objective(at)
    start = Estimate(value, error + _SAMPLING_ERROR * at.costs.std() / 3)
    return line_search(evaluate, start, float(gradient @ line.step), length=length)


def _control_cost(problem: RiskControl, control: Tensor) -> float:
    return problem.regularization / 2 * float(control @ problem.model.control_mass.times(control))
