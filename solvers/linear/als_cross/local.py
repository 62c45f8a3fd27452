"""The projected systems of one parameter core: one for each node and each sample."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.solvers.linear.als_cross.samples import Right
from torchlr.solvers.linear.dense import solve_dense
from torchlr.toolkit import heartbeat
from torchlr.toolkit.linalg import Stage, conjugate_gradients

_CHUNK_ENTRIES = 2**20  # The matrices of one chunk of samples stay in cache through the iteration.
_SMALLEST_ITERATIVE = 12  # Below this rank, factorisations are faster than conjugate gradients.
# The most steps of conjugate gradients. By then a factorisation would have been cheaper.
_MOST_STEPS = 40
# With more matrices than this in `LocalSystems._own`, conjugate gradients would cost more than a
# factorisation.
_MOST_UNASSEMBLED = 4


class LocalSystems:
    """The matrix at node j and sample s is Σ_edges left[source] · factor[j] · right[s, target].

    Most edges carry the identity, and give one matrix for each sample. The others are summed
    into `own`, one matrix for each node and each target that they reach.
    """

    def __init__(self, stage: Stage, left: Tensor, loads: Tensor, *, definite: bool) -> None:
        self._stage, self._loads = stage, loads
        sources, self._passing_targets = stage.passing
        self._passing = left[sources]
        weights = left.new_zeros(stage.targets, stage.size, len(left))
        for source, target, factor in stage.acting:
            weights[target, :, source] += factor.diagonal.to(left)
        for block in stage.blocks:
            weights[block.targets, :, block.sources] += block.core.transpose(0, 2).to(left)
        self._own_targets = weights.flatten(1).any(1).nonzero()[:, 0].tolist()
        weights = weights[self._own_targets]
        used = weights.flatten(0, 1).any(0)
        self._own = torch.tensordot(weights[:, :, used], left[used], dims=1)
        self._definite = definite
        self._iterative = definite and left.shape[1] >= _SMALLEST_ITERATIVE

    def solve(self, right: Right, guess: Tensor | None, roots: Tensor, rtol: float) -> Tensor:
        """The solutions, as n × samples × r.

        `guess` has a row for each of the first few samples. Times `roots`, it is the initial guess
        at each node.
        """
        rhs = right.load.to(self._loads) @ self._loads.mT
        _, count, r = rhs.shape
        start = torch.zeros_like(rhs)
        if guess is not None:
            start[:, : len(guess)] = roots[:, None, None] * guess[:count]
        error = rtol * float(rhs.norm()) / count**0.5  # The error allowed for each sample.
        size = max(1, _CHUNK_ENTRIES // r**2)
        chunks = zip(
            right.operator.to(rhs).split(size),
            rhs.split(size, 1),
            start.split(size, 1),
            strict=True,
        )
        return torch.cat([self._solve_chunk(*chunk, error) for chunk in chunks], dim=1)

    def project(self, slices: Tensor, project_passing: Callable[[Tensor], Tensor]) -> Tensor:
        """The matrices of the next bond's channels, for a core with these n × r × r' slices."""
        result = slices.new_zeros(self._stage.targets, slices.shape[2], slices.shape[2])
        if len(self._passing):
            result.index_add_(0, self._passing_targets, project_passing(self._passing))
        for target, matrices in zip(self._own_targets, self._own, strict=True):
            result[target] += slices.flatten(0, 1).mH @ (matrices @ slices).flatten(0, 1)
        return result

    def _solve_chunk(self, right: Tensor, rhs: Tensor, start: Tensor, error: float) -> Tensor:
        heartbeat()
        shared = torch.tensordot(right[:, self._passing_targets], self._passing, dims=1)
        scales = right[:, self._own_targets].T[:, :, None]  # targets × samples × 1

        def apply(vectors: Tensor) -> Tensor:
            # The matrices are Hermitian, so their conjugates can multiply from the right.
            images = torch.bmm(vectors.transpose(0, 1), shared.conj()).transpose(0, 1)
            for scale, matrices in zip(scales, self._own, strict=True):
                images = torch.bmm(vectors, matrices.conj()).mul_(scale).add_(images)
            return images

        def assembled(j: int) -> Tensor:
            heartbeat()
            return torch.add(shared, torch.tensordot(scales[:, :, 0].T, self._own[:, j], dims=1))

        if self._iterative and len(self._own) <= _MOST_UNASSEMBLED:
            solutions, converged = conjugate_gradients(
                apply,
                rhs.contiguous(),
                start.contiguous(),
                error=error * len(right) ** 0.5,
                steps=_MOST_STEPS,
            )
            if converged:
                return solutions
        solved = [solve_dense(assembled(j), b, definite=self._definite) for j, b in enumerate(rhs)]
        return torch.stack(solved)
