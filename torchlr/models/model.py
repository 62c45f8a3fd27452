"""A nonlinear model of a control and of uncertain parameters."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import as_numbers, as_real, as_vector
from torchlr.linalg.differentiation import recording
from torchlr.models import differences, fields
from torchlr.models.noise import Noise
from torchlr.models.simulator import Simulator
from torchlr.models.skipping import filled
from torchlr.models.time_steps import TimeSteps
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.parameters.joint import as_parameters

Function = Callable[[Tensor, Tensor], Any]

_DIFFERENCES = "finite-differences"
_SECANT = 6e-6  # The relative width of a difference that stands in for an infinite slope.


class Run(NamedTuple):
    """The N costs and the N × q states of a batch. A model without a state has q = 0."""

    costs: Tensor
    states: Tensor
    vjp: Callable[[Tensor, Tensor], Tensor]
    """Maps weights of the costs and states to the N × m gradient of their weighted sum."""


class Runner(Protocol):
    """The way of a model's runs while `minimize` records them. `ThroughRecord` explains each."""

    skips: bool
    parallel: bool

    def forward(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def tolerant(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def beside(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def again(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]: ...

    def usable(self, controls: Tensor, points: Tensor) -> Tensor: ...

    def differentiated(self, controls: Tensor, points: Tensor) -> Run: ...

    def with_gradients(self, controls: Tensor, points: Tensor) -> Tensor | None: ...


class Model:
    """A batched function of a control and of uncertain parameters.

    Args:
        function: maps N × m controls and N × d parameters, both float64 tensors, to N costs. Row s
            of the result may depend only on row s of both. Under constraints on the state it
            returns a pair: the costs, and the N × q values that are bounded. A `Simulator` wraps a
            function of numpy arrays.
        grid: the parameters' distributions, as `ParameterGrid` takes them. Results then hold under
            their law. Or a `ParameterGrid`, for the problem on just its nodes.
        start: the first control, of size m.
        bounds: (lower, upper) for the control. Each is a number, a vector or None. Or scipy's
            `Bounds`.
        control_mass: the matrix of the control's norm. By default the identity.
        adjoint: where derivatives come from. By default from autograd, so `function` must be
            written in torch. "finite-differences", the default for a `Simulator`, takes 2 m more
            runs for each. Or a function with the arguments of `function` that returns its result
            and a function `vjp`, as `torch.func.vjp` does: given weights in the form of the result,
            `vjp` returns the N × m gradient of the weighted sum by the controls.
        difference_step: of finite differences, in the units of the control: a number or a vector.
            By default each control gets its own. If `minimize` finds noise or ripple in the
            results, it widens them to suit that, and says so.

    Attributes:
        continuous, grid: whether the law is more than the grid that tensors are on, and that grid.
        by_differences: whether gradients are finite differences.
        noise: for an optimiser, the size of any noise or ripple that was found in the cost.
        start, lower, upper: float64 vectors. An absent bound is infinite.
        control_mass, lumped_mass: that matrix as a `toolkit.linalg.Matrix`, and its row sums.

    >>> grid = lr.ParameterGrid([scipy.stats.norm()] * 3)
    >>> lr.Model(lambda u, p: (u - p).square().sum(1), grid, start=[0, 0, 0], bounds=(-1, 1))
    Model(3 controls, grid of shape (9, 9, 9))
    """

    _runs: Runner | None = None
    _time_steps: TimeSteps | None = None  # Those of a control over time.

    def __init__(
        self,
        function: Function,
        grid: Any,
        *,
        start: Any,
        bounds: tuple[Any, Any] | None = None,
        control_mass: Any = None,
        adjoint: Function | str | None = None,
        difference_step: Any = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function, got {type(function).__name__}")
        if not (adjoint is None or callable(adjoint) or adjoint == _DIFFERENCES):
            raise ValueError(f'adjoint must be a function or "{_DIFFERENCES}", got {adjoint!r}')
        if adjoint is None and isinstance(function, Simulator):
            adjoint = (function._adjoint() if difference_step is None else None) or _DIFFERENCES
        if difference_step is not None and adjoint != _DIFFERENCES:
            raise ValueError(f'difference_step needs adjoint="{_DIFFERENCES}"')
        self.function = function
        self.continuous = not isinstance(grid, ParameterGrid)
        self.grid = (
            ParameterGrid(as_parameters("grid", grid)) if self.continuous else check_grid(grid)
        )
        self.continuous &= not self.grid._is_the_law
        self._adjoint, self.by_differences = adjoint, adjoint == _DIFFERENCES
        given = as_real("start", start).detach()
        if given.squeeze().ndim > 1 or not given.numel():
            raise ValueError(f"start must be a vector, got shape {tuple(given.shape)}")
        size = given.numel()
        if isinstance(function, Simulator):
            function._check_sizes(size, len(self.grid.shape))
        self._like = given.new_empty(0)
        self._step = _checked_step(difference_step, size)
        self.noise = 0.0
        self._calibrated: dict[bytes, Tensor] = {}
        self.lower, self.upper = fields.bounds(bounds, size)
        self.start = self.clamp(given.reshape(size).to("cpu", torch.float64))
        mass = torch.ones_like(self.start) if control_mass is None else control_mass
        self.control_mass = fields.mass_matrix("control_mass", mass, size, definite=True)
        self.lumped_mass = fields.lumped(self.control_mass).to(self.start)

    def __repr__(self) -> str:
        name = type(self).__name__
        shape = self.grid.shape
        over = f"{len(shape)} distributions" if self.continuous else f"grid of shape {shape}"
        return f"{name}({len(self.start)} controls, {over})"

    @property
    def difference_step(self) -> Tensor | None:
        """The caller's step of finite differences, for each control."""
        if self._step is None:
            return None
        return torch.as_tensor(self._step, dtype=torch.float64, device="cpu").expand_as(self.start)

    def clamp(self, control: Tensor) -> Tensor:
        """Project a control onto the bounds.

        Args:
            control: a vector of size m.

        Returns:
            The nearest control within the bounds.
        """
        return control.clamp(self.lower, self.upper)

    def as_control(self, name: str, value: Any) -> Tensor:
        """Check a control that a caller has given.

        Args:
            name: that of the argument, for the error.
            value: a vector of size m, or None for `start`.

        Returns:
            A float64 vector.
        """
        if value is None:
            return self.start
        if (steps := self._time_steps) is not None:
            value = steps.control(name, value, len(self.start) // steps.count)
        return as_vector(name, value, len(self.start)).detach().to(self.start)

    def free(self, control: Tensor, gradient: Tensor) -> Tensor:
        """Find the entries of a control that may move against a gradient.

        Args:
            control, gradient: vectors of size m. There may be a row of gradients for each of
                several points.

        Returns:
            True for each entry that no bound holds.
        """
        held_below = (control <= self.lower) & (gradient > 0)
        held_above = (control >= self.upper) & (gradient < 0)
        return ~(held_below | held_above)

    def with_gradients(self, controls: Tensor, points: Tensor) -> Tensor:
        """Run the model and its derivative.

        Args:
            controls: one control, or one for each point.
            points: N × d values of the parameters.

        Returns:
            N × (1 + m): at each point the cost, and then its gradient by the control.
        """
        if self._runs and (found := self._runs.with_gradients(controls, points)) is not None:
            return found
        costs, states, vjp = self.run_adjoint(controls, points)
        gradients = vjp(torch.ones_like(costs), torch.zeros_like(states))
        return torch.cat([costs[:, None], gradients], dim=1)

    def run_forward(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """Run the model.

        Args:
            controls: one control, or one for each point.
            points: N × d values of the parameters.

        Returns:
            The N costs and the N × q states.
        """
        return (self._runs.forward if self._runs else self._called)(controls, points)

    def run_adjoint(self, controls: Tensor, points: Tensor) -> Run:
        """Run the model, and keep what its derivatives need.

        Args:
            controls, points: as in `run_forward`.

        Returns:
            The same `costs` and `states`, and a function `vjp` that maps weights of both to the N ×
            m gradient of their weighted sum.
        """
        controls, runs = controls.expand(len(points), -1).clone(), self._runs
        skips, points = runs and runs.skips, runs.usable(controls, points) if runs else points
        if self.by_differences:
            steps, results = self._steps(controls[0]), self.run_forward(controls, points)
            forward = runs.beside if runs else self.run_forward
            parallel = runs is not None and runs.parallel
            vjp = differences.vjp(forward, self.clamp, steps, controls, points, results, parallel)
            run = Run(*results, vjp)
        else:
            run = (runs.differentiated if runs else self._differentiated)(controls, points)
            if not callable(self._adjoint):
                run = self._with_finite_slopes(run, controls, points)
        return run._replace(vjp=lambda *weights: filled(run.vjp(*weights))) if skips else run

    def _called(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """One call of the function. It gets copies, since it may write to them."""
        return checked_result(self.function(*_copies(controls, points)), len(points))

    def _differentiated(self, controls: Tensor, points: Tensor) -> Run:
        """One call of the adjoint, or of the function under autograd."""
        if callable(self._adjoint):
            return run_by_adjoint(self._adjoint, *_copies(controls, points))
        return _by_autograd(self.function, controls.expand(len(points), -1), points)

    def _of_rows(self, rows: Tensor) -> Tensor:
        """The cost and then the state, for each row of a control and a point."""
        return torch.column_stack(self._called(*rows.tensor_split([len(self.start)], 1)))

    def _tolerant(self, controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """`run_forward` for runs that may fail. Under a record their results are then NaN."""
        return (self._runs.tolerant if self._runs else self.run_forward)(controls, points)

    def _with_finite_slopes(self, run: Run, controls: Tensor, points: Tensor) -> Run:
        """A finite result may have no finite derivative, as a root or a norm at zero. A difference
        within the bounds then stands in for it."""

        def vjp(of_costs: Tensor, of_states: Tensor) -> Tensor:
            found = run.vjp(of_costs, of_states)
            if found.isfinite().all():
                return found
            defined = torch.column_stack([run.costs, run.states]).isfinite().all(1, keepdim=True)
            lost, found = defined & ~found.isfinite(), found.clone()
            for k in lost.any(0).nonzero()[:, 0].tolist():
                rows = lost[:, k]
                slopes = self._secants(controls[rows], points[rows], k)
                weights = torch.column_stack([of_costs, of_states])[rows]
                found[rows, k] = (slopes * weights).sum(1)
            return found

        return run._replace(vjp=vjp)

    @torch.no_grad()
    def _secants(self, controls: Tensor, points: Tensor, k: int) -> Tensor:
        def results(varied: Tensor) -> Tensor:
            return torch.column_stack(self._tolerant(varied, points))

        sizes = controls.abs().where(controls != 0, (self.upper - self.lower).clamp(max=1))
        above, below = (self.clamp(controls + side * _SECANT * sizes) for side in (1, -1))
        return differences.secants(results, controls, above, below, k)

    def _for_all_steps(self, values: Tensor) -> Tensor:
        """A vector with an entry for each of the state's, from one that may be for a single step
        of time."""
        return values

    def _with_state(self, sizes: Iterable[int]) -> "Model":
        """The model, for a statement that has bounds of these sizes on its state."""
        return self

    def _with_noise(self, noise: Noise) -> "Model":
        """A copy whose finite differences suit this noise."""
        found = copy.copy(self)
        found.noise, found._step = noise
        return found

    def _steps(self, control: Tensor) -> Tensor:
        """Return the finite-difference steps. They depend on the control, but not on its batch."""
        if (given := self.difference_step) is not None:
            return given
        key = control.numpy().tobytes()
        if (found := self._calibrated.get(key)) is None:
            point = self.grid._middle[None]
            found = differences.calibrated(self._tolerant, control, self.lower, self.upper, point)
            self._calibrated = {key: found}
        return found


def _checked_step(step: Any, size: int) -> float | Tensor | None:
    if step is None or fields.length(step) == 1:
        return None if step is None else checks.number("difference_step", step)
    steps = as_vector("difference_step", step, size).detach().to("cpu", torch.float64)
    checks.number("difference_step", float(steps.min()))
    return steps


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"model must be a Model, got {type(model).__name__}")
    return model


def _by_autograd(function: Function, controls: Tensor, points: Tensor) -> Run:
    remedy = (
        f'write it in torch, or give an adjoint, or adjoint="{_DIFFERENCES}". A function of numpy '
        "arrays goes in lr.Simulator"
    )
    with recording():
        controls = controls.clone().requires_grad_()
        try:
            costs, states = checked_result(function(*_copies(controls, points)), len(points))
        except RuntimeError as error:
            if "requires grad" not in str(error):
                raise
            raise TypeError(f"it leaves torch, so it has no gradient: {remedy}") from error
    if not (costs.requires_grad or states.requires_grad):
        raise TypeError(f"its result has no gradient: {remedy}")

    @recording()
    def vjp(of_costs: Tensor, of_states: Tensor) -> Tensor:
        pairs = [(v, w) for v, w in ((costs, of_costs), (states, of_states)) if v.requires_grad]
        values, weights = zip(*pairs, strict=True)
        return torch.autograd.grad(
            values, controls, weights, retain_graph=True, materialize_grads=True
        )[0]

    return Run(costs.detach(), states.detach(), vjp)


def run_by_adjoint(adjoint: Function, controls: Tensor, points: Tensor) -> Run:
    found = adjoint(controls, points)
    if not (isinstance(found, tuple) and len(found) == 2 and callable(found[1])):
        raise TypeError("adjoint must return a pair: the model's result, and a function")
    result, given_vjp = found
    costs, states = checked_result(result, len(points))

    def vjp(of_costs: Tensor, of_states: Tensor) -> Tensor:
        weights = (of_costs, of_states) if states.numel() else of_costs
        gradients = as_numbers("the adjoint's gradient", given_vjp(weights))
        if gradients.shape not in (controls.shape, (1, *controls.shape)):
            raise ValueError(
                f"the adjoint gave shape {tuple(gradients.shape)}, not {tuple(controls.shape)}"
            )
        return gradients.detach().to(controls, copy=True).reshape(controls.shape)

    return Run(costs.detach(), states.detach(), vjp)


def _copies(controls: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    whole = torch.contiguous_format
    controls = controls.expand(len(points), -1)
    return controls.clone(memory_format=whole), points.clone(memory_format=whole)


def checked_result(result: Any, count: int) -> tuple[Tensor, Tensor]:
    """Copies of the costs and the states, since the model may use its arrays again."""
    if isinstance(result, tuple) and len(result) > 2 and len(result) != count:
        raise ValueError(
            f"it returned a tuple of {len(result)}: return the costs, and one N × q array of all "
            "values that are bounded"
        )
    if not (isinstance(result, tuple) and len(result) == 2):
        result = (result, torch.zeros(count, 0, device="cpu"))
    costs, states = as_numbers("its cost", result[0]), as_numbers("its state", result[1])
    if costs.shape not in ((count,), (count, 1)):
        raise ValueError(
            f"its cost has shape {tuple(costs.shape)} for {count} points: each needs one"
        )
    if states.ndim not in (1, 2) or len(states) != count:
        raise ValueError(
            f"its state has shape {tuple(states.shape)} for {count} points: each needs a row"
        )
    states = states[:, None] if states.ndim == 1 else states
    costs, states = (part.to("cpu", torch.float64, copy=True) for part in (costs, states))
    return costs.reshape(-1), states
