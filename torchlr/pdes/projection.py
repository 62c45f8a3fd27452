"""A state equation, projected on one spatial basis."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.linalg.newton import lu_inverse, newton
from torchlr.linalg.principal import principal_directions
from torchlr.models.state_equation import StateEquation
from torchlr.parameters.families import Affine
from torchlr.pdes.geometry import Geometry
from torchlr.watching import heartbeat

_BATCH_ENTRIES = 2**18  # The entries of one batch's matrices or states, which stay in the cache.
_DEVICE_ENTRIES = 2**27  # Those of a batch on another device, whose every call has a fixed cost.
# The accuracy of the nonlinearity's slopes in a Jacobian. Residuals are exact, so it sets only how
# fast Newton's method converges.
_SLOPES_RTOL = 3e-3
_NEWTON_SHARE = 1e-2  # The share of the basis's error that Newton's last step may have.


class Basis(NamedTuple):
    """Orthonormal columns, their singular values, and some states that they were made from."""

    columns: Array
    sizes: Array
    states: Array


class Batch(NamedTuple):
    """The projected solutions at some points. Those that have failed are NaN.

    Attributes:
        states, forces: the coordinates of the states, and the cost's gradient by those.
        adjoints: maps such gradients to the coordinates of their adjoints.
        jacobians: computes the projected matrices.
    """

    costs: Tensor
    states: Tensor
    forces: Tensor
    adjoints: Callable[[Tensor], Tensor]
    jacobians: Callable[[], Tensor]


class Projection:
    """Its gradients are the exact ones of its own costs. They are right where the basis holds the
    true state and its test functions hold the true adjoint, and a cost errs by the product of the
    two errors. A linear equation's samples are solved on the device of its results, and only their
    coefficients and coordinates travel. A nonlinearity is a function of the CPU's arrays.

    Args:
        families: the operator, the load and the target.
        rtol: the relative error that the basis has.

    Attributes:
        trial, test: n × r, the basis and its test functions.
        actuators: m × r. A gradient by the control is this times the coordinates of an adjoint.
        observed: the observations of the basis.
    """

    def __init__(
        self,
        equation: StateEquation,
        families: Sequence[Affine],
        geometry: Geometry,
        basis: Basis,
        rtol: float,
    ) -> None:
        self._newton = partial(newton, rtol=max(_NEWTON_SHARE * rtol, 1e-10))
        self._equation, self._geometry, self.basis = equation, geometry, basis
        self._operator, self._load, self._target = families
        columns = np.ascontiguousarray(basis.columns)
        self.trial, self.rank = torch.from_numpy(columns), len(basis.sizes)
        self.test = test = torch.from_numpy(np.ascontiguousarray(geometry.tests(columns)))
        device = equation.like.device if equation.nonlinearity is None else test.device
        terms = torch.stack([self.projected(term) for term in self._operator.terms])
        self._terms, steps = terms.to(device), equation.steps
        self._derivative = steps and self.projected(steps.derivative).to(device)
        self._loads, self.actuators = self._load.rows @ test, equation.control_matrix.T @ test
        self.observed = equation.observed(self.trial.T).T
        self._centre = torch.from_numpy(columns.T @ (geometry.inner @ basis.states.mean(1)))
        # The misfit is expanded about a typical one, so that a large offset costs no digits.
        self._usual = self._target.coefficients(equation.grid._centre[None])[0]
        usual = self.observed @ self._centre - self._usual @ self._target.rows
        parts = torch.column_stack([self.observed, -self._target.rows.T, usual])
        self._gram = parts.T @ (equation.mass @ parts)

    def projected(self, matrix: Any) -> Tensor:
        """The r × r projection of a sparse matrix. A spatial one acts at each step of time."""
        heartbeat()
        images = matrix @ self.trial.numpy().reshape(matrix.shape[1], -1)
        return self.test.T @ torch.from_numpy(images).view_as(self.trial)

    def batches(self, controls: Tensor, points: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Cut N points, with one control or N, into parts for `solved`."""
        nonlinear = self._equation.nonlinearity is not None
        entries = _BATCH_ENTRIES if self._terms.is_cpu else _DEVICE_ENTRIES
        size = max(8, entries // max(self.rank**2, len(self.trial) * nonlinear))
        coefficients, loads = self._operator.coefficients(points), self._load.coefficients(points)
        targets = self._target.coefficients(points) - self._usual
        sources = loads @ self._loads + controls @ self.actuators
        rest = torch.column_stack([sources, targets, torch.ones_like(points[:, 0])])
        return list(zip(coefficients.split(size), rest.split(size), strict=True))

    def solved(self, coefficients: Tensor, rest: Tensor) -> Batch:
        heartbeat()
        matrices = torch.tensordot(coefficients.to(self._terms.device), self._terms, dims=1)
        if self._derivative is not None:
            matrices += self._derivative
        sources, targets = rest.tensor_split([self.rank], dim=1)
        if self._equation.nonlinearity is None:
            states, adjoints, jacobians = _linear(matrices, sources)
        else:
            states, adjoints, jacobians = self._nonlinear(matrices, sources)
        misfits = torch.cat([states - self._centre, targets], dim=1)
        weighted = misfits @ self._gram
        costs = (misfits * weighted).sum(1) / 2
        return Batch(costs, states, weighted[:, : self.rank], adjoints, jacobians)

    @cached_property
    def _slopes(self) -> tuple[Tensor, Tensor]:
        """A basis for the nonlinearity's slopes, and the projection of each of its diagonals."""
        assert self._equation.nonlinearity is not None
        states = torch.from_numpy(self.basis.states.T.copy())
        slopes = self._equation.nonlinearity.linearized(states)[1].numpy().T
        slopes = np.column_stack([slopes, np.ones(len(slopes))])
        columns = slopes / np.linalg.norm(slopes, axis=0).clip(1e-300)
        basis = torch.from_numpy(principal_directions(columns, _SLOPES_RTOL)[0])
        terms = torch.stack([(self.test.T * part) @ self.trial for part in basis.T])
        return basis, terms.flatten(1)

    def _nonlinear(
        self, matrices: Tensor, sources: Tensor
    ) -> tuple[Tensor, Callable[[Tensor], Tensor], Callable[[], Tensor]]:
        nonlinearity, (basis, terms) = self._equation.nonlinearity, self._slopes
        assert nonlinearity is not None
        start, full, inverses = self._centre.expand(len(sources), -1), sources, []

        def residual(states: Tensor) -> Tensor:
            nonlocal full
            full = (states[:1] if states is start else states) @ self.trial.T
            linear = (states[:, None] @ matrices.mT)[:, 0]
            return linear + nonlinearity(full) @ self.test - sources

        def jacobians(slopes: Tensor) -> Tensor:
            return matrices + (slopes @ basis @ terms).view(-1, self.rank, self.rank)

        def factorized() -> Callable[[Tensor], Tensor]:
            inverses.append(inverse := lu_inverse(jacobians(nonlinearity.linearized(full)[1])))
            del inverses[:-1]
            return lambda errors: inverse(errors, False)

        states, converged = self._newton(residual, factorized, start)
        slopes = nonlinearity.linearized(states @ self.trial.T)[1]

        def adjoints(forces: Tensor) -> Tensor:
            def of_adjoints(rows: Tensor) -> Tensor:
                linear = (rows[:, None] @ matrices)[:, 0]
                return linear + (rows @ self.test.T).mul_(slopes) @ self.trial - forces

            def transposed(errors: Tensor) -> Tensor:
                return inverses[0](errors, True)

            found = self._newton(of_adjoints, lambda: transposed, transposed(forces))
            return found.x.where(found.converged[:, None], torch.nan)

        return states.where(converged[:, None], torch.nan), adjoints, lambda: jacobians(slopes)


def _linear(
    matrices: Tensor, sources: Tensor
) -> tuple[Tensor, Callable[[Tensor], Tensor], Callable[[], Tensor]]:
    inverse = lu_inverse(matrices)

    def solved(rows: Tensor, transpose: bool = True) -> Tensor:
        return inverse(rows.to(matrices.device), transpose).cpu()

    return solved(sources, False), solved, matrices.cpu
