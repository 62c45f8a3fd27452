"""A format and a solver that plug into torchlr."""

import math
from dataclasses import dataclass

import torch

import torchlr as lr


class LowRankMatrix(lr.LowRankTensor):
    """The first mode against all others: x[i, j, k, …] = Σ_r left[i, r] · right[r, j, k, …].

    `right` is dense, so the format suits one large mode and a few small ones.
    """

    def __init__(self, left, right):
        if left.ndim != 2 or right.shape[:1] != left.shape[1:]:
            raise ValueError(f"left {tuple(left.shape)} does not fit right {tuple(right.shape)}")
        self.left, self.right = left, right

    @property
    def shape(self):
        return (len(self.left), *self.right.shape[1:])

    @property
    def ranks(self):
        return (len(self.right),)

    # These two give saving, loading, `to`, `detach`, `dtype`, `device` and `nbytes`.

    def _parts(self):
        return {"left": self.left, "right": self.right}, None

    @classmethod
    def _from_parts(cls, parts, structure):
        return cls(parts["left"], parts["right"])

    # These two give conversion, the sweeping solvers, and a default for every other operation.

    def _to_cores(self, truncation):
        first, *others = lr.from_dense(self.right, rtol=0).cores
        return [self.left @ first, *others]

    @classmethod
    def _from_cores(cls, cores, truncation):
        right = cores[-1].new_ones(1)
        for core in reversed(cores[1:]):
            right = torch.tensordot(core, right, dims=1)
        return cls(cores[0][0], right)

    # These four are what the Krylov solvers spend their time in.

    def _add(self, other):
        left = torch.cat([self.left, other.left], dim=1)
        return LowRankMatrix(left, torch.cat([self.right, other.right]))

    def _map_mode(self, mode, function):
        if mode == 0:
            return LowRankMatrix(function(self.left), self.right)
        fibres = self.right.movedim(mode, 0)
        mapped = function(fibres.flatten(1)).reshape(-1, *fibres.shape[1:])
        return LowRankMatrix(self.left, mapped.movedim(0, mode))

    def _dot(self, other):
        return (self.left.T @ other.left * (self._rows() @ other._rows().T)).sum()

    def _round(self, truncation):
        # A matrix is a train of two cores, whose rounding has safe scaling and gradients.
        train = self._as_train()
        left, right = train.round(rtol=truncation.rtol, max_rank=truncation.max_rank).cores
        return LowRankMatrix(left[0], right.reshape(-1, *self.shape[1:]))

    # Any other hook may be overridden for speed.

    def _norm(self):
        return self._as_train().norm()

    def _as_train(self):
        return lr.TT([self.left[None], self._rows()[:, :, None]])

    def _rows(self):
        return self.right.reshape(len(self.right), -1)


@dataclass(frozen=True, kw_only=True)
class Richardson(lr.LinearSolver):
    """Preconditioned Richardson iteration, x ← x + damping · P (b − A x), in any format."""

    damping: float = 1.0

    def __post_init__(self):
        super().__post_init__()
        if not 0 < self.damping < math.inf:
            raise ValueError(f"damping must be positive, got {self.damping}")

    def iterate(self, system, x0):
        # `lr.solve` counts the steps, checks the result, and words the verdict.
        goal = system.truncation
        x = 0 * system.b if x0 is None else x0
        while True:
            step = system.preconditioner(system.b - system.A @ x)
            x = lr.combine(
                [1, self.damping], [x, step], rtol=goal.rtol / 1000, max_rank=goal.max_rank
            )
            residual = system.residual(x)
            if residual > 1e6:
                return  # It diverges. The caller gets the best iterate so far.
            yield x, residual
