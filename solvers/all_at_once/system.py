"""The KKT system, and its block-diagonal preconditioner."""

import math
from typing import Any

import torch

from torchlr.linalg.factors import Diagonal, Factor, Matrix
from torchlr.linalg.inverses import Chain, Chebyshev
from torchlr.linalg.truncation import Truncation
from torchlr.operators.blocks import BlockOperator, BlockPreconditioner
from torchlr.operators.operator import KroneckerOperator
from torchlr.operators.preconditioners import (
    FunctionPreconditioner,
    MeanPreconditioner,
    Preconditioner,
    RichardsonPreconditioner,
    UllmannPreconditioner,
)
from torchlr.statements.fields import lumped
from torchlr.statements.galerkin_control import GalerkinControl
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor

PRECONDITIONERS = ("mean", "ullmann", "richardson")
_CHEBYSHEV_STEPS = 5


def kkt_system(problem: GalerkinControl, format: str) -> tuple[BlockOperator, BlockTensor]:
    """For the state y, the control u and the adjoint f, where M_α weighs deviations by 1 + α:

    M_α y − Kᵀ f = M target,    β M_u u + Bᵀ f = 0,    −K y + B u = −load.

    A constraint adds the multipliers of state and adjoint as two more blocks.
    """
    K, B = problem._equation(), problem._control_matrix
    tracking = {0: problem._mass, **problem._weights(problem.std_weight)}
    effort = {0: problem._control_mass.scaled(problem.regularization), **problem._weights()}
    if problem._constraint is not None and problem._constraint.shape[0] == B.shape[1]:
        raise ValueError("constraint must not have as many rows as there are controls")
    rows: list[list[Any]] = [[tracking, None, -K.T], [None, effort, {0: B.T}], [-K, {0: B}, None]]
    target = problem._as_tensor(problem._target, format)
    target = target._map({0: problem._mass, **problem._weights()})
    blocks = [target, (0 * target._ones())._map({0: B.T}), -problem._source(format)]
    if problem._constraint is not None:
        C = problem._constraint.scaled(-1.0)
        held = -problem._as_tensor(problem._constrained, format)
        rows[0] += [None, {0: C.T}]
        rows[1] += [None, None]
        rows[2] += [{0: C.T}, None]
        rows += [[None, None, {0: C}, None, None], [{0: C}, *[None] * 4]]
        blocks += [0 * held, held]
    return BlockOperator(rows), BlockTensor(blocks)


def block_diagonal(
    problem: GalerkinControl, A: BlockOperator, kind: str, spatial: str, tol: float
) -> Preconditioner:
    """The inverses of the two mass blocks, and of Z M_α⁻¹ Zᵀ for the Schur complement.

    That complement is K M_α⁻¹ Kᵀ + B (β M_u)⁻¹ Bᵀ. With Z = K + η M and η² = (1 + α) / β, both of
    its terms are matched, and what is left bounds the eigenvalues whatever the mesh and β are
    (Pearson and Wathen, "A new approximation of the Schur complement in preconditioners for
    PDE-constrained optimization").
    """
    weights, K = problem._weights(problem.std_weight), problem._equation()
    eta = math.sqrt((1 + problem.std_weight) / problem.regularization)
    Z = K + KroneckerOperator([{0: matching(problem).scaled(eta)}], K.shape)
    shapes = [(size, *A.shape[1:]) for size in A._sizes]
    of_state = _inverse("mass", problem._mass, weights, 1.0)
    of_control = _inverse(
        "control_mass", problem._control_mass, problem._weights(), problem.regularization
    )
    blocks = [Preconditioner(of_state, shapes[0]), Preconditioner(of_control, shapes[1])]
    middle: dict[int, Factor] = {0: problem._mass, **weights}
    inner = (UllmannPreconditioner if kind == "ullmann" else MeanPreconditioner)(Z, spatial=spatial)
    if kind != "richardson":
        chains = {k: Chain([f.T, middle[k], f]) for k, f in inner._factors.items()}
        return BlockPreconditioner(A, [*blocks, Preconditioner(middle | chains, shapes[2])])
    transposed = Preconditioner({k: f.T for k, f in inner._factors.items()}, Z.shape)
    forward = RichardsonPreconditioner(Z, inner=inner, rtol=tol / 10)
    backward = RichardsonPreconditioner(Z.T, inner=transposed, rtol=tol / 10)
    return BlockPreconditioner(A, [*blocks, _Sandwich(forward, middle, backward)])


class _Sandwich(FunctionPreconditioner):
    def __init__(
        self, forward: Preconditioner, middle: dict[int, Factor], backward: Preconditioner
    ) -> None:
        super().__init__(lambda x: backward(forward(x)._map(middle)), forward.shape)
        self._steps = forward, middle, backward

    def _rounded(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        forward, middle, backward = self._steps
        return backward._rounded(forward._rounded(x, truncation)._map(middle), truncation)


def _inverse(
    name: str, mass: Matrix, weights: dict[int, Matrix], scale: float
) -> dict[int, Factor]:
    spatial = mass.scaled(scale)
    diagonal = isinstance(spatial, Diagonal)
    first = Diagonal(1 / spatial.values) if diagonal else Chebyshev(name, spatial, _CHEBYSHEV_STEPS)
    return {0: first, **{mode: Diagonal(1 / w.values) for mode, w in weights.items()}}


def matching(problem: GalerkinControl) -> Matrix:
    """A matrix N with N M⁻¹ N ≈ B M_u⁻¹ Bᵀ: the mass matrix if the control acts like the state."""
    B, mass = problem._control_matrix, problem._mass
    if B.key == mass.key == problem._control_mass.key:
        return mass
    reach = abs(B.to_scipy())
    pushed = torch.from_numpy(reach @ (reach.sum(0) / lumped(problem._control_mass).numpy()))
    return Diagonal((pushed * lumped(mass)).sqrt())
