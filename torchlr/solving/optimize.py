"""`minimize`: the entry point of all optimisers."""

from typing import Any

from torchlr.registry import FORMATS
from torchlr.solving.monitor import warn_if_short
from torchlr.solving.solution import Solution
from torchlr.solving.solver import Optimizer, resolve


def minimize(
    problem: Any,
    *,
    solver: str | Optimizer | None = None,
    format: str = "tt",
    x0: Any = None,
    **options: Any,
) -> Solution:
    """Solve an optimisation problem under uncertainty.

    Args:
        problem: a problem statement, such as `LinearControl`.
        solver: the name of an optimiser, or an instance. Each statement has a default.
        format: the format of the tensors.
        x0: a start. By default the optimiser finds its own.
        **options: options of the optimiser, such as `tol`, `linear_solver`, `max_rank`, `seed`,
            `callback` and `progress`. They take the place of an instance's own.

    An optimiser that stops short returns its best iterate and warns with `ConvergenceWarning`.
    """
    FORMATS.get(format)
    chosen = solver if solver is not None else getattr(problem, "default_solver", None)
    if chosen is None:
        raise TypeError(
            f"problem must be a statement such as LinearControl, got {type(problem).__name__}"
        )
    optimizer = resolve("solver", chosen, Optimizer, options)  # type: ignore[type-abstract]
    if not isinstance(problem, optimizer.statement):
        raise TypeError(
            f"problem must be a {optimizer.statement.__name__} for {type(optimizer).__name__}, "
            f"got {type(problem).__name__}"
        )
    return warn_if_short(optimizer.minimize(problem, format=format, x0=x0))
