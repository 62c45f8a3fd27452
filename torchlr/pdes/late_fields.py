"""The state and the adjoint of an optimal control, computed when they are first read."""

from dataclasses import fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlr.drivers.deferred import Deferred
from torchlr.drivers.solution import Solution
from torchlr.models.full_solves import FullSolves
from torchlr.models.state_equation import StateEquation
from torchlr.pdes.fields import Fields
from torchlr.pdes.under_law import under_law

_RTOL_ON_GRID, _RTOL_UNDER_LAW = 1e-4, 1e-3


def late_fields(equation: StateEquation, control: Tensor, **options: Any) -> dict[str, Deferred]:
    """Tensors on a grid, and surrogates under a law. The options are those of `solve`."""
    names = ("state", "adjoint") if equation.nonlinearity is None else ()
    return {name: Deferred(partial(_solved, equation, control, name, options)) for name in names}


@torch.no_grad()
def _solved(equation: StateEquation, control: Tensor, name: str, options: Any) -> Solution:
    pde = Fields(equation, control, "tt", options)
    solver = pde.state if name == "state" else pde.adjoint
    if not equation.continuous:
        return solver(equation.grid, _RTOL_ON_GRID)

    def exact(points: Tensor) -> Tensor:
        solved = FullSolves(equation)(control, points)
        return solved.states if name == "state" else -solved.adjoints

    found = under_law(pde, solver, exact, _RTOL_UNDER_LAW, options["seed"])
    verdict: dict[str, Any] = {f.name: getattr(found, f.name) for f in fields(Solution)}
    return replace(Solution(**verdict), x=found)
