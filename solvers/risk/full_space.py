"""The Gauss–Newton method for state, adjoint and control together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.factors import Diagonal
from torchlr.linalg.truncation import Truncation
from torchlr.models.equation import EquationModel
from torchlr.operators.operator import Operator
from torchlr.operators.tensor_valued import ElementwiseOperator
from torchlr.solvers.block_amen import BlockAMEn
from torchlr.solvers.cross.functions import elementwise
from torchlr.solvers.cross.solver import Cross
from torchlr.solvers.nonlinear.box import moved
from torchlr.solvers.nonlinear.outputs import rounded
from torchlr.solvers.risk.iteration import RiskOptimizer, Walk
from torchlr.solvers.risk.kkt import (
    Coupling,
    KKTSystem,
    MeanSystem,
    SchurPreconditioner,
    kkt_operator,
)
from torchlr.solvers.risk.outcomes import Outcomes
from torchlr.solvers.risk.step import best_step, control_hessian
from torchlr.solving.linear import run
from torchlr.solving.solver import LinearSolver, resolve_linear
from torchlr.statements.fields import as_tensor
from torchlr.statements.risk import RiskControl, RiskMeasure
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor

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
        if not resolve_linear(self.linear_solver, None).takes_blocks:
            raise ValueError(
                'linear_solver must keep the blocks of a saddle point: use "block-amen"'
            )

    def _walk(self, problem: RiskControl) -> Walk:
        if not isinstance(problem.model, EquationModel):
            raise TypeError(
                'the full-space method needs an EquationModel: else use solver="reduced-newton"'
            )
        if not problem.regularization:
            raise ValueError("the full-space method needs a positive regularization")
        return _FullSpace(self, problem, problem.model)


class _FullSpace(Walk):
    def __init__(self, options: FullSpace, problem: RiskControl, model: EquationModel) -> None:
        super().__init__(options, problem)
        self._solver, self._model = resolve_linear(options.linear_solver, None), model
        self._roots = self._samples.measure.roots
        self._target, self._load = (self._field(value) for value in (model._target, model._load))
        self._x = BlockTensor._of([0 * self._load] * 2)  # State and adjoint, scaled.
        self._share = 1 / 2  # Of the tolerance, for the residual.
        self._residual = 0.0

    def start(self, control: Tensor) -> Outcomes:
        accuracy = self._accuracy()
        none_free = torch.zeros_like(control, dtype=torch.bool)
        fixed = Coupling(none_free, control.new_zeros(0, 0), self._roots, self._roots)
        jacobian, load = self._linearized(accuracy)
        mean = MeanSystem(self._model, jacobian)
        self._x = self._solve(jacobian, mean, fixed, load, control, control, accuracy)
        return self._outcomes(control, accuracy)

    def line(
        self, at: Outcomes, measure: RiskMeasure, gradient: Tensor
    ) -> Callable[[float], Outcomes]:
        accuracy = self._accuracy()
        model, envelope, old = self._model, at.envelope(measure), self._x
        jacobian, load = self._linearized(accuracy)
        mean = MeanSystem(model, jacobian)
        # The mean system tells which bounds will hold.
        step = best_step(self._problem, measure, at, gradient, mean.hessian)
        guess = moved(at.control, step, model._lower, model._upper)
        free = (model._lower < guess) & (guess < model._upper)
        curvatures = self._samples.weights * envelope.curvature(at.costs)
        hessian = control_hessian(self._problem) + at.spread(curvatures)
        means = self._tilted(envelope.slope(at.costs))
        coupling = Coupling(free, hessian[free][:, free], self._roots, means)

        def pull(x: BlockTensor) -> Tensor:
            adjoint = x.blocks[1].contract(dict(enumerate(coupling.means, start=1)))
            return (model._control_matrix.T @ adjoint.to_dense()[:, None])[:, 0]

        def answer(force: Tensor) -> Tensor:
            solved = torch.linalg.solve(coupling.hessian, force[free])
            return torch.zeros_like(force).masked_scatter(free, solved)

        held = torch.where(free, at.control, guess)
        offset = held - answer(gradient + hessian @ (held - at.control) - pull(old))
        new = self._solve(jacobian, mean, coupling, load, offset, guess, accuracy)
        step = offset - answer(pull(new)) - at.control

        def along(length: float) -> Outcomes:
            self._x = new
            if length != 1:
                between = length * new + (1 - length) * old
                self._x = between.round(rtol=self._share * accuracy.rtol / 30)
            control = moved(at.control, length * step, model._lower, model._upper)
            return self._outcomes(control, accuracy)

        return along

    def _accuracy(self) -> Cross:
        return replace(self.effort.cross, max_rank=self._options.max_rank, max_iterations=8)

    def _solve(
        self,
        jacobian: Operator,
        mean: MeanSystem,
        coupling: Coupling,
        load: LowRankTensor,
        offset: Tensor,
        guess: Tensor,
        accuracy: Cross,
    ) -> BlockTensor:
        """`guess` is near the control that will come out."""
        model, M = self._model, {0: self._model._mass}
        b = BlockTensor._of([-self._target._map(M), load + self._field(mean.actuators @ offset)])
        source = load + self._field(mean.actuators @ guess)
        misfit = (source._map({0: mean.inverse}) - self._target)._map(M)
        sizes = [float(misfit.norm()) or 1.0, float(source.norm()) or float(misfit.norm()) or 1.0]
        sizes = [size / (float(b.norm()) or 1.0) for size in sizes]
        A, P = kkt_operator(model, jacobian, coupling), SchurPreconditioner(model, mean, coupling)
        goal = Truncation(self._share * accuracy.rtol, accuracy.max_rank, accuracy.seed)
        found = run(self._solver, KKTSystem(A, b, goal, P, "blocks", sizes=sizes), self._x)
        self._residual = found.residual
        return BlockTensor._of(found.x.blocks)

    def _linearized(self, accuracy: Cross) -> tuple[Operator, LowRankTensor]:
        """The Jacobian at the present state, and the load of the equation that is linear there."""
        model = self._model
        if model._nonlinearity is None:
            return model.operator, self._load
        y = self._scaled(self._x.blocks[0], -1)
        laws = dict(enumerate(self._samples.measure.weights, start=1))
        options = replace(accuracy, rtol=accuracy.rtol / 10)

        def rest_of(values: Tensor, slopes: Tensor) -> Tensor:
            return slopes * values - model._linearized(values)[0]

        slope = elementwise(lambda values: model._linearized(values)[1], [y], options, laws).x
        rest = elementwise(rest_of, [y, slope], options, laws).x
        return model.operator + ElementwiseOperator(slope), self._load + self._scaled(rest, 1)

    def _cost(self, truncation: Truncation) -> LowRankTensor:
        """½ (y − target)ᵀ M (y − target), as the sum of the squares of a few rows."""
        misfit = self._scaled((self._x.blocks[0] - self._target)._round(truncation), -1)
        first, *cores = misfit._to_cores(Truncation())
        values, vectors = torch.linalg.eigh(first[0].T @ (self._model._mass @ first[0]))
        rows = (vectors * (values.clamp(min=0) / 2).sqrt()).T
        root = self._load._from_cores([rows[None], *cores], Truncation())
        # Scaled once, so that the square is rounded in the root mean square.
        square = root._round_product(self._scaled(root, 1), truncation)
        total = square._map_mode(0, lambda rows: rows.sum(0, keepdim=True))
        return self._scaled(total._round(truncation), -1)

    def _outcomes(self, control: Tensor, accuracy: Cross) -> Outcomes:
        model, fine = self._model, Truncation(self._share * accuracy.rtol / 3, seed=accuracy.seed)
        gradients = self._scaled(self._x.blocks[1], -1)._map({0: model._control_matrix.T})
        tensor = BlockTensor._of([self._cost(fine), rounded(gradients, model.grid, fine)])._merged()
        found = self._checked(control, tensor)
        errors = ((found.predicted - found.exact)[:, 1:] ** 2 @ (1 / model._lumped)).sum()
        sizes = (found.exact[:, 1:] ** 2 @ (1 / model._lumped)).sum()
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
        return self._scaled(as_tensor(value, self._model.operator.shape, "tt"), 1)

    def _scaled(self, x: LowRankTensor, power: int) -> LowRankTensor:
        factors = (Diagonal(root**power) for root in self._roots)
        return x._map(dict(enumerate(factors, start=1)))
