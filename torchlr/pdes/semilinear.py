"""`solve` with a nonlinearity."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchlr import checks
from torchlr.checks import Default, DefaultName
from torchlr.drivers.nonlinear import NewtonRun
from torchlr.drivers.solution import Solution
from torchlr.drivers.solve import RTOL_IN_SINGLE, RTOL_ON_GRID
from torchlr.linalg.arrays import check_real
from torchlr.linalg.truncation import Truncation
from torchlr.models.state_equation import StateEquation, checked_field, parametric_operator
from torchlr.operators.operator import check_operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import common_parameters
from torchlr.pdes.reduced_fields import ReducedField
from torchlr.pdes.under_law import under_law
from torchlr.registry import FORMATS
from torchlr.tensors.interface import check_tensor
from torchlr.watching import watched

Function = Callable[[Any], Any]


def solved(
    A: Any, b: Any, g: Function, grid: ParameterGrid | None, rtol: float, options: dict[str, Any]
) -> Solution:
    """The options are all other arguments of `solve`."""
    if options.pop("norm") != "frobenius":
        raise ValueError("norm cannot be given with a nonlinearity")
    for name, value in {"A": A, "b": b}.items():
        check_real(f"with a nonlinearity, {name}", _is_complex(value))
    parameters = common_parameters({"A": A, "b": b})
    with watched("lr.solve", "loosen rtol, or give max_rank or time_limit"):
        if parameters is None:
            check_operator("A", A)._meeting("b", check_tensor("b", b))
            if torch.is_grad_enabled() and (A._requires_grad() or b._requires_grad()):
                raise ValueError("a solve with a nonlinearity has no gradient: detach A and b")
        if parameters is None and grid is None:
            return _in_tensors(A, b, g, rtol, options)
        given = [name for name in ("x0", "preconditioner") if options.pop(name) is not None]
        if given := given + ["solver"] * (not isinstance(options.pop("solver"), DefaultName)):
            raise ValueError(
                "with parameters, a nonlinear equation is solved on a spatial basis: give no "
                f"{given[0]}"
            )
        if parameters is not None:
            A = parametric_operator("A", A, parameters)
        rtol = RTOL_ON_GRID if isinstance(rtol, Default) else checks.number("rtol", rtol)
        return _on_basis(A, b, g, grid, rtol, options)


def _is_complex(value: Any) -> bool:
    if hasattr(value, "_any_part"):
        return bool(value.dtype.is_complex)
    return getattr(value, "is_complex", None) is True or getattr(value, "_is_complex", False)


def _in_tensors(A: Any, b: Any, g: Function, rtol: float, options: dict[str, Any]) -> Solution:
    if (x0 := options.pop("x0")) is not None:
        check_tensor("x0", x0, b.shape)
    if isinstance(rtol, Default) and b.dtype == torch.float32:
        rtol = RTOL_IN_SINGLE
    goal = Truncation(checks.number("rtol", rtol), options.pop("max_rank"), options.pop("seed"))
    return NewtonRun(A, b, g, goal, options).solution(x0)


@torch.no_grad()
def _on_basis(
    A: Any, b: Any, g: Function, grid: ParameterGrid | None, rtol: float, options: dict[str, Any]
) -> Solution:
    size = A.shape[0]
    if grid is None:
        b = checked_field("b", b, size, None)
    equation = StateEquation.without_cost(A, grid, b, nonlinearity=g)
    control = torch.zeros(1, dtype=torch.float64, device="cpu")
    if equation.continuous:
        FORMATS.get(format := options.pop("format", "tt"))
        pde = ReducedField(equation, control, format, options)
        found: Solution = under_law(pde, pde, pde.exact, rtol, options["seed"])
    else:
        pde = ReducedField(equation, control, b.to("cpu", torch.float64), options)
        found = pde.on_its_grid(rtol)
        found = replace(found, x=found.x.to(b.device, b.dtype))
    return replace(found, method=f"{found.method}-newton")
