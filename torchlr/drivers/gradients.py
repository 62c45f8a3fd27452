"""Gradients through the solution of A x = b, by one solve of the adjoint system."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlr.drivers.base import LinearSolver
from torchlr.drivers.linear_run import LinearRun
from torchlr.drivers.system import LinearSystem, Tally
from torchlr.errors import warn
from torchlr.linalg.differentiation import has_tangent, in_transform, without_derivative
from torchlr.operators.operator import Operator
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor

_TOO_HIGH = (
    "the loss's derivative by the solution has a far higher rank than the solution, so the "
    "gradient is that at fixed ranks. It is accurate unless a small change of A or b would raise "
    "them"
)
_ONLY_FIRST = (
    "solve has first derivatives only, by backward or torch.autograd.grad. For a second one, take "
    "differences of gradients"
)


def check_mode(A: Operator, b: LowRankTensor) -> None:
    """Refuse the modes of differentiation in which the solution would lose its derivative."""

    def checked(array: Tensor) -> Tensor:
        if has_tangent(array):
            raise NotImplementedError(f"A or b has a tangent of forward mode, but {_ONLY_FIRST}")
        return array

    if in_transform():
        raise NotImplementedError(f"this call is inside vmap or torch.func, but {_ONLY_FIRST}")
    if A._requires_grad() or b._requires_grad():
        A._map_values(checked)
        b._map_parts(checked)


def trainable(system: LinearSystem) -> list[Tensor]:
    """The arrays of A and b that require gradients."""
    found: list[Tensor] = []

    def note(array: Tensor) -> Tensor:
        if array.requires_grad:
            found.append(array)
        return array

    if torch.is_grad_enabled() and (system.A._requires_grad() or system.b._requires_grad()):
        _mapped(system, note)
    return found


def detached(system: LinearSystem) -> LinearSystem:
    A = system.A._map_values(Tensor.detach) if system.A._requires_grad() else system.A
    return replace(system, A=A, b=system.b.detach())


def attach(system: LinearSystem, x: LowRankTensor, solver: LinearSolver) -> LowRankTensor:
    """Return the solution x, attached to the autograd graph of A and b."""
    adjoint = _Adjoint(system, x, solver)
    arrays = iter(_Solved.apply(adjoint, *trainable(system)))  # type: ignore[no-untyped-call]
    blocks = [trace.tensor(_take(arrays, trace), block) for block, trace in adjoint.traces]
    return adjoint.joined(blocks)


class _Adjoint:
    def __init__(self, system: LinearSystem, x: LowRankTensor, solver: LinearSolver) -> None:
        self._system, self._x, self._solver = system, x, solver
        fine = replace(system.truncation, rtol=system.truncation.rtol / 10, max_rank=None)
        blocks = x.blocks if isinstance(x, BlockTensor) else [x]
        self.traces = [(block, block._trace(fine)) for block in blocks]

    def joined(self, blocks: Sequence[LowRankTensor]) -> LowRankTensor:
        return BlockTensor._of(blocks) if isinstance(self._x, BlockTensor) else blocks[0]

    def backward(self, gradients: Iterator[Tensor], inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """With Aᴴ p = ∂loss/∂x, the loss changes as Re ⟨p, b − A x⟩ does at a fixed x."""
        by_block = [trace.gradient(_take(gradients, trace)) for _, trace in self.traces]
        found, whole = zip(*by_block, strict=True)
        if not all(whole):
            warn(_TOO_HIGH)
        plain = detached(self._system)
        force = self._x._adopt(self.joined(found))
        inverse = plain.preconditioner._adjoint()
        adjoint = replace(plain, A=plain.A.H, b=force, preconditioner=inverse, tally=Tally())
        p = LinearRun(self._solver, adjoint).solution()
        if not p.converged:
            warn(f"For the gradient, {p.message}")
        with torch.enable_grad():
            copies = [array.detach().requires_grad_() for array in inputs]
            rest = iter(copies)
            live = _mapped(self._system, lambda array: next(rest) if array.requires_grad else array)
            change = p.x._dot(live.b) - p.x._bilinear(live.A, self._x)
            return torch.autograd.grad(change.real, copies, materialize_grads=True)


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, adjoint: _Adjoint, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.adjoint = adjoint
        ctx.save_for_backward(*inputs)
        return tuple(array.clone() for _, trace in adjoint.traces for array in trace.arrays)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        with torch.no_grad():
            found = ctx.adjoint.backward(map(Tensor.detach, gradients), inputs)
        if torch.is_grad_enabled():  # As under create_graph.
            found = [without_derivative(one, _ONLY_FIRST, *inputs, *gradients) for one in found]
        return None, *found


def _mapped(system: LinearSystem, function: Callable[[Tensor], Tensor]) -> LinearSystem:
    return replace(system, A=system.A._map_values(function), b=system.b._map_parts(function))


def _take(arrays: Iterator[Tensor], trace: Any) -> list[Tensor]:
    return [next(arrays) for _ in trace.arrays]
