"""The options of the all-at-once solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import torch

from torchlr import checks
from torchlr.linalg.inverses import METHODS
from torchlr.linalg.truncation import Truncation
from torchlr.operators.preconditioners import Preconditioner
from torchlr.solvers.all_at_once.spatial import SpatialPreconditioner
from torchlr.solvers.all_at_once.system import PRECONDITIONERS, block_diagonal, kkt_system
from torchlr.solvers.als_cross import ALSCross
from torchlr.solvers.pcg import PCG
from torchlr.solving.linear import run
from torchlr.solving.solution import Restart, Solution, Step
from torchlr.solving.solver import LinearSolver, Optimizer, resolve_linear
from torchlr.solving.system import LinearSystem
from torchlr.statements.fields import sample_of
from torchlr.statements.galerkin_control import GalerkinControl
from torchlr.tensors.blocks import BlockTensor

Callback = Callable[[Step], object]

_SPATIAL = ("block-triangular", "block-diagonal")


@dataclass(frozen=True, kw_only=True)
class AllAtOnce(Optimizer):
    """Solves `GalerkinControl` as one saddle-point system for state, control and adjoint.

    After chapter 4 of Onwunta, "Low-rank iterative solvers for large-scale stochastic Galerkin
    linear systems". For a Krylov solver, `tol` bounds the relative residual in the norm √⟨r, P r⟩
    of the block-diagonal preconditioner P. For "block-amen" it bounds the largest relative residual
    of any block row. A start `x0` is the whole `Solution` of a problem of the same shape.

    Attributes:
        linear_solver: by default "minres", and "block-amen" under a constraint, which needs it.
        preconditioner: for a Krylov solver, how P inverts the shifted state operator: "mean",
            "ullmann", or "richardson", whose steps cost more and stay few under a large variance.
            For "block-amen", "block-triangular" (also in place of those) or "block-diagonal".
        spatial: "direct", "multigrid", or "auto", which chooses by size.
    """

    statement: ClassVar[type] = GalerkinControl

    max_iterations: int = 200
    linear_solver: str | LinearSolver | None = None
    preconditioner: str | None = None
    spatial: str = "auto"
    tol: float = 1e-5
    max_rank: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        resolve_linear(self.linear_solver or "minres", None)
        Truncation(checks.number("tol", self.tol), self.max_rank, self.seed)
        if self.preconditioner not in (None, *PRECONDITIONERS, *_SPATIAL):
            raise ValueError(
                checks.unknown("preconditioner", self.preconditioner, PRECONDITIONERS + _SPATIAL)
            )
        if self.spatial not in METHODS:
            raise ValueError(checks.unknown("spatial solver", self.spatial, METHODS))

    def _start_from(self, earlier: Solution) -> Solution:
        return earlier

    @torch.no_grad()
    def minimize(self, problem: GalerkinControl, *, format: str, x0: Any) -> Solution:
        A, b = kkt_system(problem, format)
        start = None
        if isinstance(x0, Restart):
            start = x0.x
        elif x0 is not None:
            if not isinstance(x0, Solution) or x0.state is None or x0.adjoint is None:
                raise TypeError(
                    f"x0 must be a whole Solution, with state and adjoint, got {type(x0).__name__}"
                )
            pressures = [0 * block for block in b.blocks[3:]]  # One step restores them.
            start = BlockTensor([x0.state, x0.x, x0.adjoint, *pressures])
            if start.shape != A.shape:
                raise ValueError(
                    f"x0 has a state of shape {x0.state.shape}, but {problem._shape} is needed"
                )
        default = "block-amen" if problem._constraint else "minres"
        method = resolve_linear(self.linear_solver or default, None)
        if isinstance(method, PCG | ALSCross):
            raise ValueError(
                'linear_solver must suit a saddle point: use "minres", "gmres" or "block-amen"'
            )
        P: Preconditioner
        if method.takes_blocks:
            kind = "block-diagonal" if self.preconditioner == "block-diagonal" else _SPATIAL[0]
            P, norm = SpatialPreconditioner(problem, A.shape, kind, self.spatial), "blocks"
        elif problem._constraint or self.preconditioner in _SPATIAL:
            raise ValueError(
                f'a constraint, and {" and ".join(_SPATIAL)}, need linear_solver="block-amen"'
            )
        else:
            P = block_diagonal(problem, A, self.preconditioner or "mean", self.spatial, self.tol)
            norm = "energy"
        system = LinearSystem(A, b, Truncation(self.tol, self.max_rank, self.seed), P, norm)
        found, like = run(self._limited(method), system, start), sample_of(problem._target)
        state, control, adjoint, *multipliers = found.x.blocks
        return replace(
            found,
            x=control.to(like),
            state=state.to(like),
            adjoint=adjoint.to(like),
            multiplier=multipliers[0].to(like) if multipliers else None,
            objective=problem.costs(state, control)["objective"],
            message=found.message.replace("rtol", "tol"),
        )

    def _limited(self, method: LinearSolver) -> LinearSolver:
        """The linear solver's steps are ours, so the options of both apply to them."""
        limit, callbacks = self.max_iterations, (self.callback, method.callback)
        if isinstance(self.linear_solver, LinearSolver):
            limit = min(limit, method.max_iterations)
        return replace(
            method,
            max_iterations=limit,
            progress=self.progress or method.progress,
            callback=_Callbacks(*callbacks) if callbacks != (None, None) else None,
        )


class _Callbacks:
    """The optimiser's gets the control, and the linear solver's all blocks."""

    def __init__(self, of_control: Callback | None, of_blocks: Callback | None) -> None:
        self._of_control, self._of_blocks = of_control, of_blocks
        self.resumed_at = getattr(of_control, "resumed_at", 0)

    def __call__(self, step: Step) -> None:
        if self._of_control is not None:
            self._of_control(replace(step, x=step.x.blocks[1], _restart=Restart(step.x, {})))
        if self._of_blocks is not None:
            self._of_blocks(step)
