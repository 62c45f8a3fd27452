"""The deterministic problem at the mean parameters: the start, and the Hessian of every step."""

import scipy.optimize
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.factorization import factorize
from torchlr.linalg.factors import Factor, Inverse
from torchlr.linalg.krylov import conjugate_gradients
from torchlr.statements.fields import lumped
from torchlr.statements.linear_control import LinearControl
from torchlr.tensors.interface import LowRankTensor

_MOST_NEWTON_STEPS = 40
_CG_RTOL = 1e-2
_MOST_CG_STEPS = 1000


def times(factor: Factor, vector: Tensor) -> Tensor:
    return (factor @ vector[:, None])[:, 0]


class NominalModel:
    """The reduced cost with the operator at the mean parameters, corrected by observed gradients.

    Gradients are represented in the inner product of the lumped control mass, and divided by the
    regularization. The optimality conditions then read u = clamp(u − gradient).
    """

    def __init__(self, problem: LinearControl) -> None:
        self.problem = problem
        self._weights = problem.grid._nominal_weights()
        nominal = problem.operator._average(self._weights)
        self._inverse = Inverse(factorize("the operator at the mean parameters", nominal))
        self._load, self._target = self._nominal(problem._load), self._nominal(problem._target)
        self.lumped = lumped(problem._control_mass)
        self._updates: list[tuple[float, Tensor]] = []

    def norm(self, vector: Tensor) -> float:
        return float((vector * self.lumped.sqrt()).norm())

    def clamp(self, control: Tensor) -> Tensor:
        return control.clamp(self.problem._lower, self.problem._upper)

    def optimality(self, control: Tensor, gradient: Tensor) -> float:
        """The norm of the residual of the optimality conditions."""
        return self.norm(control - self.clamp(control - gradient))

    def uncertainty(self, control: Tensor, gradient: Tensor, errors: Tensor) -> float:
        """The standard error of `optimality`, from those of the gradient's entries.

        An active bound absorbs them. One that the control has not reached does not, though it
        caps the measure: the next step still depends on that entry.
        """
        trial = control - gradient
        absorbed = (self.clamp(trial + 2 * errors) - self.clamp(trial - 2 * errors)) / 4
        inside = (self.problem._lower < control) & (control < self.problem._upper)
        return self.norm(torch.where(inside, errors, absorbed))

    def pull_back(self, adjoints: Tensor) -> Tensor:
        """What each column of `adjoints` adds to the gradient."""
        scale = -self.problem.regularization * self.lumped[:, None]
        return self.problem._control_matrix.T @ adjoints / scale

    def gradient(self, control: Tensor, mean_adjoint: Tensor) -> Tensor:
        cost = times(self.problem._control_mass, control) / self.lumped
        return cost + self.pull_back(mean_adjoint[:, None])[:, 0]

    def control_cost(self, control: Tensor) -> float:
        square = float(control @ times(self.problem._control_mass, control))
        return self.problem.regularization / 2 * square

    def solution(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """The state and the adjoint."""
        state = times(self._inverse, times(self.problem._control_matrix, control) + self._load)
        return state, times(self._inverse.T, times(self.problem._mass, self._target - state))

    def response(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """How the state and the adjoint change with the control."""
        state = times(self._inverse, times(self.problem._control_matrix, step))
        return state, -times(self._inverse.T, times(self.problem._mass, state))

    def hessian(self, step: Tensor) -> Tensor:
        product = self.gradient(step, self.response(step)[1])
        for weight, vector in self._updates:
            product += weight * self.inner(vector, step) * vector
        return product

    def learn(self, step: Tensor, change: Tensor) -> None:
        """The BFGS update for a step that changed the true gradient by `change`.

        Without it the iteration diverges once the uncertainty doubles the Hessian.
        """
        predicted = self.hessian(step)
        if self.inner(change, step) > 0:
            self._updates.append((1 / self.inner(change, step), change))
            self._updates.append((-1 / self.inner(predicted, step), predicted))

    def optimum(self, tol: float) -> Tensor:
        """The optimal control of the deterministic problem."""
        zero = torch.zeros_like(self.lumped)
        return self.minimize(zero, self.gradient(zero, self.solution(zero)[1]), tol)

    def minimize(self, center: Tensor, gradient: Tensor, tol: float) -> Tensor:
        """Minimise the model that has this gradient at `center`, to the optimality `tol`."""
        control, converged = self._newton(center, gradient, tol)
        if not converged:
            # Semismooth Newton has no globalisation, and cycles on rare, badly conditioned models.
            control = self._descend(center, gradient)
            slope = gradient + self.hessian(control - center)
            polished, converged = self._newton(control, slope, tol)
            control = polished if converged else control
        return self.clamp(control)

    def _newton(self, control: Tensor, gradient: Tensor, tol: float) -> tuple[Tensor, bool]:
        root = self.lumped.sqrt()
        tol = max(tol, 1e-14 * self.norm(gradient))
        for _ in range(_MOST_NEWTON_STEPS):
            if self.optimality(control, gradient) <= tol:
                return control, True
            # The step is known where a bound is active. The rest is symmetric and definite.
            trial = control - gradient
            free = self.clamp(trial) == trial
            step = torch.where(free, 0.0, self.clamp(trial) - control)
            scale = root * free
            rhs = -scale * (gradient + self.hessian(step))
            error = max(_CG_RTOL * float(rhs.norm()), tol / 2)
            rest, solved = conjugate_gradients(
                lambda v, scale=scale: scale * self.hessian(v / root),  # type: ignore[misc]
                rhs,
                None,
                error=error,
                steps=_MOST_CG_STEPS,
            )
            if not solved and not rest.any():
                raise ValueError("the cost is not convex: mass or control_mass is indefinite")
            step += rest / root
            control, gradient = control + step, gradient + self.hessian(step)
        return control, False

    def _descend(self, center: Tensor, gradient: Tensor) -> Tensor:
        """Minimise by L-BFGS-B, in variables whose Euclidean norm is the control's."""
        root = self.lumped.sqrt()

        def cost(scaled: Array) -> tuple[float, Array]:
            step = torch.from_numpy(scaled) / root - center
            curved = self.hessian(step)
            return self.inner(gradient + curved / 2, step), to_numpy((gradient + curved) * root)

        lower, upper = (to_numpy(b * root) for b in (self.problem._lower, self.problem._upper))
        found = scipy.optimize.minimize(
            cost,
            to_numpy(self.clamp(center) * root),
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(lower, upper),
            options={"ftol": 0.0, "gtol": 0.0, "maxiter": _MOST_CG_STEPS, "maxcor": 30},
        )
        return torch.from_numpy(found.x) / root

    def inner(self, a: Tensor, b: Tensor) -> float:
        return float((a * self.lumped) @ b)

    def _nominal(self, field: Tensor | LowRankTensor) -> Tensor:
        if isinstance(field, LowRankTensor):
            field = field.contract(dict(enumerate(self._weights, start=1))).to_dense()
        return field.to("cpu", torch.float64)
