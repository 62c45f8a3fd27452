"""The options of the all-at-once solver."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch

from torchlr import (
    BlockOperator,
    BlockTensor,
    GalerkinControl,
    LinearSolver,
    Optimizer,
    Solution,
    Status,
)
from torchlr.solvers.linear.als_cross import ALSCross
from torchlr.solvers.linear.amen import AMEn
from torchlr.solvers.linear.pcg import PCG
from torchlr.solvers.optimization.all_at_once.projection import SpatialProjection
from torchlr.solvers.optimization.all_at_once.spatial import SpatialPreconditioner
from torchlr.solvers.optimization.all_at_once.system import (
    PRECONDITIONERS,
    block_diagonal,
    kkt_system,
    shifted_inverse,
)
from torchlr.solvers.optimization.options import linear_solver_of
from torchlr.toolkit import (
    Iterate,
    LinearRun,
    LinearSystem,
    Preconditioner,
    Restart,
    Stop,
    Truncation,
    checks,
    max_rank,
    mode_products,
)

_SMALL_STATE = 0.1  # A state below this share of the target has lost a digit of `tol`.
_SPATIAL = ("block-triangular", "block-diagonal")


@dataclass(frozen=True, kw_only=True)
class AllAtOnce(Optimizer):
    """Solves `GalerkinControl` as one saddle-point system for state, control and adjoint.

    After chapter 4 of Onwunta, "Low-rank iterative solvers for large-scale stochastic Galerkin
    linear systems". For a Krylov solver, `tol` bounds the relative residual in the norm √⟨r, P r⟩
    of the block-diagonal preconditioner P. For "block-amen" it bounds the largest relative residual
    of any block row. A start `x0` is the whole `Solution` of a problem of the same shape.

    It departs from the thesis in two ways. MINRES restarts if rounding has made its recurrence
    drift. And the block-triangular preconditioner is factored, so that it takes two spatial solves
    in the place of three.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        linear_solver: by default "minres", and "block-amen" under a constraint, which needs it. A
            steady problem in TT, with the "mean" preconditioner, is by default projected on a
            spatial basis that grows by its residuals. `stats["linear_solver"]` says what ran.
        preconditioner: for a Krylov solver, how P inverts the shifted state operator: "mean",
            "ullmann", or "richardson", whose steps cost more and stay few under a large variance.
            For "block-amen", "block-triangular" (also in place of those) or "block-diagonal".
        spatial: "direct", "multigrid", or "auto", which chooses by size.
        tol: the relative residual to reach, as described above.
        max_rank: a cap on the ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.
    """

    statement: ClassVar[type] = GalerkinControl
    measure: ClassVar[str] = "residual"
    advice: ClassVar[str] = "loosen tol, or try another preconditioner or linear_solver"

    max_iterations: int = 200
    linear_solver: str | LinearSolver | None = None
    preconditioner: str | None = None
    spatial: str = "auto"
    tol: float = 1e-5
    max_rank: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        linear_solver_of(self.linear_solver or "minres", None)
        Truncation(checks.number("tol", self.tol), self.max_rank, self.seed)
        checks.choice("preconditioner", self.preconditioner, (None, *PRECONDITIONERS, *_SPATIAL))
        checks.choice("spatial solver", self.spatial, ("auto", "direct", "multigrid"))

    def start_from(self, earlier: Solution) -> Solution:
        return earlier

    @torch.no_grad()
    def iterate(self, problem: GalerkinControl, *, format: str, x0: Any) -> Iterator[Iterate]:
        """The steps are those of the linear solver, whose last one is its best checked iterate."""
        method, rows = self._method(problem), None
        if not method.takes_blocks:  # Its norm and its roundings take all rows together.
            problem, rows = problem.balanced()
        A, b = kkt_system(problem, format)
        start = _start(problem, b, x0)
        if start is not None and rows is not None:
            start = _with_adjoint_times(start, 1 / rows)
        projects = self._projects(problem, format)
        inner = shifted_inverse(problem, "mean", self.spatial) if projects else None
        system = self._system(problem, A, b, method, inner)
        if inner is not None:
            limit = method.max_iterations
            method = SpatialProjection(problem=problem, shifted=inner, max_iterations=limit)
        run = LinearRun(method, system, start)
        for step in run:
            if step.residual <= self.tol or step.iteration == method.max_iterations:
                break
            unchecked = _with_adjoint_times(step.x, rows)
            yield _iterate(problem, unchecked, step.residual, step.max_rank, provisional=True)
        found = run.solution()
        found = replace(found, method="spatial-projection") if projects else found
        if found.converged and not method.takes_blocks:
            found = self._with_resolved_state(problem, found)
        found = replace(found, x=_with_adjoint_times(found.x, rows))
        rank = max(max_rank(found.x), found.history[-1].max_rank)
        last = _iterate(problem, found.x, found.residual, rank, provisional=False)
        told = {"evaluations": found.evaluations, "stats": {"linear_solver": found.method}}
        yield replace(last, details=lambda: {**last.details(), **told})
        if found.status is Status.MAX_ITERATIONS:
            reason = f"after the linear solver's max_iterations={method.max_iterations}"
            raise Stop(reason, "raise it, or continue with x0", found.status)

    def _with_resolved_state(self, problem: GalerkinControl, found: Solution) -> Solution:
        """The residual is relative to the target, and so does not see the error of a far smaller
        state, as under a weak control. Such a state is solved for again, and has its own say."""
        state, control, adjoint = found.x.blocks
        if state.norm() >= _SMALL_STATE * problem.as_tensor(problem.target, "tt").norm():
            return found
        K, goal = problem.equation(), Truncation(self.tol, self.max_rank, self.seed)
        load = mode_products(control, {0: problem.control_matrix}) + problem.source("tt")
        system = LinearSystem(K, load, goal, Preconditioner({}, K.shape))
        solved = LinearRun(AMEn(), system, state).solution()
        residual = max(found.residual, solved.residual)
        return replace(found, x=BlockTensor([solved.x, control, adjoint]), residual=residual)

    def _projects(self, problem: GalerkinControl, format: str) -> bool:
        plain = problem.steps is None and problem.constraint is None and format == "tt"
        return plain and self.linear_solver is None and self.preconditioner in (None, "mean")

    def _method(self, problem: GalerkinControl) -> LinearSolver:
        default = "block-amen" if problem.constraint else "minres"
        method = linear_solver_of(self.linear_solver or default, None)
        if isinstance(method, PCG | ALSCross):
            raise ValueError(
                'linear_solver must suit a saddle point: use "minres", "gmres" or "block-amen"'
            )
        limit = self.max_iterations
        if isinstance(self.linear_solver, LinearSolver):
            limit = min(limit, method.max_iterations)
        return replace(method, max_iterations=limit)

    def _system(
        self,
        problem: GalerkinControl,
        A: BlockOperator,
        b: BlockTensor,
        method: LinearSolver,
        inner: Preconditioner | None,
    ) -> LinearSystem:
        goal = Truncation(self.tol, self.max_rank, self.seed)
        if method.takes_blocks:
            kind = "block-diagonal" if self.preconditioner == "block-diagonal" else _SPATIAL[0]
            spatial = SpatialPreconditioner(problem, A.shape, kind, self.spatial)
            return LinearSystem(A, b, goal, spatial, "blocks")
        if problem.constraint or self.preconditioner in _SPATIAL:
            raise ValueError(
                f'a constraint, and {" and ".join(_SPATIAL)}, need linear_solver="block-amen"'
            )
        P = block_diagonal(problem, A, self.preconditioner or "mean", self.spatial, self.tol, inner)
        return LinearSystem(A, b, goal, P, "energy")


def _start(problem: GalerkinControl, b: BlockTensor, x0: Any) -> BlockTensor | None:
    if x0 is None or isinstance(x0, Restart):
        return None if x0 is None else x0.x
    if not isinstance(x0, Solution) or x0.state is None or x0.adjoint is None:
        raise TypeError(
            f"x0 must be a whole Solution, with state and adjoint, got {type(x0).__name__}"
        )
    # The multipliers start at zero, since one step of the solver recovers them.
    multipliers = [0 * block for block in b.blocks[3:]]
    start = BlockTensor([x0.state, x0.x, x0.adjoint, *multipliers])
    if start.shape != b.shape:
        raise ValueError(f"x0 has a state of shape {x0.state.shape}, but {problem.shape} is needed")
    return start


def _with_adjoint_times(x: BlockTensor, rows: torch.Tensor | None) -> BlockTensor:
    if rows is None or (rows == 1).all():
        return x
    state, control, adjoint = x.blocks
    return BlockTensor([state, control, mode_products(adjoint, {0: rows})])


def _iterate(
    problem: GalerkinControl, blocks: BlockTensor, residual: float, rank: int, *, provisional: bool
) -> Iterate:
    return Iterate(
        x=blocks.blocks[1],
        optimality=residual,
        rank=rank,
        restart=Restart(blocks, {}),
        provisional=provisional,
        details=partial(_details, problem, blocks),
    )


def _details(problem: GalerkinControl, blocks: BlockTensor) -> dict[str, Any]:
    state, control, adjoint, *multipliers = blocks.blocks
    return {
        "state": state,
        "adjoint": adjoint,
        "multiplier": multipliers[0] if multipliers else None,
        "objective": problem.costs(state, control)["objective"],
    }
