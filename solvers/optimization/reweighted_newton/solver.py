"""The iteration over the weights."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchlr import LowRankTensor, SparseControl
from torchlr.solvers.optimization.options import CrossOptimizer, cross_solver_of
from torchlr.solvers.optimization.outputs import Cross, Group, cross_outputs, rounded_on, rows_of
from torchlr.solvers.optimization.reweighted_newton.quadratic import QuadraticProblems
from torchlr.solvers.optimization.reweighted_newton.step import newton_sizes
from torchlr.toolkit import (
    Iterate,
    ModelOnGrid,
    Restart,
    Truncation,
    as_tensor,
    checks,
    max_rank,
    mode_products,
    warn,
)

_FIRST_DAMPING = 0.1  # Less damping gives longer Newton steps, of which more fail.
_AFTER_FAILURE = 8  # The factor on the damping after a step that raised the majorant.
_AFTER_SUCCESS = 1 / 4  # The factor on the damping after any other step.
# The cross's tolerance, as a fraction of `tol`. Its error counts twice in the stopping test, and
# the rest of `tol` is left to the step.
_CROSS_SHARE = 1 / 4
_LEAST_CONTRAST = 20  # A control must be this much larger than the smoothing to come out sparse.


class _Solved(NamedTuple):
    """The solution of the quadratic problems for the `sizes`. Its control has the sizes `found`.

    `majorant` is the objective of those problems, which bounds the true one from above.
    """

    sizes: Tensor
    found: Tensor
    state: LowRankTensor
    forces: LowRankTensor
    control: LowRankTensor
    objective: float
    majorant: float
    optimality: float
    error: float
    runs: int


@dataclass(frozen=True, kw_only=True)
class ReweightedNewton(CrossOptimizer):
    """Solves `SparseControl` as a sequence of quadratic problems, each by one cross.

    After Antil, Dolgov and Onwunta, "Tensor train solution to uncertain optimization problems with
    shared sparsity penalty". The optimality is the root mean square of the gradient, relative to
    that of the misfit's gradient. It includes the error of the cross on held-out solves.

    With either `method`, the cross is `cross_solver` in the place of the paper's block TT-cross,
    and the run ends by that optimality.

    Attributes:
        max_iterations: the most steps to take.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        tol: the optimality to reach.
        max_rank: a cap on the ranks, which wins over the tolerance.
        max_evaluations: the most solves for one cross. `executor` runs them.
        seed: fixes the random numbers. No global generator is used.
        executor: a `concurrent.futures.Executor` for the runs of the model.
        cross_solver: the name of the method of the crosses, or an instance.
        method: "plain" is the paper's Algorithm 1, which takes the weights from the last control.
            "newton" finds them with the exact Hessian's action, in far fewer iterations.
        space: "full" factorises each KKT system. "reduced" factorises only the operator, and
            iterates on the control.
    """

    statement: ClassVar[type] = SparseControl

    max_iterations: int = 200
    tol: float = 1e-5
    method: str = "newton"
    space: str = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("method", self.method, ("newton", "plain"))
        checks.choice("space", self.space, ("full", "reduced"))

    @torch.no_grad()
    def iterate(self, problem: SparseControl, *, format: str, x0: Any) -> Iterator[Iterate]:
        """Solve the quadratic problems for the present weights, and take new weights from that."""
        sizes, damping, ceiling, runs = _start(problem, x0), _FIRST_DAMPING, math.inf, 0
        if isinstance(x0, Restart):
            damping, ceiling, runs = (x0.state[name] for name in ("damping", "ceiling", "runs"))
        while True:
            restart = Restart(sizes, {"damping": damping, "ceiling": ceiling, "runs": runs})
            reduced = self.space == "reduced"
            quadratic = QuadraticProblems(problem, _compliances(problem, sizes), reduced=reduced)
            now = self._solved(problem, quadratic, sizes)
            runs += now.runs
            if sizes.isinf().all():
                _check_smoothing(problem, now.control)
            yield Iterate(
                x=now.control,
                optimality=now.optimality,
                error=now.error,
                objective=now.objective,
                rank=max_rank(now.forces),
                evaluations=runs,
                restart=restart,
                details=partial(self._details, problem, now),
            )
            # The plain step cannot raise the majorant, so it is taken after any step that did. The
            # damping changes as in the method of Levenberg and Marquardt.
            rose = now.majorant > ceiling + now.error * abs(now.majorant)
            damping = min(1.0, damping * (_AFTER_FAILURE if rose else _AFTER_SUCCESS))
            ceiling, sizes = now.majorant, now.found
            if self.method == "newton" and now.sizes.isfinite().all() and not rose:
                sizes = newton_sizes(problem, quadratic, now.forces, now.sizes, damping, self.seed)

    def _details(self, problem: SparseControl, now: _Solved) -> dict[str, Any]:
        """The control and the state, rounded separately to shed the ranks that each has only
        because they come from one cross."""
        fine = Truncation(self.tol / 1000)
        forces, state = (rounded_on(problem.grid, x, fine) for x in (now.forces, now.state))
        return {"x": mode_products(forces, {0: _compliances(problem, now.sizes)}), "state": state}

    def _solved(
        self, problem: SparseControl, quadratic: QuadraticProblems, sizes: Tensor
    ) -> _Solved:
        grid, n = problem.grid, problem.operator.shape[0]
        areas, beta = problem.sparsity.areas, problem.sparsity_weight
        compliances = _compliances(problem, sizes)
        runs = ModelOnGrid(
            quadratic,
            grid.shape,
            name="the quadratic problem",
            executor=self.executor,
            max_evaluations=self.max_evaluations,
        )
        solver = cross_solver_of(self.cross_solver, checks=32, max_iterations=6)
        cross = Cross(solver, Truncation(_CROSS_SHARE * self.tol, self.max_rank, self.seed))
        groups = [Group(n), Group(len(areas), lambda _: areas.sqrt())]
        crossed = cross_outputs(runs, groups, grid, cross, None)
        state, forces = rows_of(crossed.x, 0, n), rows_of(crossed.x, n)
        strengths = grid.mean_square(forces)
        misfits = state - as_tensor(problem.target, state.shape)
        weights = dict(enumerate(grid.weights, start=1))
        squares = compliances**2 * strengths
        misfit = misfits.dot(mode_products(misfits, {0: problem.mass, **weights}))
        smooth = float(misfit + problem.regularization * areas @ squares) / 2
        found = (squares + problem.sparsity.smoothing**2).sqrt()
        gradient = float(areas @ (squares * (beta / found - beta / sizes) ** 2))
        return _Solved(
            sizes,
            found,
            state,
            forces,
            control=mode_products(forces, {0: compliances}),
            objective=smooth + beta * float(areas @ found),
            majorant=smooth + beta * float(areas @ (found**2 / sizes + sizes)) / 2,
            optimality=math.sqrt(gradient / (float(areas @ strengths) or 1.0)),
            error=crossed.residual,
            runs=runs.evaluations,
        )


def _check_smoothing(problem: SparseControl, unpenalized: LowRankTensor) -> None:
    size = float(problem.grid.mean_square(unpenalized).max().sqrt())
    if problem.sparsity_weight and 0 < size < _LEAST_CONTRAST * problem.sparsity.smoothing:
        warn(
            f"smoothing={problem.sparsity.smoothing:g} is not small beside the control, which is "
            f"at most {size:.1e}, so the result will not be sparse: lower it"
        )


def _compliances(problem: SparseControl, sizes: Tensor) -> Tensor:
    return 1 / (problem.regularization + problem.sparsity_weight / sizes)


def _start(problem: SparseControl, x0: Any) -> Tensor:
    """Infinite sizes give the control without the penalty."""
    areas = problem.sparsity.areas
    if isinstance(x0, Restart):
        return torch.as_tensor(x0.x, device="cpu")
    if x0 is None:
        return torch.full_like(areas, math.inf)
    control = checks.tensor("x0", x0, (len(areas), *problem.grid.shape))
    return problem.sparsity.sizes(control.detach().to(areas))
