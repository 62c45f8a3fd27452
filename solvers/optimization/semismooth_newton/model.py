"""The deterministic problem at the mean parameters: the start, and the Hessian of every step."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchlr import LinearControl, LowRankTensor, ParameterGrid
from torchlr.toolkit import ProductMeasure, Samples, box_qp
from torchlr.toolkit.linalg import Factor, fibre_systems, lumped, spatial_inverse

# The Hessian is a dense matrix up to this many controls and this many entries in their state
# responses. Its steps are then exact however small the regularization is. Beyond either limit,
# matrix-free steps are faster.
_DENSE_CONTROLS, _DENSE_RESPONSES = 512, 2**19
# The samples for a mean Hessian. Each takes a factorisation. Fewer would miss the parameters at
# which the operator is softest.
_HESSIAN_SAMPLES = 64


class NominalModel:
    """The reduced cost with the operator at the mean parameters, corrected by observed gradients.

    Gradients are represented in the inner product of the lumped control mass, and divided by the
    regularization. The optimality conditions then read u = clamp(u − gradient).
    """

    def __init__(self, problem: LinearControl) -> None:
        self.problem = problem
        self._weights = _nominal_weights(problem.grid)
        nominal = problem.operator.mean_matrix(self._weights)
        self._inverse = spatial_inverse("the operator at the mean parameters", nominal, "direct")
        self._load, self._target = self._nominal(problem.load), self._nominal(problem.target)
        self.lumped = lumped(problem.control_mass)
        self._updates: list[tuple[float, Tensor]] = []
        size, count = problem.control_matrix.shape
        dense = count <= _DENSE_CONTROLS and size * count <= _DENSE_RESPONSES
        self._matrix = self._dense([(1.0, self._inverse)]) if dense else None
        self._sampled = False

    def norm(self, vector: Tensor) -> float:
        return float((vector * self.lumped.sqrt()).norm())

    def clamp(self, control: Tensor) -> Tensor:
        return control.clamp(self.problem.lower, self.problem.upper)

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
        inside = (self.problem.lower < control) & (control < self.problem.upper)
        return self.norm(torch.where(inside, errors, absorbed))

    def gradient_terms(self, adjoints: Tensor) -> Tensor:
        """What each column of `adjoints` adds to the gradient."""
        scale = -self.problem.regularization * self.lumped[:, None]
        return self.problem.control_matrix.T @ adjoints / scale

    def gradient(self, control: Tensor, mean_adjoint: Tensor) -> Tensor:
        cost = self.problem.control_mass.times(control) / self.lumped
        return cost + self.gradient_terms(mean_adjoint[:, None])[:, 0]

    def control_cost(self, control: Tensor) -> float:
        square = float(control @ self.problem.control_mass.times(control))
        return self.problem.regularization / 2 * square

    def solution(self, control: Tensor) -> tuple[Tensor, Tensor]:
        """The state and the adjoint."""
        state = self._inverse.times(self.problem.control_matrix.times(control) + self._load)
        return state, self._inverse.T.times(self.problem.mass.times(self._target - state))

    def response(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """How the state and the adjoint change with the control."""
        state = self._inverse.times(self.problem.control_matrix.times(step))
        return state, -self._inverse.T.times(self.problem.mass.times(state))

    def hessian(self, step: Tensor) -> Tensor:
        if self._matrix is not None:
            return self._matrix @ step / self.lumped
        product = self.gradient(step, self.response(step)[1])
        for weight, vector in self._updates:
            product += weight * self.inner(vector, step) * vector
        return product

    def learn(self, step: Tensor, change: Tensor) -> None:
        """The BFGS update for a step that changed the true gradient by `change`.

        Without it the iteration diverges once the uncertainty doubles the Hessian.
        """
        predicted = self.hessian(step)
        pairs = [
            (1 / self.inner(change, step), change),
            (-1 / self.inner(predicted, step), predicted),
        ]
        if self._matrix is None:
            self._updates += pairs
            return
        for weight, vector in pairs:
            self._matrix += weight * torch.outer(self.lumped * vector, self.lumped * vector)

    def sample(self, seed: int) -> int:
        """Once, replace a dense Hessian by its mean over some points. Returns their number."""
        if self._matrix is None or self._sampled:
            return 0
        samples, self._sampled = Samples(self.problem.grid, _HESSIAN_SAMPLES, seed, "Hessian"), True
        weights = ProductMeasure(self.problem.grid.weights).weights
        systems = fibre_systems(self.problem.operator, weights)  # Reuses the gradient's setup.
        matrices = map(systems.matrix, systems.coefficients(samples.indices))
        inverses = (
            spatial_inverse("the operator", matrix, "direct", reused=False) for matrix in matrices
        )
        self._matrix = self._dense(zip(samples.weights.tolist(), inverses, strict=True))
        return len(samples.weights)

    def _dense(self, inverses: Iterable[tuple[float, Factor]]) -> Tensor:
        """The Hessian in the Euclidean inner product, as a weighted mean over these operators."""
        problem, identity = self.problem, torch.eye(len(self.lumped), device="cpu").to(self.lumped)
        sources, found = problem.control_matrix @ identity, problem.control_mass @ identity
        for weight, inverse in inverses:
            states = inverse @ sources
            found = found + weight / problem.regularization * states.T @ (problem.mass @ states)
        return (found + found.T) / 2

    def optimum(self, tol: float, *, relative: bool = False) -> Tensor:
        """The optimal control of the deterministic problem."""
        start = self.clamp(torch.zeros_like(self.lumped))
        gradient = self.gradient(start, self.solution(start)[1])
        if relative and gradient.any():  # Scale `tol` by the length of a steepest descent step.
            curvature = self.inner(gradient, self.hessian(gradient)) / self.norm(gradient) ** 2
            tol *= min(self.norm(gradient) / abs(curvature), self.optimality(start, gradient))
        return self.minimize(start, gradient, tol)

    def minimize(self, center: Tensor, gradient: Tensor, tol: float) -> Tensor:
        """Minimise the model that has this gradient at `center`, to the optimality `tol`."""
        if self.optimality(center, gradient) <= tol:
            return self.clamp(center)
        root = self.lumped.sqrt()  # Times this, a control's norm is the Euclidean one.

        def product(scaled: Tensor) -> Tensor:
            return root * self.hessian(scaled / root)

        if self.inner(gradient, self.hessian(gradient)) <= 0:
            raise ValueError("the cost is not convex: mass or control_mass is indefinite")
        lower, upper = (root * (b - center) for b in (self.problem.lower, self.problem.upper))
        dense = None if self._matrix is None else self._matrix / root / root[:, None]
        step = box_qp(product if dense is None else dense, root * gradient, lower, upper, tol=tol)
        found = torch.where(step <= lower, self.problem.lower, center + step / root)
        return self.clamp(torch.where(step >= upper, self.problem.upper, found))

    def inner(self, a: Tensor, b: Tensor) -> float:
        return float((a * self.lumped) @ b)

    def _nominal(self, field: Tensor | LowRankTensor) -> Tensor:
        if isinstance(field, LowRankTensor):
            field = field.contract(dict(enumerate(self._weights, start=1))).to_dense()
        return field.to("cpu", torch.float64)


def _nominal_weights(grid: ParameterGrid) -> list[Tensor]:
    """Weights that interpolate linearly, between the two nearest nodes, at each mean.

    They are not negative, so they keep a family of positive definite matrices so.
    """
    result = []
    for nodes, weights in zip(grid.independent.nodes, grid.weights, strict=True):
        nominal = torch.zeros_like(weights)
        if len(nodes) == 1:
            nominal[0] = 1.0
        else:
            mean = nodes @ weights
            above = int(torch.searchsorted(nodes, mean).clamp(1, len(nodes) - 1))
            nominal[above] = (mean - nodes[above - 1]) / (nodes[above] - nodes[above - 1])
            nominal[above - 1] = 1 - nominal[above]
        result.append(nominal)
    return result
