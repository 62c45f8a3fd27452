"""Positive semidefinite matrices: dense for few controls, and diagonal plus low rank for many."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.solvers.optimization.bfgs import damped_bfgs
from torchlr.toolkit import box_qp

_RIDGE = 1e-12  # The ridge, relative to the diagonal. It bounds the condition number, in any units.
# The least share of its curvature that a direction keeps in one BFGS update, after Powell. His 0.2
# would take too long to forget a kink that only a few samples had.
_LEAST_SHARE = 0.1
_NEGLIGIBLE = 1e-2  # The low-rank part drops eigenvalues below this fraction of the diagonal part.
_MOST_RANK = 128  # The cap on its rank. More rows would cost time, and save few steps.


class Hessian(ABC):
    @property
    @abstractmethod
    def diagonal(self) -> Tensor: ...

    @abstractmethod
    def times(self, vector: Tensor) -> Tensor: ...

    @abstractmethod
    def plus(self, rows: Tensor, signs: Tensor | None = None) -> "Hessian":
        """With the outer product of each row added, or subtracted where its sign is −1."""

    @abstractmethod
    def plus_diagonal(self, diagonal: Tensor) -> "Hessian": ...

    @abstractmethod
    def inverse_squares(self, free: Tensor, rows: Tensor) -> Tensor:
        """gᵀ H⁻¹ g for each row g, with both restricted to the `free` entries."""

    @abstractmethod
    def inverse(self, free: Tensor) -> Callable[[Tensor], Tensor]:
        """Maps each row g to H⁻¹ g, with both restricted to the `free` entries."""

    @abstractmethod
    def minimizer(self, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        """The minimiser of ½ vᵀ H v + gradient · v between the bounds."""

    def updated(self, step: Tensor, change: Tensor) -> "Hessian":
        """The damped BFGS update, which maps the step to this change of the gradient."""
        image = self.times(step)
        before, after = float(step @ image), float(step @ change)
        if before <= 0:
            return self.plus(change[None] / after**0.5) if after > 0 else self
        rows = torch.stack(damped_bfgs(step, change, image, _LEAST_SHARE))
        return self.plus(rows, rows.new_tensor([1.0, -1.0]))


class Dense(Hessian):
    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    @property
    def diagonal(self) -> Tensor:
        return self.matrix.diagonal().clamp(min=0)

    def times(self, vector: Tensor) -> Tensor:
        return self.matrix @ vector

    def plus(self, rows: Tensor, signs: Tensor | None = None) -> Hessian:
        return Dense(self.matrix + (rows.T if signs is None else rows.T * signs) @ rows)

    def plus_diagonal(self, diagonal: Tensor) -> Hessian:
        return Dense(self.matrix + diagonal.diag())

    def inverse_squares(self, free: Tensor, rows: Tensor) -> Tensor:
        root, scales = _cholesky(self.matrix[free][:, free])
        whitened: Tensor = torch.linalg.solve_triangular(
            root, (rows[:, free] / scales).T, upper=False
        )
        return whitened.square().sum(0)

    def inverse(self, free: Tensor) -> Callable[[Tensor], Tensor]:
        root, scales = _cholesky(self.matrix[free][:, free])

        def solve(rows: Tensor) -> Tensor:
            found = torch.zeros_like(rows)
            found[:, free] = torch.cholesky_solve((rows[:, free] / scales).T, root).T / scales
            return found

        return solve

    def minimizer(self, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        root, scales = _cholesky(self.matrix)
        root = scales[:, None] * root
        return box_qp(root @ root.T, gradient, lower, upper)


class LowRank(Hessian):
    """diag(base) + rowsᵀ rows, with a positive `base`, which no update brings below `least`."""

    def __init__(
        self, base: Tensor, rows: Tensor | None = None, least: Tensor | None = None
    ) -> None:
        self._base = base
        self._least = _RIDGE * base if least is None else least.maximum(_RIDGE * base)
        self._rows = base[None][:0] if rows is None else rows

    @property
    def diagonal(self) -> Tensor:
        return self._base + self._rows.square().sum(0)

    def times(self, vector: Tensor) -> Tensor:
        return self._base * vector + self._rows @ vector @ self._rows

    def plus(self, rows: Tensor, signs: Tensor | None = None) -> Hessian:
        """If the sum has a curvature below the diagonal part, that part is scaled down to it, as
        the least curvature seen so far."""
        rows = torch.cat([self._rows, rows])
        if signs is None:
            return LowRank(self._base, rows, self._least)
        roots, signs = self._base.sqrt(), torch.cat([signs.new_ones(len(self._rows)), signs])
        basis, triangle = torch.linalg.qr((rows / roots).T)
        values, vectors = torch.linalg.eigh(triangle * signs @ triangle.T)
        share = min(1.0, max(1 + float(values[0]), float((self._least / self._base).max())))
        values = values + 1 - share
        kept = (values > _NEGLIGIBLE * share).nonzero()[-_MOST_RANK:, 0]
        rows = (basis @ vectors[:, kept] * values[kept].sqrt()).T * roots
        return LowRank(share * self._base, rows, self._least)

    def plus_diagonal(self, diagonal: Tensor) -> Hessian:
        return LowRank(self._base + diagonal, self._rows, self._least)

    def inverse_squares(self, free: Tensor, rows: Tensor) -> Tensor:
        roots = self._base[free].sqrt()
        basis, triangle = torch.linalg.qr((self._rows[:, free] / roots).T)
        values, vectors = torch.linalg.eigh(triangle @ triangle.T)
        scaled = rows[:, free] / roots
        inside: Tensor = (scaled @ (basis @ vectors)).square()
        outside = (scaled.square().sum(1) - inside.sum(1)).clamp(min=0)
        return outside + inside.mv(1 / (1 + values.clamp(min=0)))

    def inverse(self, free: Tensor) -> Callable[[Tensor], Tensor]:
        inverses = free / self._base
        images = self._rows * inverses
        capacity = images @ self._rows.T + torch.eye(len(images), device="cpu").to(images)
        root = torch.linalg.cholesky(capacity)
        return lambda rows: rows * inverses - torch.cholesky_solve(images @ rows.T, root).T @ images

    def minimizer(self, gradient: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return box_qp((self._base, self._rows), gradient, lower, upper)


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of the matrix scaled to a unit diagonal, and the scales."""
    scales = unit_scales(matrix.diagonal())
    scaled, ridge = matrix / scales / scales[:, None], _RIDGE
    while True:  # Rounding errors of updates can leave it slightly indefinite.
        root, failed = torch.linalg.cholesky_ex(
            scaled + ridge * torch.eye(len(scaled), device="cpu").to(scaled)
        )
        if not failed or ridge > len(scaled):
            return root, scales
        ridge *= 100


def unit_scales(diagonal: Tensor) -> Tensor:
    return diagonal.abs().sqrt().where(diagonal != 0, 1.0)
