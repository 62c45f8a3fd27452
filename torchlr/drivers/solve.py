"""A linear system of tensors, from the check of its arguments to the verdict."""

from dataclasses import replace
from typing import Any

import torch

from torchlr import checks
from torchlr.checks import Default
from torchlr.drivers import gradients, multilevel, parametric
from torchlr.drivers.base import LinearSolver, choose_solver
from torchlr.drivers.linear_run import LinearRun
from torchlr.drivers.monitor import SHORTCUTS
from torchlr.drivers.restating import Restated
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.system import NORMS, LinearSystem
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.arrays import widened
from torchlr.linalg.differentiation import outside_inference
from torchlr.linalg.truncation import Truncation
from torchlr.operators.blocks import BlockOperator
from torchlr.operators.dirichlet import hides_rows, keeps_small_rows
from torchlr.operators.kronecker_sums import is_kronecker_sum
from torchlr.operators.multilevel import SecondKind
from torchlr.operators.on_digits import is_on_digits
from torchlr.operators.operator import Operator, check_operator
from torchlr.operators.preconditioners import Preconditioner, as_preconditioner
from torchlr.parameters.grid import ParameterGrid
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.watching import watched

RTOL_ON_GRID = 1e-3
RTOL_IN_SINGLE = 1e-4  # Half the digits, as 1e-8 is in double precision.
_MANY_DIGITS = 12  # With fewer, a Laplacian leaves a residual of 1e-8 within reach.
_KEYWORDS = "grid", "rtol", "max_rank", "x0", "preconditioner", "norm", "seed", "nonlinearity"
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
        rtol = Default(RTOL_IN_SINGLE)
    if grid is not None:
        parametric.check(A, grid, norm)
        rtol = RTOL_ON_GRID if isinstance(rtol, Default) else rtol
        solver = "als-cross" if isinstance(solver, checks.DefaultName) else solver
    method = choose_solver("solver", solver, LinearSolver, _KEYWORDS, **options)
    truncation = Truncation(checks.number("rtol", rtol), max_rank, seed)
    if not is_on_digits(A, b) or grid is not None:
        check_tensor("b", b, A.shape, allow_complex=True)
    if x0 is not None:
        check_tensor("x0", x0, b.shape, allow_complex=True)
    b = _in_common_field(b, {"A": A, "preconditioner": preconditioner, "x0": x0})
    gradients.check_mode(A, b)
    checks.choice("norm", norm, NORMS)
    if norm == "blocks" and not isinstance(A, BlockOperator):
        raise ValueError('norm="blocks" needs a BlockOperator')
    with watched("lr.solve", _shortcuts(A, grid)):
        given = Restated(A, b, preconditioner)
        if grid is not None:
            restated = _prepared(given, len(A.shape) - len(grid.shape), method, truncation, norm)
            restated, system = parametric.under_weights(restated, grid, truncation)
            found = _solved(restated, system, method, x0)
            return parametric.reviewed(found, system, grid) if review else found
        if equation := multilevel.chosen(A, b, preconditioner, truncation.rtol, norm):
            return _by_levels(given, equation, method, truncation, x0)
        restated = _prepared(given.on_digits(), 1, method, truncation, norm)
        found = _solved(*_as_given(restated, truncation, norm), method, x0)
    if any(term.exact for term in (A._on_digits or A)._tensor_terms):
        caveat = "A holds a field that is accurate only under the weights of its grid: give grid"
        found = with_caveats(found, [caveat])
    return _with_remedy(found, restated, method)


def _prepared(
    given: Restated, physical: int, solver: LinearSolver, truncation: Truncation, norm: str
) -> Restated:
    """With one physical mode, in moderate units, and without boundary values."""
    if not keeps_small_rows(given.A, given.b, truncation.rtol) and hides_rows(given.A, given.b):
        raise ValueError(
            f"b holds a boundary penalty, beside which its other entries have lost their digits in "
            f"a {type(given.b).__name__}: give b as a TT, and convert the solution"
        )
    if norm in ("preconditioned", "energy") and given.preconditioner is None:
        given = replace(given, preconditioner="mean")
    restated = given.with_one_physical_mode(physical).in_leaf_order(solver)
    return restated.in_moderate_units().without_boundary_values()


def _by_levels(
    given: Restated,
    equation: SecondKind,
    solver: LinearSolver,
    truncation: Truncation,
    x0: LowRankTensor | None,
) -> Solution:
    restated = replace(given, preconditioner=None).quantised().on_digits()
    A, b = restated.A._on_digits or restated.A, restated.b
    restated, none = replace(restated, A=A), Preconditioner({}, A.shape)
    system = multilevel.MultilevelSystem(A, b, truncation, none, "error", solver=solver)
    found = _solved(restated, system, multilevel.Multilevel.around(solver), x0)
    if found.status is Status.STAGNATED and given.preconditioner is None:
        # If b oscillates fast, the error is out of reach and the residual is not.
        judge = multilevel.Multilevel(max_iterations=0)
        plain = _solved(restated, LinearSystem(A, b, truncation, none), judge, found.x)
        if plain.converged:
            found = replace(
                found,
                status=plain.status,
                message=plain.message,
                residual=plain.residual,
                error=None,
            )
    return multilevel.reviewed(found, equation, system)


def _with_remedy(found: Solution, restated: Restated, solver: LinearSolver) -> Solution:
    """Name a preconditioner that suits the operator, if a run without one fell short."""
    A = restated.A
    if found.converged or restated.preconditioner is not None:
        return found
    if solver.format is None and is_kronecker_sum(A):
        remedy = 'A is a Kronecker sum: if it is definite, give preconditioner="exponential-sums"'
    elif restated.format or (
        A._tensor_terms and max(A.shape) == 2 and len(A.shape) >= _MANY_DIGITS
    ):
        remedy = (
            "If A has a Laplacian on a fine grid, no tensor has a small residual. Take it from "
            'lr.laplacian(shape, format="qtt") and do not round it: solve then bounds the error'
        )
    else:
        return found
    return replace(found, message=f"{found.message}. {remedy}")


def _in_common_field(b: LowRankTensor, others: dict[str, Any]) -> LowRankTensor:
    """b, which becomes complex if any of these arguments is."""
    for name, value in others.items():
        is_tensor = isinstance(value, LowRankTensor)
        if value.dtype.is_complex if is_tensor else getattr(value, "is_complex", None) is True:
            b._check_dtype(name, widened(b.dtype, True))
            return b._widened(True)
    return b


def _shortcuts(A: Operator, grid: ParameterGrid | None) -> str:
    if grid is None and A._on_digits is None and A.coupled_mode is None and len(A.shape) > 1:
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
    if given.measure is not None and given.norm == "error" and restated.preconditioner is None:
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
    if restated.format and found.computed_in == "tt":
        found = replace(found, computed_in=restated.format)
    return replace(found, x=restated.leave(y))
