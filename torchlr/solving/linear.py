"""`solve`: the entry point of all linear solvers, and the judge of their results."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchlr import checks
from torchlr.errors import ConvergenceWarning
from torchlr.linalg.truncation import Truncation
from torchlr.operators.blocks import BlockOperator
from torchlr.operators.operator import Operator, check_operator
from torchlr.operators.preconditioners import Preconditioner, as_preconditioner
from torchlr.registry import FORMATS
from torchlr.solving import gradients
from torchlr.solving.monitor import Monitor, warn_if_short
from torchlr.solving.solution import Solution, Status
from torchlr.solving.solver import LinearSolver, resolve
from torchlr.solving.system import NORMS, LinearSystem
from torchlr.tensors.blocks import BlockTensor
from torchlr.tensors.interface import LowRankTensor, check_tensor

_HIDDEN = 100


def solve(
    A: Operator,
    b: LowRankTensor,
    *,
    solver: str | LinearSolver = "amen",
    rtol: float = 1e-8,
    max_rank: int | None = None,
    x0: LowRankTensor | None = None,
    preconditioner: Any = None,
    norm: str = "frobenius",
    seed: int = 0,
    **options: Any,
) -> Solution:
    """Solve A x = b to the relative residual `rtol`, with ranks that adapt to it.

    Args:
        A, b: the system. The solution has the format, dtype and device of `b`.
        solver: the name of a linear solver, or an instance.
        max_rank: a cap on the ranks, which wins over `rtol`.
        x0: a start. One that already meets the tolerance is returned after no iteration.
        preconditioner: an approximate inverse P of A: "mean", "ullmann", a preconditioner, an
            `Operator`, or a linear function of tensors. The sweeping solvers build their own, and
            use this one only for the norm.
        norm: "frobenius" measures ‖b − A x‖ / ‖b‖. "preconditioned" measures
            ‖P(b − A x)‖ / ‖P b‖, which is close to the error of x, and "energy" uses
            √⟨r, P r⟩, which MINRES minimises. For both, P defaults to "mean". "blocks" takes the
            largest relative residual of any row of a `BlockOperator`.
        **options: options of the solver, such as `max_iterations`, `callback` and `progress`.

    Gradients by `b` and by the arrays of `A` come from one solve with Aᵀ and the same options. If
    they are required, the solution has at least 16 more ranks, which hold next to nothing and catch
    the gradient.

    A solver that stops short returns its best iterate and warns with `ConvergenceWarning`.

    >>> K = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(16, 16))
    >>> A = lr.KroneckerOperator([{k: K} for k in range(8)], (16,) * 8)
    >>> solution = lr.solve(A, lr.ones(A.shape), rtol=1e-6)
    >>> solution.converged, solution.residual < 1e-6
    (True, True)
    """
    if "tol" in options:
        raise TypeError("solve takes rtol, and only minimize takes tol")
    method = resolve("solver", solver, LinearSolver, options)  # type: ignore[type-abstract]
    truncation = Truncation(checks.number("rtol", rtol), max_rank, seed)
    check_tensor("b", b, check_operator("A", A).shape)
    if x0 is not None:
        check_tensor("x0", x0, A.shape)
    if norm not in NORMS:
        raise ValueError(checks.unknown("norm", norm, NORMS))
    if norm == "blocks" and not isinstance(A, BlockOperator):
        raise ValueError('norm="blocks" needs a BlockOperator')
    if norm in ("preconditioned", "energy") and preconditioner is None:
        preconditioner = "mean"
    given = LinearSystem(A, b, truncation, Preconditioner({}, A.shape), norm)
    plain = gradients.detached(given)
    inverse = as_preconditioner(preconditioner, plain.A)
    found = run(method, replace(plain, preconditioner=inverse), x0)
    if found.converged and (caveat := _hidden_rows(plain, found.x)):
        found = replace(found, message=f"{found.message}, but {caveat}")
        warnings.warn(found.message, ConvergenceWarning, stacklevel=2)
    if gradients.trainable(given):
        silent = partial(run, replace(method, callback=None, progress=False), x0=None)
        x = gradients.attach(replace(given, preconditioner=inverse), found.x, silent)
        found = replace(found, x=x)
    return warn_if_short(found)


@torch.no_grad()
def _hidden_rows(system: LinearSystem, x: LowRankTensor) -> str | None:
    """Huge rows, as of a boundary condition by penalty, hide all others from the residual."""
    if system.norm != "frobenius" or (scales := system.A._row_scales) is None:
        return None
    weight, b = Preconditioner({0: scales}, system.A.shape), system.b.to(torch.float64)
    if not weight(b).norm() < b.norm() / _HIDDEN:
        return None
    balanced = replace(system, b=b, preconditioner=weight, norm="preconditioned")
    residual = balanced.residual(x.detach().to(torch.float64))
    if residual <= _HIDDEN * system.truncation.rtol:
        return None
    return (
        f"a few huge rows of A and b hide the others, whose residual is {residual:.2e}: divide "
        "such rows by their size, or eliminate boundary values that a penalty imposes"
    )


@torch.no_grad()
def run(solver: LinearSolver, given: LinearSystem, x0: LowRankTensor | None) -> Solution:
    """Drive a solver until a check of its iterate, as it would be returned, meets the tolerance."""
    solver.check(given)
    frame = _Frame(solver, given)
    monitor = Monitor(solver)
    system = frame.system
    rtol = given.truncation.rtol
    start = None if x0 is None or frame.trivial else frame.enter(x0)
    result, residual = frame.leave(start)
    monitor.record(result, residual, result._max_rank())

    def check(x: LowRankTensor) -> float:
        nonlocal result, residual
        candidate, measured = frame.leave(x)
        if measured < residual:
            result, residual = candidate, measured
        return measured

    iterates = solver.iterate(system, start)
    best, last = None, None
    lowest = math.inf
    while residual > rtol and not monitor.exhausted:
        x, estimate = next(iterates, (None, math.nan))
        if x is None or not math.isfinite(estimate):
            break
        if estimate <= rtol:
            estimate = check(x)
        last = x
        if estimate < lowest:
            best, lowest = x, estimate
        monitor.record(frame.export(x) if solver.callback else None, estimate, x._max_rank())
    for x in dict.fromkeys((last, best)):
        if x is not None and residual > rtol:
            check(x)

    status, message = _verdict(solver, given, monitor, residual)
    return Solution(
        x=result,
        status=status,
        message=message,
        residual=residual,
        iterations=monitor.iterations,
        history=tuple(monitor.history),
        evaluations=system.tally.count or None,
    )


class _Frame:
    """Converts between the caller's system and the solver's: in its format, and with ‖b‖ near 1.

    A solver then needs no care for scale. It computes in float64, since iterations in float32
    stall well above the accuracy that a float32 result can hold.
    """

    def __init__(self, solver: LinearSolver, given: LinearSystem) -> None:
        self._like = given.b
        b = given.b.detach().to(torch.float64)
        size = float(b.norm())
        if not math.isfinite(size):
            raise ValueError("the norm of b is beyond the range of float64: scale the system down")
        self.trivial = size == 0
        self._scale = 2.0 ** (math.frexp(size)[1] - 1)  # A power of two scales exactly.
        self._outer = b / self._scale
        native = type(b) if solver.format is None else FORMATS.get(solver.format)
        # Blocks stay blocks, for a solver that can use them.
        blocks = b.blocks if isinstance(b, BlockTensor) and solver.takes_blocks else None
        self._converts = type(blocks[0] if blocks else b) is not native
        inner = self._outer
        if blocks:
            converted = [native._converted(x / self._scale, Truncation()) for x in blocks]
            inner = BlockTensor._of(converted)
        elif self._converts:
            inner = native._converted(inner, Truncation())
        self.system = replace(given, b=inner)
        self._tight = given.truncation.at(1e-4 * given.truncation.rtol)

    def enter(self, x: LowRankTensor) -> LowRankTensor:
        x = self.system.b._adopt(x.detach().to(self._like.device, torch.float64) / self._scale)
        return self._capped(x)

    def export(self, x: LowRankTensor) -> LowRankTensor:
        if self._converts:
            x = self._outer._adopt(x)._round(self._tight)
        return (self._capped(x) * self._scale).to(self._like.dtype)

    def leave(self, x: LowRankTensor | None) -> tuple[LowRankTensor, float]:
        """The iterate as the caller gets it, and the residual of just that. None is zero."""
        if x is None:
            return self._like._ones() * 0.0, 0.0 if self.trivial else 1.0
        result = self.export(x)
        if self._converts or self._capped(x) is not x or result.dtype != x.dtype:
            x = self.system.b._adopt(result.to(torch.float64) / self._scale)
        return result, self.system.residual(x)

    def _capped(self, x: LowRankTensor) -> LowRankTensor:
        cap = self._tight.max_rank
        return x._round(self._tight) if cap is not None and x._max_rank() > cap else x


def _verdict(
    solver: LinearSolver, system: LinearSystem, monitor: Monitor, residual: float
) -> tuple[Status, str]:
    rtol, cap = system.truncation.rtol, system.truncation.max_rank
    name = type(solver).__name__
    if residual <= rtol:
        return Status.CONVERGED, f"{name} converged: the residual is {residual:.2e}"
    short = f"{name} stopped at a residual of {residual:.2e}, above rtol={rtol:.2e}"
    if cap is not None and any(step.max_rank >= cap for step in monitor.history[1:]):
        return Status.MAX_RANK, f"{short}, at the rank cap max_rank={cap}: raise it, or loosen rtol"
    coarse = system.b.dtype == torch.float32 and residual < 1e-3
    if monitor.exhausted:
        remedy = "raise it, or continue from this solution with x0"
        if coarse:
            remedy += "; but this may be the limit of float32"
        limit = solver.max_iterations
        return Status.MAX_ITERATIONS, f"{short}, after max_iterations={limit}: {remedy}"
    if coarse:
        return Status.STAGNATED, f"{short}, the limit of float32: use float64, or loosen rtol"
    return Status.STAGNATED, (
        f"{short}, making no more progress. A may be singular or badly conditioned: loosen rtol, "
        "or try another preconditioner or solver"
    )
