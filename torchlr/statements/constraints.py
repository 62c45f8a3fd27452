"""Constraints on the control, and on the probability or the risk of a model's state."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks
from torchlr.errors import warn
from torchlr.linalg.arrays import as_list, as_real, to_numpy
from torchlr.models import differences, fields
from torchlr.models.array_function import ArrayFunction
from torchlr.models.model import Model
from torchlr.statements.risk_measures import RiskMeasure, check_risk

_STEP = 6e-6  # The relative step of central differences: the cube root of the machine epsilon.
_LEAST_PROBABILITY = 1e-10  # Samples reach no further into a tail.


class ChanceConstraint:
    """The model's state may leave its bounds with this probability at most.

    Args:
        bounds: (lower, upper). Each is None, a number, or a vector with an entry for each of the
            state's, which may be infinite.
        probability: that of a violation, such as 0.01 for a reliability of 99%.
        joint: whether that is of a violation anywhere in the state. Otherwise each entry has it to
            itself.

    >>> model = lr.Model(lambda u, p: (u[:, 0], p - u), [scipy.stats.norm()], start=[0.0])
    >>> safe = lr.ChanceConstraint(bounds=(None, 0), probability=1e-3)
    >>> found = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation(), constraints=[safe]))
    >>> round(float(found.x), 1), round(found.violation, 3)
    (3.1, 0.001)
    """

    def __init__(self, *, bounds: tuple[Any, Any], probability: float, joint: bool = False) -> None:
        self.lower, self.upper = fields.bounds(bounds, max(map(fields.length, fields.pair(bounds))))
        if not (self.lower.isfinite() | self.upper.isfinite()).any():
            raise ValueError("bounds has no finite bound, so nothing is constrained")
        self.probability = checks.fraction("probability", probability)
        if self.probability < _LEAST_PROBABILITY:
            raise ValueError(
                f"probability must be at least {_LEAST_PROBABILITY}, got {probability}"
            )
        if not isinstance(joint, bool | np.bool_):
            raise TypeError(f"joint must be True or False, got {joint!r}")
        self.joint = bool(joint)

    def __repr__(self) -> str:
        return f"ChanceConstraint(probability={self.probability:g}, joint={self.joint})"


class RiskConstraint:
    """The risk of each entry of the model's state is at most `upper`.

    Args:
        risk: a `RiskMeasure`.
        upper: a number, or a vector with an entry for each of the state's, which may be infinite.
    """

    def __init__(self, *, risk: RiskMeasure, upper: Any) -> None:
        self.risk = check_risk(risk)
        given = as_real("upper", upper, allow_infinite=True)
        self.lower, self.upper = fields.bounds((None, given.reshape(-1)), given.numel())
        if not self.upper.isfinite().any():
            raise ValueError("upper has no finite entry, so nothing is constrained")

    def __repr__(self) -> str:
        return f"RiskConstraint({self.risk})"


class ControlConstraint:
    """`lower` ≤ g(u) ≤ `upper`, as `RiskControl` keeps one of scipy's constraints.

    Args:
        name: that of the argument, for errors.
        given: a `LinearConstraint`, a `NonlinearConstraint` or a dict of scipy's.
        start: a control, at which g is tried.

    Attributes:
        matrix: that of a linear g, or None.
    """

    def __init__(self, name: str, given: Any, start: Tensor) -> None:
        self._name, self.matrix = name, None
        if isinstance(given, scipy.optimize.LinearConstraint):
            dense = given.A.toarray() if scipy.sparse.issparse(given.A) else given.A
            self.matrix = as_real(f"{name}.A", np.array(dense)).double()
            if self.matrix.shape[1] != len(start):
                shape = tuple(self.matrix.shape)
                raise ValueError(f"{name}.A has shape {shape}, but there are {len(start)} controls")
        else:
            self._function = ArrayFunction(name, given.fun, start)
            self._given_jacobian = None
            if callable(given.jac):
                dense = partial(_densely, given.jac)
                self._given_jacobian = ArrayFunction(f"{name}.jac", dense, start)
            share = given.finite_diff_rel_step
            self._step = _STEP if share is None else as_real(f"{name}.finite_diff_rel_step", share)
            self._clamp: Callable[[Tensor], Tensor] = torch.clone
        if np.any(given.keep_feasible):
            warn(
                f"{name} has keep_feasible, which is not kept: the result meets the constraint, "
                "but the model may be run at controls that do not. Only its bounds always hold",
                UserWarning,
            )
        size = len(self.values(start))
        try:
            self.lower, self.upper = fields.bounds(
                [np.squeeze(b) for b in (given.lb, given.ub)], size
            )
        except ValueError as error:
            raise ValueError(f"in {name}, {error}") from None

    def values(self, control: Tensor) -> Tensor:
        """Evaluate the constraint's function.

        Args:
            control: the vector u.

        Returns:
            The vector g(u).
        """
        if self.matrix is not None:
            return self.matrix @ control
        return self._function(control).reshape(-1)

    def jacobian(self, control: Tensor, sizes: Tensor) -> Tensor:
        """Differentiate the constraint's function.

        Args:
            control: the vector u.
            sizes: the typical size of each control, for finite differences where neither `jac` nor
                autograd gives a finite derivative.

        Returns:
            A matrix with a row for each entry of g.
        """
        if self.matrix is not None:
            return self.matrix
        found = self._exact_jacobian(control)
        steps = self._step * sizes
        above, below = self._clamp(control + steps), self._clamp(control - steps)
        for k in (~found.isfinite()).any(0).nonzero()[:, 0].tolist():
            with np.errstate(invalid="ignore"):
                slopes = differences.secants(self.values, control, above, below, k)
            found[:, k] = found[:, k].where(found[:, k].isfinite(), slopes)
        return found

    def _exact_jacobian(self, control: Tensor) -> Tensor:
        """The caller's, or autograd's, or else NaN."""
        shape = len(self.lower), len(control)
        if self._given_jacobian is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                given = self._given_jacobian(control)
            if given.numel() != math.prod(shape) or (
                given.squeeze().ndim > 1 and given.shape != shape
            ):
                raise ValueError(f"{self._name}.jac has shape {tuple(given.shape)}, not {shape}")
            return given.reshape(shape).clone()
        values, vjp = self._function.differentiated(control)
        if vjp is None:
            return control.new_full(shape, math.nan)
        return torch.stack(
            [vjp(row.reshape(values.shape)) for row in control.new_ones(shape[0]).diag()]
        )


Constraint = ChanceConstraint | RiskConstraint | ControlConstraint


def checked_constraints(given: Any, model: Model) -> tuple[Constraint, ...]:
    if given is None or (isinstance(given, list | tuple) and not given):
        return ()
    listed = as_list(
        "constraints", given if isinstance(given, list | tuple) else [given], "constraints"
    )
    found = tuple(_checked(f"constraints[{k}]", item, model) for k, item in enumerate(listed))
    _check_linear(found, model)
    return found


def _checked(name: str, given: Any, model: Model) -> Constraint:
    if isinstance(given, Constraint):
        return given
    if isinstance(given, Mapping):  # scipy's older form.
        checks.choice(f"type of {name}", given.get("type"), ("eq", "ineq"))
        function, jacobian, extra = given.get("fun"), given.get("jac"), given.get("args", ())
        if not callable(function):
            raise TypeError(f'{name}["fun"] must be a function, got {type(function).__name__}')
        given = scipy.optimize.NonlinearConstraint(
            lambda u: function(u, *extra),
            0.0,
            0.0 if given["type"] == "eq" else math.inf,
            (lambda u: jacobian(u, *extra)) if callable(jacobian) else "2-point",
        )
    if not isinstance(given, scipy.optimize.LinearConstraint | scipy.optimize.NonlinearConstraint):
        raise TypeError(
            f"{name} must be a ChanceConstraint, a RiskConstraint, or scipy's LinearConstraint or "
            f"NonlinearConstraint; got {type(given).__name__}"
        )
    found = ControlConstraint(name, given, model.start)
    found._clamp = partial(torch.clamp, min=model.lower, max=model.upper)
    if not found.values(model.start).isfinite().all():
        raise ValueError(f"{name} is not finite at the model's start")
    return found


def _check_linear(constraints: tuple[Constraint, ...], model: Model) -> None:
    """Check that some control within the bounds meets the linear constraints.

    The error names the first constraint that makes this impossible.
    """
    rows: list[Tensor] = []
    for k, given in enumerate(constraints):
        if not isinstance(given, ControlConstraint) or given.matrix is None:
            continue
        rows.append(torch.column_stack([given.matrix, given.lower, given.upper]))
        table = to_numpy(torch.cat(rows))
        # The solver's tolerances are absolute, so rows and controls are brought to size 1.
        table = table / np.abs(table[:, :-2]).max(1, keepdims=True).clip(1e-300)
        units = 1 / np.where(table[:, :-2].any(0), np.abs(table[:, :-2]).max(0), 1.0)
        limits = [
            table[:, -2],
            table[:, -1],
            *(to_numpy(b) / units for b in (model.lower, model.upper)),
        ]
        sizes = np.abs(np.concatenate(limits[:2]))
        scale = sizes[np.isfinite(sizes)].max(initial=0) or 1.0
        lower, upper, least, most = (limit / scale for limit in limits)
        found = scipy.optimize.milp(
            np.zeros(len(units)),
            constraints=(table[:, :-2] * units, lower, upper),
            bounds=scipy.optimize.Bounds(least, most),
        )
        if found.status == 2:
            others = " and the constraints before it" if len(rows) > 1 else ""
            raise ValueError(
                f"constraints[{k}] is infeasible: no control meets it within the model's "
                f"bounds{others}"
            )


def _densely(jacobian: Callable[[Any], Any], control: Any) -> Any:
    found = jacobian(control)
    return found.toarray() if scipy.sparse.issparse(found) else found
