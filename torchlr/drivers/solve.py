"""`solve`: the entry point of all linear solvers."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch

from torchlr import checks
from torchlr.drivers import gradients
from torchlr.drivers.base import Default, LinearSolver, choose_solver
from torchlr.drivers.fingerprints import weighted_sum
from torchlr.drivers.linear_run import LinearRun
from torchlr.drivers.parametric import solve_on_grid
from torchlr.drivers.solution import Solution
from torchlr.drivers.system import NORMS, LinearSystem
from torchlr.drivers.verdict import warn_if_short
from torchlr.errors import ConvergenceWarning
from torchlr.linalg.truncation import Truncation
from torchlr.operators.blocks import BlockOperator
from torchlr.operators.dirichlet import eliminated
from torchlr.operators.fibres import check_decoupled
from torchlr.operators.operator import Operator, check_operator
from torchlr.operators.preconditioners import Preconditioner, as_preconditioner
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.tensors.interface import LowRankTensor, check_tensor

# How far some rows must dwarf the others, and their residual the tolerance, to earn a warning.
_HIDDEN = 100
_MODERATE_EXPONENT = 200
_RTOL_ON_GRID = 1e-3


class _DefaultName(str):
    """As `Default`, for a name."""


_AMEN = _DefaultName("amen")


def solve(
    A: Operator,
    b: LowRankTensor,
    *,
    grid: ParameterGrid | None = None,
    solver: str | LinearSolver = _AMEN,
    rtol: float = Default(1e-8),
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
        grid: for a parametric problem, the `ParameterGrid` of all modes but the first. `rtol` then
            bounds the error of x, in the root mean square under the grid's weights and against
            exact solves, and is 1e-3 by default. The solver and the preconditioner are chosen to
            suit, and the result warns if the nodes are too few for `rtol`.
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
    if grid is not None:
        _check_parametric(check_operator("A", A), grid, norm)
        rtol = _RTOL_ON_GRID if isinstance(rtol, Default) else rtol
        if isinstance(solver, _DefaultName):
            solver = "block-amen" if isinstance(A, BlockOperator) else "als-cross"
    method = choose_solver("solver", solver, LinearSolver, **options)
    truncation = Truncation(checks.number("rtol", rtol), max_rank, seed)
    check_tensor("b", b, check_operator("A", A).shape)
    if x0 is not None:
        check_tensor("x0", x0, A.shape)
    checks.choice("norm", norm, NORMS)
    if norm == "blocks" and not isinstance(A, BlockOperator):
        raise ValueError('norm="blocks" needs a BlockOperator')
    if norm in ("preconditioned", "energy") and preconditioner is None:
        preconditioner = "mean"
    A, b, preconditioner = _in_moderate_units(A, b, preconditioner)
    A, b = eliminated(A, b)
    if grid is not None:
        return warn_if_short(solve_on_grid(method, A, b, grid, truncation, x0, preconditioner))
    given = LinearSystem(A, b, truncation, Preconditioner({}, A.shape), norm)
    plain = gradients.detached(given)
    inverse = as_preconditioner(preconditioner, plain.A)
    found = LinearRun(method, replace(plain, preconditioner=inverse), x0).solution()
    if found.converged and (caveat := _hidden_rows(plain, found.x)):
        found = replace(found, message=f"{found.message}, but {caveat}")
        warnings.warn(found.message, ConvergenceWarning, stacklevel=2)
    if gradients.trainable(given):
        silent = replace(method, callback=None, progress=False)
        x = gradients.attach(replace(given, preconditioner=inverse), found.x, silent)
        found = replace(found, x=x)
    return warn_if_short(found)


def _check_parametric(A: Operator, grid: ParameterGrid, norm: str) -> None:
    check_grid(grid, A.shape)
    check_decoupled("with grid, A", A, ": leave out grid")
    if norm != "frobenius":
        raise ValueError(f"with grid, rtol bounds the error itself: leave out norm={norm!r}")


def _in_moderate_units(
    A: Operator, b: LowRankTensor, preconditioner: Any
) -> tuple[Operator, LowRankTensor, Any]:
    """The same system, divided by a power of two if the squares of its entries might overflow."""
    exponent = math.frexp(weighted_sum(A))[1]
    if abs(exponent) <= _MODERATE_EXPONENT:
        return A, b, preconditioner
    unit = 2.0 ** max(-1020, min(1020, exponent))
    if not isinstance(preconditioner, str | None):
        inverse = as_preconditioner(preconditioner, A)
        preconditioner = lambda x: inverse(x) * unit  # noqa: E731
    return A * (1 / unit), b / unit, preconditioner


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
