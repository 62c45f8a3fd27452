"""A linear system of tensors, from the check of its arguments to the verdict."""

from dataclasses import replace
from typing import Any

import torch

from torchlr import checks
from torchlr.checks import Default
from torchlr.drivers import gradients, parametric
from torchlr.drivers.base import LinearSolver, choose_solver
from torchlr.drivers.linear_run import LinearRun
from torchlr.drivers.monitor import SHORTCUTS
from torchlr.drivers.restating import Restated
from torchlr.drivers.solution import Solution
from torchlr.drivers.system import NORMS, LinearSystem
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.arrays import widened
from torchlr.linalg.modes import outside_inference
from torchlr.linalg.truncation import Truncation
from torchlr.operators.blocks import BlockOperator
from torchlr.operators.dirichlet import hides_rows, keeps_small_rows
from torchlr.operators.operator import Operator, check_operator
from torchlr.operators.preconditioners import Preconditioner, as_preconditioner
from torchlr.parameters.grid import ParameterGrid
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.watching import watched

RTOL_ON_GRID = 1e-3
_RTOL_IN_SINGLE = 1e-4  # Half the digits, as 1e-8 is in double precision.
AMEN = checks.DefaultName("amen")


@outside_inference()
def solved(
    A: Operator,
    b: LowRankTensor,
    *,
    grid: ParameterGrid | None = None,
    solver: str | LinearSolver = AMEN,
    rtol: float = Default(1e-8),
    max_rank: int | None = None,
    x0: LowRankTensor | None = None,
    preconditioner: Any = None,
    norm: str = "frobenius",
    seed: int = 0,
    review: bool = True,
    **options: Any,
) -> Solution:
    """`solve`, without its warning. Without a `review`, a grid is not tested."""
    check_operator("A", A, allow_complex=True)
    check_tensor("b", b, allow_complex=True)
    if isinstance(rtol, Default) and b.dtype in (torch.float32, torch.complex64):
        rtol = Default(_RTOL_IN_SINGLE)
    if grid is not None:
        parametric.check(A, grid, norm)
        rtol = RTOL_ON_GRID if isinstance(rtol, Default) else rtol
        solver = "als-cross" if isinstance(solver, checks.DefaultName) else solver
    method = choose_solver("solver", solver, LinearSolver, **options)
    truncation = Truncation(checks.number("rtol", rtol), max_rank, seed)
    check_tensor("b", b, A.shape, allow_complex=True)
    if x0 is not None:
        check_tensor("x0", x0, A.shape, allow_complex=True)
    b = _in_common_field(b, {"A": A, "preconditioner": preconditioner, "x0": x0})
    gradients.check_mode(A, b)
    if not keeps_small_rows(A, b, truncation.rtol) and hides_rows(A, b):
        raise ValueError(
            f"b holds a boundary penalty, beside which its other entries have lost their digits in "
            f"a {type(b).__name__}: give b as a TT, and convert the solution"
        )
    checks.choice("norm", norm, NORMS)
    if norm == "blocks" and not isinstance(A, BlockOperator):
        raise ValueError('norm="blocks" needs a BlockOperator')
    if norm in ("preconditioned", "energy") and preconditioner is None:
        preconditioner = "mean"
    with watched("lr.solve", _shortcuts(A, grid)):
        physical = 1 if grid is None else len(A.shape) - len(grid.shape)
        restated = Restated(A, b, preconditioner).with_one_physical_mode(physical)
        restated = restated.in_leaf_order(method).in_moderate_units().without_boundary_values()
        if grid is None:
            found = _solved(*_as_given(restated, truncation, norm), method, x0)
        else:
            restated, system = parametric.under_weights(restated, grid, truncation)
            found = _solved(restated, system, method, x0)
            found = parametric.reviewed(found, system, grid) if review else found
    if grid is None and any(term.exact for term in A._tensor_terms):
        caveat = "A holds a field that is accurate only under the weights of its grid: give grid"
        found = with_caveats(found, [caveat])
    return found


def _in_common_field(b: LowRankTensor, others: dict[str, Any]) -> LowRankTensor:
    """b, which becomes complex if any of these arguments is."""
    for name, value in others.items():
        is_tensor = isinstance(value, LowRankTensor)
        if value.dtype.is_complex if is_tensor else getattr(value, "is_complex", None) is True:
            b._check_dtype(name, widened(b.dtype, True))
            return b._widened(True)
    return b


def _shortcuts(A: Operator, grid: ParameterGrid | None) -> str:
    if grid is None and A.coupled_mode is None and len(A.shape) > 1:
        return f"give grid if this is a parametric PDE. Or {SHORTCUTS}"
    return SHORTCUTS


def _as_given(
    restated: Restated, truncation: Truncation, norm: str
) -> tuple[Restated, LinearSystem]:
    """Build the system in the caller's norm, scaled so that large rows do not hide small ones."""
    if norm == "frobenius":
        restated = restated.with_visible_constraints()
        if restated.row_scales is None and hides_rows(restated.A, restated.b):
            restated = replace(restated, row_scales=restated.A._row_scales)
    A, b, scales = restated.A, restated.b, restated.row_scales
    return restated, LinearSystem(
        A, b, truncation, Preconditioner({}, A.shape), norm, row_scales=scales
    )


def _solved(
    restated: Restated, given: LinearSystem, solver: LinearSolver, x0: LowRankTensor | None
) -> Solution:
    """Solve, and return the solution in the caller's variables and attached to autograd."""
    if (cap := given.truncation.max_rank) is not None and restated.added_rank:
        lower = replace(given.truncation, max_rank=max(1, cap - restated.added_rank))
        given = replace(given, truncation=lower)
    plain = gradients.detached(given)
    inverse = as_preconditioner(restated.preconditioner, plain.A)
    if given.norm == "error" and restated.preconditioner is None:
        inverse = parametric.mean_inverse(plain)
    if (callback := solver.callback) is not None:
        solver = replace(solver, callback=lambda s: callback(replace(s, x=restated.leave(s.x))))
    start = (
        None
        if x0 is None
        else restated.enter(x0._as_operand(widened(x0.dtype, given.b.dtype.is_complex)))
    )
    found = LinearRun(solver, replace(plain, preconditioner=inverse), start).solution()
    y = found.x
    if gradients.trainable(given):
        silent = replace(solver, callback=None, progress=False)
        y = gradients.attach(replace(given, preconditioner=inverse), y, silent)
    return replace(found, x=restated.leave(y))
