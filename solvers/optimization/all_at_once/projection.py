"""A steady KKT system, projected on one spatial basis for its state and its adjoint.

Krylov vectors have far higher ranks than the solution, and each costs several roundings. Here the
Krylov method runs on small dense matrices, and the basis grows by what the residual lacks.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlr import BlockTensor, GalerkinControl, LinearSolver, LowRankTensor, Operator
from torchlr.solvers.linear.minres import MINRES
from torchlr.toolkit import LinearSystem, Preconditioner, Truncation, from_cores, to_cores
from torchlr.toolkit.linalg import (
    choose_rank,
    gmres,
    left_singular,
    spatial_inverse,
    unfold_operator,
)

_DIRECTIONS = 0.03  # The basis takes the residual's leading directions, down to this share of it.
_NEW = 1e-6  # A direction that has less than this share outside the basis is dropped.
_SLOW = 0.7  # If two rounds leave more than this share of the residual, MINRES goes on.
_INNER, _MOST_STEPS = 0.01, 200  # The projected residual, as a share of the last true one.
_ROUNDED = 0.03  # The share of the residual that rounding the iterate should add.


@dataclass(frozen=True, kw_only=True)
class SpatialProjection(LinearSolver):
    """`shifted` inverts the shifted state operator K + η M, at the mean."""

    problem: GalerkinControl = field(repr=False)
    shifted: Preconditioner = field(repr=False)

    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        reduced, x = _Reduced(self.problem, system), x0
        if isinstance(x0, BlockTensor):
            reduced.extend([_factors(block)[0] for block in x0.blocks[::2]])
        rest, errors, share = _rough_residual(system, x0), [1.0], _ROUNDED
        while len(errors) < 3 or errors[-1] < _SLOW * errors[-3]:
            reduced.extend(self._directions(rest))
            aim = max(_INNER * errors[-1], system.truncation.rtol / 3)
            x = reduced.solved(aim / 10, system.truncation.at(share * aim))
            rest = _rough_residual(system, x)
            energy = abs(float(rest.dot(system.preconditioner(rest))))
            errors.append(math.sqrt(energy) / system.b_norm)
            yield x, errors[-1]
            if errors[-1] >= errors[-2] / 3:  # The rounding may be what holds it back.
                share /= 10
        yield from MINRES().iterate(system, x if errors[-1] < 1 else x0)

    def _directions(self, rest: BlockTensor) -> list[Tensor]:
        inverse, mass = self.shifted.factors[0], self.problem.mass
        adjoints, states = inverse.T @ _leading(rest.blocks[0]), inverse @ _leading(rest.blocks[2])
        # An error of the adjoint drives the state, and one of the state the adjoint.
        return [adjoints, states, inverse @ (mass @ adjoints), inverse.T @ (mass @ states)]


def _rough_residual(system: LinearSystem, x: LowRankTensor | None) -> BlockTensor:
    truncation = Truncation(_DIRECTIONS, seed=system.truncation.seed)
    rest = system.b if x is None else system.residual_sum(x).round(truncation)
    assert isinstance(rest, BlockTensor)
    return rest


class _Reduced:
    """With the control eliminated, and the adjoint f in units of √β:

    M y W_α − Kᵀ f = target,    −K y − B M_u⁻¹ Bᵀ f = −load,

    where each matrix has a row for each spatial function, and a column for each polynomial.
    """

    def __init__(self, problem: GalerkinControl, system: LinearSystem) -> None:
        assert isinstance(system.b, BlockTensor)
        self._problem, self._root = problem, math.sqrt(problem.regularization)
        self._loads = [_factors(block) for block in system.b.blocks[::2]]
        self._weights = problem.cost_weights(problem.std_weight)[1].diagonal
        self._to_control = spatial_inverse(
            "control_mass", problem.control_mass.to_scipy(), "direct"
        )
        self._mean = problem.operator.mean_matrix()
        like = self._loads[0][0]
        self._basis = like[:, :0]
        self._controls = like.new_zeros(problem.control_matrix.shape[1], 0)
        self._x = like.new_zeros(2, 0, len(self._weights))

    def extend(self, parts: list[Tensor]) -> None:
        columns = torch.cat(parts, dim=1)
        columns = columns / columns.norm(dim=0).clamp(min=1e-300)
        for least in (_NEW, 0.5):  # The second pass restores the digits that the first has lost.
            columns = columns - self._basis @ (self._basis.T @ columns)
            squares, vectors = torch.linalg.eigh(columns.T @ columns)
            columns = columns @ (vectors * squares.abs().rsqrt())[:, squares > least**2]
        added = self._to_control @ (self._problem.control_matrix.T @ columns)
        self._basis = torch.cat([self._basis, columns], dim=1)
        self._controls = torch.cat([self._controls, added], dim=1)
        self._x = torch.nn.functional.pad(self._x, (0, 0, 0, columns.shape[1]))

    def solved(self, rtol: float, truncation: Truncation) -> BlockTensor:
        """By GMRES, after the inverse of the system at the mean parameters."""
        problem, V, root = self._problem, self._basis, self._root
        M, C = V.T @ (problem.mass @ V), (problem.control_matrix.T @ V).T @ self._controls
        mean = root * V.T @ torch.from_numpy(self._mean @ V.numpy())
        forward, backward = _projected(problem.operator, V)
        factors = [
            torch.linalg.lu_factor_ex(
                torch.cat([torch.cat([w * M, -mean.T], 1), torch.cat([-mean, -C], 1)])
            )[:2]
            for w in self._weights[[0, -1]]
        ]

        def inverse(rows: Tensor) -> Tensor:
            parts = rows.flatten(0, 1).tensor_split([1], dim=1)
            solved = [torch.linalg.lu_solve(*lu, b) for lu, b in zip(factors, parts, strict=True)]
            return torch.cat(solved, dim=1).reshape(rows.shape)

        def apply(x: Tensor) -> Tensor:
            y, f = x
            rows = M @ y * self._weights - root * backward(f), -root * forward(y) - C @ f
            return inverse(torch.stack(rows))

        pairs = zip((1, root), self._loads, strict=True)
        rhs = inverse(torch.stack([scale * V.T @ left @ right for scale, (left, right) in pairs]))
        error = rtol * float(rhs.norm())
        step = gmres(apply, rhs - apply(self._x), error=error, steps=_MOST_STEPS)[0]
        self._x = (self._x + step).nan_to_num(0, 0, 0)
        y, f = (_cut(part, truncation) for part in self._x)
        blocks = [(V @ y[0], y[1]), (self._controls @ f[0] / -root, f[1]), (root * V @ f[0], f[1])]
        return BlockTensor([from_cores([left[None], right[:, :, None]]) for left, right in blocks])


def _projected(K: Operator, basis: Tensor) -> tuple[Callable[[Tensor], Tensor], ...]:
    """The products of K and of its transpose with coordinates in the basis."""
    size = basis.shape[1]

    def of(A: Operator) -> Callable[[Tensor], Tensor]:
        first, second = A.stages
        found = unfold_operator(first, basis.new_ones(1, 1), basis[None]).project(basis[None])
        matrices = found.reshape(size, -1, size).transpose(0, 1).contiguous()
        return lambda y: second.mix((matrices @ y)[..., None])[0, :, :, 0]

    forward = of(K)
    return forward, forward if K.symmetric else of(K.T)


def _factors(x: LowRankTensor) -> tuple[Tensor, Tensor]:
    first, second = to_cores(x)
    return first[0], second[:, :, 0]


def _leading(x: LowRankTensor) -> Tensor:
    left, right = _factors(x)
    triangle: Tensor = torch.linalg.qr(right.T, mode="r").R
    return left @ triangle.T


def _cut(matrix: Tensor, truncation: Truncation) -> tuple[Tensor, Tensor]:
    """Only the polynomials' side is cut, which keeps the spatial functions smooth."""
    vectors, values = left_singular(matrix.T)
    rank = choose_rank(values, truncation.rtol * float(values.norm()), truncation.max_rank)
    kept = vectors[:, :rank]
    return matrix @ kept, kept.T.contiguous()
