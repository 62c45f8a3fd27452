"""Algorithm 1 of Antil, Dolgov and Onwunta, for any way to take a step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchlr import checks
from torchlr.models.calls import run_at
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.nonlinear.optimality import is_met, relative_norms
from torchlr.solvers.nonlinear.outputs import exported
from torchlr.solvers.nonlinear.samples import Samples
from torchlr.solvers.nonlinear.solver import CrossOptimizer, Effort
from torchlr.solvers.risk.outcomes import Outcomes, Risk
from torchlr.solving.monitor import Monitor
from torchlr.solving.solution import Restart, Solution
from torchlr.statements.risk import CVaR, RiskControl, RiskMeasure
from torchlr.tensors.interface import LowRankTensor

_SHARPENING, _HALVINGS = 0.2, 12
_RANK_OF_FUNCTIONS, _MOST_REFINEMENTS = 16, 2
_SAMPLING = 1e-4  # The error of a mean over the samples of a tensor, in standard deviations.


class Walk(ABC):
    """One run of a method."""

    def __init__(self, options: "RiskOptimizer", problem: RiskControl) -> None:
        self._options, self._problem = options, problem
        self.effort, self.runs = Effort(options), 0
        self._samples, self._refinements = self._drawn(options.samples, 2), 0

    @property
    def functions(self) -> Cross:
        """The cross for functions of the cost."""
        rtol, rank = min(1e-2, 10 * self._options.tol), _RANK_OF_FUNCTIONS * 2**self._refinements
        return Cross(rtol=rtol, max_rank=rank, seed=self._options.seed, max_iterations=1)

    @property
    def finest(self) -> bool:
        return self._refinements == _MOST_REFINEMENTS

    def refine(self) -> None:
        """More samples of the tensors, and more rank for functions of the cost."""
        self._refinements += 1
        self._samples = self._drawn(self._options.samples * 4**self._refinements, 2)

    @abstractmethod
    def start(self, control: Tensor) -> Outcomes: ...

    @abstractmethod
    def line(
        self, at: Outcomes, measure: RiskMeasure, gradient: Tensor
    ) -> Callable[[float], Outcomes]:
        """The outcomes along a direction of descent, by the length of the step. The last ones that
        are asked for are the next `at`."""

    def _checked(self, control: Tensor, tensor: LowRankTensor) -> Outcomes:
        held = self._drawn(self.effort.checks, 5)
        function = partial(self._problem.model._with_gradients, control)
        self.runs += len(held.points)
        exact = run_at(function, held.points.numpy(), self._options.executor)
        return Outcomes(self._samples, control, tensor, held, exact)

    def _drawn(self, count: int, stream: int) -> Samples:
        grid, seed = self._problem.model.grid, self._options.seed
        return Samples(grid, count, seed, stream, continuous=self._problem.interpolate)


@dataclass(frozen=True, kw_only=True)
class RiskOptimizer(CrossOptimizer, ABC):
    statement: ClassVar[type] = RiskControl

    samples: int = 32768

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("samples", self.samples, minimum=64)

    @abstractmethod
    def _walk(self, problem: RiskControl) -> Walk: ...

    @torch.no_grad()
    def minimize(self, problem: RiskControl, *, format: str, x0: Any) -> Solution:
        model, monitor, walk = problem.model, Monitor(self, "optimality"), self._walk(problem)
        x0, state = x0 if isinstance(x0, Restart) else (x0, {})
        at = walk.start(model._clamp(model._control("x0", x0)))
        width = state.get("width", float(at.costs.abs().mean()) if x0 is None else 0.0)
        width *= bool(self.max_iterations)
        starts: dict[str, LowRankTensor] = {}
        best, polished, damping = None, False, _Damping()
        while True:
            measure = problem.risk._smoothed(width)
            now = _assessed(problem, at, at.risk(measure, walk.functions, starts))
            restart = Restart(at.control, {"width": width})
            monitor.record(at.control, now.residual, at.tensor._max_rank(), now.objective, restart)
            hopeful = walk.effort.adapt(now.optimality, now.tensor_error)
            if final := measure == problem.risk:
                converged = is_met(self.tol, now.optimality, now.error)
                if best is None or converged or now.residual < best.residual:
                    best = now
                floored = walk.finest and 2 * now.sampling_error > max(self.tol, now.optimality)
                if monitor.exhausted or floored or not hopeful:
                    break
                if converged:
                    # Bounds or exact corrections can end the iteration while the tensor is coarse.
                    if polished or at.cost_error() <= self.tol:
                        break
                    at, polished = walk.start(at.control), True
                    continue
            line = walk.line(at, measure, now.gradient)
            too_few = now.sampling_error > max(self.tol / 3, now.optimality / 10)
            if final and too_few and not walk.finest:
                walk.refine()
            length = damping(measure, at.control, now.gradient)
            at = _search(problem, measure, at, now.gradient, line, length)
            last = monitor.iterations + 1 >= self.max_iterations
            width = 0.0 if last else _SHARPENING * min(width, 5 * float(at.costs.std()))

        assert best is not None
        status = self._status(converged, monitor)
        return Solution(
            x=best.at.control.to(model._like),
            status=status,
            message=self._message(status, best.residual, best.error),
            residual=best.residual,
            iterations=monitor.iterations,
            history=tuple(monitor.history),
            objective=best.objective,
            cost=exported(best.at.cost, format, model._like),
            error=best.error,
            evaluations=walk.runs,
            risk=best.risk.value,
            value_at_risk=best.risk.threshold if isinstance(problem.risk, CVaR) else None,
        )


class _Iterate(NamedTuple):
    """The optimality has two standard errors, as the gradient of a `Risk` has."""

    at: Outcomes
    risk: Risk
    objective: float
    gradient: Tensor
    optimality: float
    sampling_error: float
    tensor_error: float

    @property
    def error(self) -> float:
        return math.hypot(self.sampling_error, self.tensor_error)

    @property
    def residual(self) -> float:
        return math.hypot(self.optimality, self.error)


def _assessed(problem: RiskControl, at: Outcomes, risk: Risk) -> _Iterate:
    model = problem.model
    own = problem.regularization * model._times_mass(at.control)
    gradient = risk.gradient + own
    moments = at.coordinates.T * at.samples.weights @ at.coordinates
    squares = (at.basis @ moments * at.basis).sum(1) + own**2
    free = model._free(at.control, gradient)
    norms = relative_norms(model, free, squares, gradient, risk.sampling_error, risk.tensor_error)
    return _Iterate(at, risk, risk.value + _control_cost(problem, at.control), gradient, *norms)


class _Damping:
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
    line: Callable[[float], Outcomes],
    first: float,
) -> Outcomes:
    """Armijo's rule, with room for the errors of the tensors."""
    before, error = at.sampled_risk(measure)
    for length in (first * 0.5**k for k in range(_HALVINGS)):
        trial = line(length)
        after, noise = trial.sampled_risk(measure)
        after += _control_cost(problem, trial.control)
        change = after - before - _control_cost(problem, at.control)
        slack = 3 * (error + noise) + _SAMPLING * float(at.costs.std()) + 1e-12 * abs(before)
        if change <= 1e-4 * float(gradient @ (trial.control - at.control)) + slack:
            break
    return trial


def _control_cost(problem: RiskControl, control: Tensor) -> float:
    return problem.regularization / 2 * float(control @ problem.model._times_mass(control))
