"""A linear `Parametric` equation, solved under its law."""

from typing import Any

import torch

from torchlr.models.full_solves import FullSolves
from torchlr.models.state_equation import StateEquation, checked_field, parametric_operator
from torchlr.parameters.parametric import Parametric
from torchlr.pdes.fields import Fields
from torchlr.pdes.under_law import under_law
from torchlr.registry import FORMATS
from torchlr.surrogates.surrogate import Surrogate
from torchlr.watching import watched


@torch.no_grad()
def solved_under_law(
    A: Any, b: Any, parameters: Any, rtol: float, seed: int, options: dict[str, Any]
) -> Surrogate:
    A = parametric_operator("A", A, parameters, allow_complex=True)
    cls = FORMATS.get(format := options.pop("format", "tt"))
    size = A.shape[0]
    b = checked_field("b", b, size, None, allow_complex=True)
    complex_load = b._is_complex if isinstance(b, Parametric) else b.dtype.is_complex
    if A._is_complex or complex_load:
        cls._check_dtype("A" if A._is_complex else "b", torch.complex128)
    equation = StateEquation.without_cost(A, None, b, allow_complex=True)
    control = torch.zeros(1, dtype=torch.float64, device="cpu")
    solves = FullSolves(equation, options.get("executor"))
    with watched("lr.solve", "loosen rtol, or give max_rank or time_limit"):
        solves(control, A._centre[None])  # Its error names the point if A is singular there.
        pde = Fields(equation, control, format, options | {"seed": seed})
        return under_law(pde, pde.state, lambda points: solves(control, points).states, rtol, seed)
