"""The Gauss–Newton method for state, adjoint and control together."""

from collections.abc import Iterator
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
    Parametric,
    RiskControl,
    Solution,
    Status,
    multiply,
)
from torchlr.solvers.linear.block_amen import BlockAMEn
from torchlr.solvers.optimization.controls import moved
from torchlr.solvers.optimization.options import linear_solver_of
from torchlr.solvers.optimization.outputs import Cross, rounded_on
from torchlr.solvers.optimization.risk.kkt import (
    PRECONDITIONERS,
    Coupling,
    KKTSystem,
    MeanSystem,
    kkt_operator,
)
from torchlr.solvers.optimization.risk.objective import RiskObjective, RiskOptimizer
from torchlr.solvers.optimization.sampled.loop import Loop
from torchlr.solvers.optimization.sampled_newton.assessment import Decrement
from torchlr.solvers.optimization.sampled_newton.descent import Descent
from torchlr.solvers.optimization.sampled_newton.method import Newton
from torchlr.solvers.optimization.sampled_newton.tensors import Tensors
from torchlr.toolkit import (
    Iterate,
    LinearRun,
    ProductMeasure,
    Samples,
    Truncation,
    as_tensor,
    checks,
    from_cores,
    mode_products,
    rounded,
    to_cores,
)

# The smallest tolerance for the KKT residual, as a fraction of the tensors' tolerance. Without this
# floor, the ranks would grow without end where the gradient's error has another cause.
_LEAST_SHARE = 1e-3


@dataclass(frozen=True, kw_only=True)
class FullSpace(RiskOptimizer):
    """Solves `RiskControl` for an `EquationModel`, with one KKT system of tensors for each step.

    After §4 of Antil, Dolgov and Onwunta, "TTRISK: Tensor train decomposition algorithm for risk
    averse optimization". Sampling, line search and optimality are those of `ReducedNewton`, and
    so is the step wherever that of the KKT system would gain less than half as much. The model is
    run only to check the tensors and the steps. The regularization must be positive.

    It departs from the paper in three ways. The unknown is the adjoint of the cost alone, which is
    smooth, and not its product with the risk's slope. The threshold is eliminated. And the risk's
    curvature enters through the control's block, from samples.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol, tensors, samples: as in `ReducedNewton`.
        max_rank: a cap on the ranks, which wins over the tolerance.
        max_evaluations: the most runs of the model.
        seed: fixes the random numbers. No global generator is used.
        executor: a `concurrent.futures.Executor` for the runs of the model.
        cross_solver: the name of the method of the crosses, or an instance.
        linear_solver: that of the KKT systems: a name, or an instance.
        preconditioner: "control" takes the mean problem's Schur complement in the control, exactly.
            "matching" is the paper's approximation (39) of that in the adjoint, with the mean
            Jacobian in each factor.
    """

    tensors: str = "always"
    linear_solver: str | LinearSolver = BlockAMEn(enrichment=4)  # noqa: RUF009
    preconditioner: str = "control"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("tensors", self.tensors, ("always",))
        checks.choice("preconditioner", self.preconditioner, PRECONDITIONERS)
        if not linear_solver_of(self.linear_solver, None).takes_blocks:
            raise ValueError(
                'linear_solver must keep the blocks of a saddle point: use "block-amen"'
            )

    @torch.no_grad()
    def iterate(self, problem: RiskControl, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Gauss–Newton steps, each with new tensors."""
        if not isinstance(problem.model, EquationModel):
            raise TypeError(
                'the full-space method needs an EquationModel: else use solver="reduced-newton"'
            )
        model = problem.model
        if model.steps is not None:
            raise ValueError("the full-space method needs a steady equation: leave out solver")
        under_law = model.continuous or isinstance(model.operator, Parametric)
        if under_law or model.observation is not None or _has_nodal_factors(model):
            raise ValueError(
                "the full-space method needs an operator on a grid, no observation, and a "
                'nonlinearity without nodal factors: take solver="reduced-basis"'
            )
        if not problem.regularization:
            raise ValueError("the full-space method needs a positive regularization")
        objective = RiskObjective(self, problem)
        system = _FullSpace(self, objective, model)
        tensors = Tensors(objective, system.tensor, self.samples, always=True)
        method = Newton(objective, tensors, direction=system.direction)
        yield from Loop(method, x0)


def _has_nodal_factors(model: EquationModel) -> bool:
    if model.nonlinearity is None:
        return False
    values = model.linearized(model.start.new_full((1, model.operator.shape[0]), 0.5))[0]
    return not torch.allclose(values, values[:, :1], atol=0, equal_nan=True)


class _FullSpace:
    def __init__(self, options: FullSpace, objective: RiskObjective, model: EquationModel) -> None:
        self._options, self._objective = options, objective
        self._solver, self._model = linear_solver_of(options.linear_solver, None), model
        self._measure = ProductMeasure(model.grid.weights)
        self._roots = self._measure.roots
        self._target, self._load = (self._field(value) for value in (model.target, model.load))
        self._x = BlockTensor([0 * self._load] * 2)  # State and adjoint, scaled.
        # The control of the last step, if `_x` was solved for it.
        self._control: Tensor | None = None
        self._share = 1 / 2  # The residual's tolerance, as a fraction of the tensors'.
        self._residual = 0.0

    def tensor(self, point: Decrement, cross: Cross) -> Solution:
        """The tensor of the cost and its gradient. It reuses the last step's solve if that step was
        taken in full."""
        control, self._cross = point.at.control, cross
        accuracy = self._accuracy(1.0)
        if self._control is None or not self._control.equal(control):
            none_free = torch.zeros_like(control, dtype=torch.bool)
            fixed = Coupling(none_free, control.new_zeros(0, 0), self._roots, self._roots)
            jacobian, load = self._linearized(accuracy)
            mean = MeanSystem(self._model, jacobian)
            self._x = self._solve(jacobian, mean, fixed, load, control, control, accuracy)
        self._control = None
        found = self._outputs(point, accuracy)
        return Solution(
            x=found, status=Status.CONVERGED, message="", residual=0.0, iterations=0, history=()
        )

    def direction(self, point: Decrement, descent: Descent) -> Tensor:
        at, gradient, old = point.at, point.gradient.total, self._x
        model, accuracy = self._model, self._accuracy(point.optimality.value)
        jacobian, load = self._linearized(accuracy)
        mean = MeanSystem(model, jacobian)
        # The reduced step tells which bounds will hold.
        guess = moved(model, at.control, point.proposal.step)
        free = (model.lower < guess) & (guess < model.upper)
        # The risk's curvature is taken where the step ends. Where the cost hardly varies, as at a
        # control of zero, it is so large that it would allow no step.
        ahead = at.population.moved(point.proposal.step)
        envelope = point.soft.envelope(ahead.losses, ahead.samples.weights)
        rows = ahead.curvature(envelope)
        hessian = (
            self._objective.control_gradient(torch.eye(len(guess), device="cpu").to(guess))
            + rows.T @ rows
        )
        slopes = point.gradient.risk.envelope.slope(at.population.losses)
        coupling = Coupling(
            free, hessian[free][:, free], self._roots, self._tilted(ahead.samples, slopes)
        )

        def mean_force(x: BlockTensor) -> Tensor:
            adjoint = x.blocks[1].contract(dict(enumerate(coupling.means, start=1)))
            return (model.control_matrix.T @ adjoint.to_dense()[:, None])[:, 0]

        def control_response(force: Tensor) -> Tensor:
            solved = torch.linalg.solve(coupling.hessian, force[free])
            return torch.zeros_like(force).masked_scatter(free, solved)

        held = torch.where(free, at.control, guess)
        offset = held - control_response(gradient + hessian @ (held - at.control) - mean_force(old))
        self._x = self._solve(jacobian, mean, coupling, load, offset, guess, accuracy)
        self._control = moved(
            model, at.control, offset - control_response(mean_force(self._x)) - at.control
        )
        step = self._control - at.control
        curvature = step @ point.history.hessian.times(step) + (rows @ step).square().sum()
        if -(gradient @ step + curvature / 2) < point.proposal.gain / 2:
            return point.proposal.step  # The solve was too coarse for so short a step.
        self._control = moved(model, at.control, step)
        return step

    def _accuracy(self, optimality: float) -> Truncation:
        """The accuracy for a step, which is expected to cut the optimality by up to a factor of
        30."""
        wanted = self._cross.truncation
        rtol = min(wanted.rtol, max(2 * self._options.tol, optimality / 30))
        return replace(wanted, rtol=rtol, max_rank=self._options.max_rank)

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
        """Solve the KKT system for the state and the adjoint. `guess` approximates the resulting
        control, and sets the scale of each block row's residual."""
        model, M = self._model, {0: self._model.mass}
        b = BlockTensor(
            [-mode_products(self._target, M), load + self._field(mean.actuators @ offset)]
        )
        source = load + self._field(mean.actuators @ guess)
        misfit = mode_products(mode_products(source, {0: mean.inverse}) - self._target, M)
        sizes = [float(misfit.norm()) or 1.0, float(source.norm()) or float(misfit.norm()) or 1.0]
        sizes = [size / (float(b.norm()) or 1.0) for size in sizes]
        A = kkt_operator(model, jacobian, coupling)
        P = PRECONDITIONERS[self._options.preconditioner](model, mean, coupling)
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
        solver = replace(self._cross.solver, max_iterations=8)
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

    def _outputs(self, point: Decrement, accuracy: Truncation) -> LowRankTensor:
        model, fine = self._model, Truncation(self._share * accuracy.rtol / 3, seed=accuracy.seed)
        gradients = mode_products(self._scaled(self._x.blocks[1], -1), {0: model.control_matrix.T})
        stacked = BlockTensor([self._cost(fine), rounded_on(model.grid, gradients, fine)])
        tensor = from_cores(to_cores(stacked))
        exact, units = point.at.gradients, 1 / model.lumped_mass
        errors = ((point.at.samples.values(tensor)[:, 1:] - exact) ** 2 @ units).sum()
        sizes = (exact**2 @ units).sum()
        # A gradient is a difference of larger terms, so its error exceeds the residual.
        if (error := float((errors / sizes).sqrt())) > accuracy.rtol / 2:
            self._share = max(min(self._share, self._residual / error / 4), _LEAST_SHARE)
        return tensor

    def _tilted(self, samples: Samples, slopes: Tensor) -> list[Tensor]:
        """The marginals of the weights that the risk gives to the parameters. Their product
        approximates those weights in the Hessian."""
        shares = (samples.weights * slopes.clamp(min=0)).numpy()
        columns = zip(samples.indices.T, self._roots, strict=True)
        return [
            torch.from_numpy(np.bincount(i, shares / shares.sum(), len(root))) / root
            for i, root in columns
        ]

    def _field(self, value: Any) -> LowRankTensor:
        return self._scaled(as_tensor(value, self._model.operator.shape), 1)

    def _scaled(self, x: LowRankTensor, power: int) -> LowRankTensor:
        factors = (root**power for root in self._roots)
        return mode_products(x, dict(enumerate(factors, start=1)))
