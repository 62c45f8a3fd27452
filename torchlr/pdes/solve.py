"""`solve`: the entry point of all linear solvers."""

from collections.abc import Callable
from typing import Any

from torchlr import checks
from torchlr.checks import Default
from torchlr.drivers.base import LinearSolver
from torchlr.drivers.solve import AMEN, RTOL_ON_GRID, solved
from torchlr.drivers.verdict import amended, warn_if_short
from torchlr.linalg.threads import torch_alone
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric, common_parameters
from torchlr.tensors.interface import LowRankTensor
from torchlr.watching import tallied


def solve(
    A: Operator | Parametric,
    b: Any,
    *,
    grid: ParameterGrid | None = None,
    solver: str | LinearSolver = AMEN,
    rtol: float = Default(1e-8),
    max_rank: int | None = None,
    x0: LowRankTensor | None = None,
    preconditioner: Any = None,
    norm: str = "frobenius",
    seed: int = 0,
    nonlinearity: Callable[[Any], Any] | None = None,
    **options: Any,
) -> Any:
    """Solve A x = b, with ranks that adapt to a tolerance.

    Gradients by `b` and by the arrays of `A` come from one solve with Aᵀ and the same options. If
    they are required, the solution has at least 16 more ranks. Those add next to nothing to its
    entries, and let autograd see how a loss changes beyond the solution's own ranks.

    Args:
        A, b: an `Operator` and a tensor, whose format, dtype and device the solution has. Or either
            is a `Parametric`, and the other may be a plain matrix or vector. `rtol` then bounds the
            error as it does with `grid`, but under the law, and the nodes are chosen for you. If
            either is complex, so is the solution.
        grid: for a parametric problem, the `ParameterGrid` of the last modes. `rtol` then bounds
            the error of x, in the root mean square under the grid's weights and against exact
            solves, and is 1e-3 by default. The solver and the preconditioner are chosen to suit,
            and the result warns if the nodes are too few for `rtol`.
        solver: the name of a linear solver, or an instance.
        rtol: the relative residual to reach, or with `grid` the relative error.
        max_rank: a cap on the ranks, which wins over `rtol`.
        x0: a start. One that already meets the tolerance is returned after no iteration.
        preconditioner: an approximate inverse P of A: "mean", "ullmann", a preconditioner, an
            `Operator`, or a linear function of tensors. The sweeping solvers build their own, and
            use this one only for the norm.
        norm: "frobenius" measures ‖b − A x‖ / ‖b‖. "preconditioned" measures ‖P(b − A x)‖ / ‖P b‖,
            which is close to the error of x, and "energy" uses √⟨r, P r⟩, which MINRES minimises.
            For both, P defaults to "mean". "blocks" takes the largest relative residual of any row
            of a `BlockOperator`.
        seed: fixes the random numbers. No global generator is used.
        nonlinearity: a real function g that works entry by entry, to solve A x + g(x) = b by a
            damped Newton method, without a gradient. It gets rows of entries along mode 0, so it
            may have a factor for each unknown. With parameters, the steps are taken on a spatial
            basis, and there is no `solver`, `preconditioner` or `x0`. Without, each is a linear
            solve, and the residual is relative to ‖b − g(0)‖.
        **options: options of the solver. All have `max_iterations`, `time_limit`, `callback` and
            `progress`, and the classes in `lr.solvers` list the rest. With a `Parametric` there is
            also `format`.

    Returns:
        A `Solution`, whose `residual` is that of its `x`. If the solver stops short, it holds the
        best iterate, and a `ConvergenceWarning` gives the cause. For a `Parametric` it is a
        `Surrogate`, with an output for each unknown. For that, and with `grid`,
        `stats["full_solves"]` counts the spatial matrices that were factorised or iterated on.

    Raises:
        ValueError: if the shapes differ, or the solver does not apply to A.

    >>> K = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(16, 16))
    >>> A = lr.KroneckerOperator([{k: K} for k in range(8)], (16,) * 8)
    >>> solution = lr.solve(A, lr.ones(A.shape), rtol=1e-6)
    >>> solution.converged, solution.residual < 1e-6
    (True, True)
    """
    if "tol" in options:
        raise TypeError("solve takes rtol, and only minimize takes tol")
    options |= {"solver": solver, "max_rank": max_rank, "preconditioner": preconditioner}
    with tallied() as solves:
        parameters = common_parameters({"A": A, "b": b}, allow_complex=True)
        if nonlinearity is not None:
            from torchlr.pdes import semilinear  # Slow to import, as is all that is under a law.

            options |= {"x0": x0, "norm": norm, "seed": seed}
            found = semilinear.solved(A, b, nonlinearity, grid, rtol, options)
        elif parameters is None:
            found = solved(A, b, grid=grid, rtol=rtol, x0=x0, norm=norm, seed=seed, **options)  # type: ignore[arg-type]
        elif grid is not None or x0 is not None or norm != "frobenius":
            raise ValueError(
                "a Parametric is solved under its law, on nodes that are chosen to suit: give no "
                "grid, x0 or norm with it"
            )
        else:
            rtol = RTOL_ON_GRID if isinstance(rtol, Default) else checks.number("rtol", rtol)
            from torchlr.pdes.linear import solved_under_law

            with torch_alone():
                found = solved_under_law(A, b, parameters, rtol, seed, options)
    if parameters is not None or grid is not None:
        found = amended(found, stats={**found.stats, "full_solves": sum(solves)})
    return warn_if_short(found)
