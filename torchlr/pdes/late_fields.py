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
from torchlr.pdes.reduced_fields import ReducedField
from torchlr.pdes.under_law import under_law

_RTOL_ON_GRID, _RTOL_UNDER_LAW = 1e-4, 1e-3


def late_fields(equation: StateEquation, control: Tensor, **options: Any) -> dict[str, Deferred]:
    """Tensors on a grid, and surrogates under a law. The options are those of `solve`."""
    solved = _linear if equation.nonlinearity is None and equation.steps is None else _reduced
    return {
        name: Deferred(partial(solved, equation, control, name == "adjoint", options))
        for name in ("state", "adjoint")
    }


@torch.no_grad()
def _linear(equation: StateEquation, control: Tensor, adjoint: bool, options: Any) -> Solution:
    pde = Fields(equation, control, "tt", options)
    solver = pde.adjoint if adjoint else pde.state
    if not equation.continuous:
        return solver(equation.grid, _RTOL_ON_GRID)

    def exact(points: Tensor) -> Tensor:
        return FullSolves(equation)(control, points).field(adjoint)

    return _as_field(under_law(pde, solver, exact, _RTOL_UNDER_LAW, options["seed"]))


@torch.no_grad()
def _reduced(equation: StateEquation, control: Tensor, adjoint: bool, options: Any) -> Solution:
    pde = ReducedField(equation, control, "tt", options, adjoint=adjoint)
    if equation.continuous:
        return _as_field(under_law(pde, pde, pde.exact, _RTOL_UNDER_LAW, options["seed"]))
    found = pde.on_its_grid(_RTOL_ON_GRID)
    return replace(found, x=found.x.reshape(equation.shape))


def _as_field(surrogate: Solution) -> Solution:
    verdict: dict[str, Any] = {f.name: getattr(surrogate, f.name) for f in fields(Solution)}
    return replace(Solution(**verdict), x=surrogate)
