"""The Gauss–Newton method for state, adjoint and control together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import (
    BlockTensor,
    ElementwiseOperator,
    EquationModel,
    LinearSolver,
    LowRankTensor,
    Operator,
    RiskControl,
    multiply,
)
from torchlr.solvers.linear.block_amen import BlockAMEn
from torchlr.solvers.optimization.controls import moved
from torchlr.solvers.optimization.options import linear_solver_of
from torchlr.solvers.optimization.outputs import Cross, rounded_on
from torchlr.solvers.optimization.risk.iteration import Line, RiskOptimizer, StepMethod
from torchlr.solvers.optimization.risk.kkt import (
    Coupling,
    KKTSystem,
    MeanSystem,
    SchurPreconditioner,
    kkt_operator,
)
from torchlr.solvers.optimization.risk.outcomes import Outcomes
from torchlr.solvers.optimization.risk.step import best_step, control_hessian
from torchlr.toolkit import (
    LinearRun,
    ProductMeasure,
    RiskMeasure,
    Truncation,
    as_tensor,
    from_cores,
    mode_products,
    rounded,
    to_cores,
)

# Of the tolerance, for the residual of the KKT system. Below it, ranks would grow without end where
# the gradient's error has another cause.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, kw_only=True)
class FullSpace(RiskOptimizer):
    """Solves `RiskControl` for an `EquationModel`, with one KKT system of tensors for each step.

    After §4 of Antil, Dolgov and Onwunta, "TTRISK: Tensor train decomposition algorithm for risk
    averse optimization". Continuation, line search and optimality are those of `ReducedNewton`. The
    model is run only to check the tensors. The regularization must be positive.
    """

    linear_solver: str | LinearSolver = BlockAMEn(enrichment=4)  # noqa: RUF009

    def __post_init__(self) -> None:
        super().__post_init__()
        if not linear_solver_of(self.linear_solver, None).takes_blocks:
            raise ValueError(
                'linear_solver must keep the blocks of a saddle point: use "block-amen"'
            )

    def _method(self, problem: RiskControl) -> StepMethod:
        if not isinstance(problem.model, EquationModel):
            raise TypeError(
                'the full-space method needs an EquationModel: else use solver="reduced-newton"'
            )
        if not problem.regularization:
            raise ValueError("the full-space method needs a positive regularization")
        return _FullSpace(self, problem, problem.model)


class _FullSpace(StepMethod):
    def __init__(self, options: FullSpace, problem: RiskControl, model: EquationModel) -> None:
        super().__init__(options, problem)
        self._solver, self._model = linear_solver_of(options.linear_solver, None), model
        self._measure = ProductMeasure(model.grid.weights)
        self._roots = self._measure.roots
        self._target, self._load = (self._field(value) for value in (model.target, model.load))
        self._x = BlockTensor([0 * self._load] * 2)  # State and adjoint, scaled.
        self._share = 1 / 2  # Of the tolerance, for the residual.
        self._residual = 0.0

    def outcomes(self, control: Tensor) -> Outcomes:
        accuracy = self._accuracy()
        none_free = torch.zeros_like(control, dtype=torch.bool)
        fixed = Coupling(none_free, control.new_zeros(0, 0), self._roots, self._roots)
        jacobian, load = self._linearized(accuracy)
        mean = MeanSystem(self._model, jacobian)
        self._x = self._solve(jacobian, mean, fixed, load, control, control, accuracy)
        return self._outcomes(control, accuracy)

    def line(self, at: Outcomes, measure: RiskMeasure, gradient: Tensor) -> Line:
        accuracy = self._accuracy()
        model, envelope, old = self._model, at.envelope(measure), self._x
        jacobian, load = self._linearized(accuracy)
        mean = MeanSystem(model, jacobian)
        # The mean system tells which bounds will hold.
        step = best_step(self._problem, measure, at, gradient, mean.hessian)
        guess = moved(model, at.control, step)
        free = (model.lower < guess) & (guess < model.upper)
        # The risk's curvature is taken where the step ends. Where the cost hardly varies, as at a
        # control of zero, it is so large that it would allow no step.
        ahead = at.costs + at.coordinates @ (at.basis.T @ step)
        weights = self._samples.weights
        curvatures = weights * measure.envelope(ahead, weights).curvature(ahead)
        hessian = control_hessian(self._problem) + at.spread(curvatures)
        means = self._tilted(envelope.slope(at.costs))
        coupling = Coupling(free, hessian[free][:, free], self._roots, means)

        def mean_force(x: BlockTensor) -> Tensor:
            adjoint = x.blocks[1].contract(dict(enumerate(coupling.means, start=1)))
            return (model.control_matrix.T @ adjoint.to_dense()[:, None])[:, 0]

        def control_response(force: Tensor) -> Tensor:
            solved = torch.linalg.solve(coupling.hessian, force[free])
            return torch.zeros_like(force).masked_scatter(free, solved)

        held = torch.where(free, at.control, guess)
        offset = held - control_response(gradient + hessian @ (held - at.control) - mean_force(old))
        new = self._solve(jacobian, mean, coupling, load, offset, guess, accuracy)
        step = offset - control_response(mean_force(new)) - at.control

        def along(length: float) -> Outcomes:
            self._x = new
            if length != 1:
                between = length * new + (1 - length) * old
                self._x = between.round(rtol=self._share * accuracy.rtol / 30)
            control = moved(model, at.control, length * step)
            return self._outcomes(control, accuracy)

        return Line(step, along)

    def _accuracy(self) -> Truncation:
        return replace(self.accuracy.cross.truncation, max_rank=self._options.max_rank)

    def _solve(
        self,
        jacobian: Operator,
        mean: MeanSystem,
        coupling: Coupling,
        load: LowRankTensor,
        offset: Tensor,
        guess: Tensor,
        accuracy: Truncation,
    ) -> BlockTensor:
        """`guess` is near the control that will come out."""
        model, M = self._model, {0: self._model.mass}
        b = BlockTensor(
            [-mode_products(self._target, M), load + self._field(mean.actuators @ offset)]
        )
        source = load + self._field(mean.actuators @ guess)
        misfit = mode_products(mode_products(source, {0: mean.inverse}) - self._target, M)
        sizes = [float(misfit.norm()) or 1.0, float(source.norm()) or float(misfit.norm()) or 1.0]
        sizes = [size / (float(b.norm()) or 1.0) for size in sizes]
        A, P = kkt_operator(model, jacobian, coupling), SchurPreconditioner(model, mean, coupling)
        goal = Truncation(self._share * accuracy.rtol, accuracy.max_rank, accuracy.seed)
        found = LinearRun(
            self._solver, KKTSystem(A, b, goal, P, "blocks", sizes=sizes), self._x
        ).solution()
        self._residual = found.residual
        return BlockTensor(found.x.blocks)

    def _linearized(self, accuracy: Truncation) -> tuple[Operator, LowRankTensor]:
        """The Jacobian at the present state, and the load of the equation that is linear there."""
        model = self._model
        if model.nonlinearity is None:
            return model.operator, self._load
        y = self._scaled(self._x.blocks[0], -1)
        laws = dict(enumerate(self._measure.weights, start=1))
        solver = replace(self.accuracy.cross.solver, max_iterations=8)
        cross = Cross(solver, accuracy.at(accuracy.rtol / 10))

        def rest_of(values: Tensor, slopes: Tensor) -> Tensor:
            return slopes * values - model.linearized(values)[0]

        slope = cross.of_entries(lambda values: model.linearized(values)[1], [y], laws)
        rest = cross.of_entries(rest_of, [y, slope], laws)
        return model.operator + ElementwiseOperator(slope), self._load + self._scaled(rest, 1)

    def _cost(self, truncation: Truncation) -> LowRankTensor:
        """½ (y − target)ᵀ M (y − target), as the sum of the squares of a few rows."""
        misfit = self._scaled(rounded(self._x.blocks[0] - self._target, truncation), -1)
        first, *cores = to_cores(misfit)
        values, vectors = torch.linalg.eigh(first[0].T @ (self._model.mass @ first[0]))
        rows = (vectors * (values.clamp(min=0) / 2).sqrt()).T
        root = from_cores([rows[None], *cores])
        # Scaled once, so that the square is rounded in the root mean square.
        square = multiply(root, self._scaled(root, 1), rtol=truncation.rtol, seed=truncation.seed)
        total = square.mode_product(rows.new_ones(1, len(rows)), 0)
        return self._scaled(rounded(total, truncation), -1)

    def _outcomes(self, control: Tensor, accuracy: Truncation) -> Outcomes:
        model, fine = self._model, Truncation(self._share * accuracy.rtol / 3, seed=accuracy.seed)
        gradients = mode_products(self._scaled(self._x.blocks[1], -1), {0: model.control_matrix.T})
        stacked = BlockTensor([self._cost(fine), rounded_on(model.grid, gradients, fine)])
        tensor = from_cores(to_cores(stacked))
        found = self._checked(control, tensor)
        errors = ((found.predicted - found.exact)[:, 1:] ** 2 @ (1 / model.lumped_mass)).sum()
        sizes = (found.exact[:, 1:] ** 2 @ (1 / model.lumped_mass)).sum()
        # A gradient is a difference of larger terms, so its error exceeds the residual.
        if (error := float((errors / sizes).sqrt())) > accuracy.rtol / 2:
            self._share = max(min(self._share, self._residual / error / 4), _LEAST_SHARE)
        return found

    def _tilted(self, slopes: Tensor) -> list[Tensor]:
        """The marginals of the weights that the risk gives to the parameters, whose product stands
        for those weights in the Hessian."""
        shares = (self._samples.weights * slopes.clamp(min=0)).numpy()
        columns = zip(self._samples.indices.T, self._roots, strict=True)
        return [
            torch.from_numpy(np.bincount(i, shares / shares.sum(), len(root))) / root
            for i, root in columns
        ]

    def _field(self, value: Any) -> LowRankTensor:
        return self._scaled(as_tensor(value, self._model.operator.shape), 1)

    def _scaled(self, x: LowRankTensor, power: int) -> LowRankTensor:
        factors = (root**power for root in self._roots)
        return mode_products(x, dict(enumerate(factors, start=1)))
