"""The KKT system, and its block-diagonal preconditioner."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlr import (
    BlockOperator,
    BlockPreconditioner,
    BlockTensor,
    ChebyshevPreconditioner,
    GalerkinControl,
    KroneckerOperator,
    LowRankTensor,
    MeanPreconditioner,
    Operator,
    RichardsonPreconditioner,
    UllmannPreconditioner,
)
from torchlr.toolkit import LazySum, Preconditioner, Truncation, mode_products, ones_like
from torchlr.toolkit.linalg import Diagonal, Factor, Matrix, lumped

PRECONDITIONERS = ("mean", "ullmann", "richardson")
# The Chebyshev steps that invert a mass matrix. Each costs one product and halves the error.
_CHEBYSHEV_STEPS = 5


def kkt_system(problem: GalerkinControl, format: str) -> tuple[BlockOperator, BlockTensor]:
    """The KKT system for the state y, the control u and the adjoint f, in which M_α weighs
    deviations from the mean by 1 + α:

    M_α y − Kᵀ f = M target,    β M_u u + Bᵀ f = 0,    −K y + B u = −load.

    A constraint adds the multipliers of state and adjoint as two more blocks.
    """
    K, B = problem.equation(), problem.control_matrix
    tracking = {0: problem.mass, **problem.cost_weights(problem.std_weight)}
    control_cost = {
        0: problem.control_mass.scaled(problem.regularization),
        **problem.cost_weights(),
    }
    if problem.constraint is not None and problem.constraint.shape[0] == B.shape[1]:
        raise ValueError("constraint must not have as many rows as there are controls")
    rows: list[list[Any]] = [
        [tracking, None, -K.T],
        [None, control_cost, {0: B.T}],
        [-K, {0: B}, None],
    ]
    target = problem.as_tensor(problem.target, format)
    target = mode_products(target, {0: problem.mass, **problem.cost_weights()})
    blocks = [target, mode_products(0 * ones_like(target), {0: B.T}), -problem.source(format)]
    if problem.constraint is not None:
        C = problem.constraint.scaled(-1.0)
        held = -problem.as_tensor(problem.constraint_values, format)
        rows[0] += [None, {0: C.T}]
        rows[1] += [None, None]
        rows[2] += [{0: C.T}, None]
        rows += [[None, None, {0: C}, None, None], [{0: C}, *[None] * 4]]
        blocks += [0 * held, held]
    return BlockOperator(rows), BlockTensor(blocks)


def block_diagonal(
    problem: GalerkinControl,
    A: BlockOperator,
    kind: str,
    spatial: str,
    tol: float,
    inner: Preconditioner | None = None,
) -> Preconditioner:
    """The inverses of the two mass blocks, and of Z M_α⁻¹ Zᵀ for the Schur complement.

    That complement is K M_α⁻¹ Kᵀ + B (β M_u)⁻¹ Bᵀ. With Z = K + η M and η² = (1 + α) / β, both of
    its terms are matched, and what is left bounds the eigenvalues whatever the mesh and β are
    (Pearson and Wathen, "A new approximation of the Schur complement in preconditioners for
    PDE-constrained optimization").
    """
    weights = problem.cost_weights(problem.std_weight)
    shapes = [(size, *A.shape[1:]) for size in A.sizes]
    of_state = _inverse("mass", problem.mass, weights, 1.0)
    of_control = _inverse(
        "control_mass", problem.control_mass, problem.cost_weights(), problem.regularization
    )
    blocks = [Preconditioner(of_state, shapes[0]), Preconditioner(of_control, shapes[1])]
    middle: dict[int, Factor] = {0: problem.mass, **weights}
    inner = inner or shifted_inverse(problem, kind, spatial)
    if kind != "richardson":
        chains = {k: _Chain([f.T, middle[k], f]) for k, f in inner.factors.items()}
        return BlockPreconditioner(A, [*blocks, Preconditioner(middle | chains, shapes[2])])
    Z = _shifted(problem)
    transposed = Preconditioner({k: f.T for k, f in inner.factors.items()}, Z.shape)
    forward = RichardsonPreconditioner(Z, inner=inner, rtol=tol / 10)
    backward = RichardsonPreconditioner(Z.T, inner=transposed, rtol=tol / 10)
    return BlockPreconditioner(A, [*blocks, _Sandwich(forward, middle, backward)])


def shifted_inverse(problem: GalerkinControl, kind: str, spatial: str) -> Preconditioner:
    cls = UllmannPreconditioner if kind == "ullmann" else MeanPreconditioner
    return cls(_shifted(problem), spatial=spatial)


def _shifted(problem: GalerkinControl) -> Operator:
    K, eta = problem.equation(), math.sqrt((1 + problem.std_weight) / problem.regularization)
    return K + KroneckerOperator([{0: matching(problem).scaled(eta)}], K.shape)


class _Sandwich(Preconditioner):
    """The product backward · middle · forward, whose outer two factors round their results."""

    def __init__(
        self, forward: Preconditioner, middle: dict[int, Factor], backward: Preconditioner
    ) -> None:
        super().__init__({}, forward.shape)
        self._forward, self._middle, self._backward = forward, middle, backward

    def __call__(self, x: LowRankTensor) -> LowRankTensor:
        return self._backward(mode_products(self._forward(x), self._middle))

    def apply(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        half = mode_products(self._forward.apply(x, truncation), self._middle)
        return self._backward.apply(half, truncation)

    def apply_to_sum(self, total: LazySum[LowRankTensor], truncation: Truncation) -> LowRankTensor:
        half = mode_products(self._forward.apply_to_sum(total, truncation), self._middle)
        return self._backward.apply(half, truncation)


def _inverse(
    name: str, mass: Matrix, weights: dict[int, Matrix], scale: float
) -> dict[int, Factor]:
    spatial = mass.scaled(scale)
    diagonal = isinstance(spatial, Diagonal)
    first = Diagonal(1 / spatial.diagonal) if diagonal else _chebyshev(name, spatial)
    return {0: first, **{mode: Diagonal(1 / w.diagonal) for mode, w in weights.items()}}


def _chebyshev(name: str, mass: Matrix) -> Factor:
    operator = KroneckerOperator([{0: mass}], mass.shape[:1])
    try:
        return ChebyshevPreconditioner(operator, steps=_CHEBYSHEV_STEPS).factors[0]
    except ValueError:
        raise ValueError(f"{name} must be symmetric and positive definite") from None


def matching(problem: GalerkinControl) -> Matrix:
    """A matrix N with N M⁻¹ N ≈ B M_u⁻¹ Bᵀ: the mass matrix if the control acts like the state."""
    B, mass = problem.control_matrix, problem.mass
    if B.key == mass.key == problem.control_mass.key:
        return mass
    reach = abs(B.to_scipy())
    pushed = torch.from_numpy(reach @ (reach.sum(0) / lumped(problem.control_mass).numpy()))
    return Diagonal((pushed * lumped(mass)).sqrt())


class _Chain(Factor):
    """A product of factors."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        self._factors = factors
        self.shape = (factors[0].shape[0], factors[-1].shape[1])

    @property
    def T(self) -> Factor:
        return _Chain([factor.T for factor in reversed(self._factors)])

    def __matmul__(self, matrix: Tensor) -> Tensor:
        for factor in reversed(self._factors):
            matrix = factor @ matrix
        return matrix
