"""`evolve`: the entry point of all time steppers."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from torchlr import checks, limits
from torchlr.drivers.base import EvolutionSolver, choose_solver
from torchlr.drivers.eigsh import check_definite
from torchlr.drivers.evolution_run import EvolutionRun, Trajectory
from torchlr.drivers.initial_values import InitialValueProblem
from torchlr.drivers.pencils import Pencil, PencilFrame, checked_mass
from torchlr.drivers.verdict import warn_if_short
from torchlr.linalg.arrays import as_finite, to_numpy
from torchlr.linalg.threads import torch_alone
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator, check_operator
from torchlr.parameters.parametric import Parametric, common_parameters
from torchlr.pdes.transient import evolved_under_law
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.watching import watched

TAMEN = checks.DefaultName("tamen")


def evolve(
    A: Operator | Parametric,
    x0: Any,
    times: Any,
    *,
    mass: Any = None,
    source: Any = None,
    solver: str | EvolutionSolver = TAMEN,
    rtol: float = 1e-3,
    max_rank: int | None = None,
    seed: int = 0,
    **options: Any,
) -> Trajectory:
    """Solve M x′ = A x + f from `times[0]` on, with steps and ranks that adapt to a tolerance.

    The equation may be stiff, oscillating or complex. Without a source, the states keep the total
    ⟨1, M x⟩ if the columns of A add up to zero, and the norm ⟨x, M x⟩ if A is skew-Hermitian.

    Args:
        A, x0: an `Operator`, and the first state: a tensor, whose format, precision and device the
            states have. Or any of A, x0 and `source` is a `Parametric`, and the others are that
            too, or a plain matrix and vectors. The states then have a mode for each parameter.
        times: two or more ascending times, at which the states are returned.
        mass: M, Hermitian and positive definite: an `Operator`, or with a `Parametric` a plain
            matrix. By default the identity.
        source: f, given like x0. Or a function from a time to a tensor, or with a `Parametric` to a
            plain vector. It may jump. Name a time within any pulse that is shorter than a fiftieth
            of the whole.
        solver: "tamen", "sdirk", the name of another evolution solver, or an instance. A
            `Parametric` problem has its own method, and takes none.
        rtol: the error that is allowed at each of the times, relative to the state's norm there.
            With a source, that counts as at least a hundredth of the largest. Under a law,
            both are root mean squares.
        max_rank: a cap on the ranks, which wins over the tolerance. Without one, a run on tensors
            ends where they exceed 128.
        seed: fixes the random numbers. No global generator is used.
        **options: options of the solver. All have `max_iterations`, `time_limit`, `callback` and
            `progress`. With a `Parametric` they are those of a cross, and there is also `format`.

    Returns:
        A `Trajectory`, without a gradient. It has converged if a second, tighter run confirms it,
        or under a law exact trajectories. Else it holds the states so far, and a
        `ConvergenceWarning` gives the cause.

    Raises:
        ValueError: if the times do not ascend, the shapes differ, or the mass is not definite.

    >>> A = -lr.laplacian((3,) * 10, spacing=1)
    >>> path = lr.evolve(A, lr.ones(A.shape), [0, 0.5, 1], rtol=1e-6)
    >>> path.converged, [round(float(x.sum()), 1) for x in path.states]
    (True, [59049.0, 2536.1, 128.4])
    """
    times, goal = _checked_times(times), Truncation(checks.number("rtol", rtol), max_rank, seed)
    if isinstance(mass, Parametric):
        raise TypeError("mass cannot be Parametric: only A, x0 and source can")
    given = {"A": A, "x0": x0, "source": source}
    with watched("lr.evolve", "loosen rtol, or give max_rank or time_limit"), torch_alone():
        if (parameters := common_parameters(given, allow_complex=True)) is None:
            method = choose_solver("solver", solver, EvolutionSolver, ("rtol", "seed"), **options)
            found = _evolved(A, x0, times, mass, source, method, goal)
        elif solver is not TAMEN:
            raise ValueError("a Parametric is evolved on a spatial basis: give no solver with it")
        else:
            found = evolved_under_law(parameters, given | {"mass": mass}, times, goal, options)
    return warn_if_short(found)


def _evolved(
    A: Any,
    x0: Any,
    times: tuple[float, ...],
    mass: Any,
    source: Any,
    solver: EvolutionSolver,
    goal: Truncation,
) -> Trajectory:
    A = check_operator("A", A, allow_complex=True)
    x0 = check_tensor("x0", x0, allow_complex=True)
    A._meeting("x0", x0)

    def checked(name: str, value: Any) -> LowRankTensor:
        value = value * x0._ones() if isinstance(value, int | float) else value
        return check_tensor(name, value, x0.shape, allow_complex=True)

    varies = callable(source) and not isinstance(source, LowRankTensor)
    first = checked(f"source({times[0]:g})", source(times[0])) if varies else source
    is_complex = first is not None and checked("source", first).dtype.is_complex
    frame = PencilFrame(solver, Pencil(A, checked_mass(mass, A)), x0, is_complex)
    check_definite(frame)

    @lru_cache(16)
    def at(time: float) -> LowRankTensor:
        found = checked(name := f"source({time:g})", source(time))
        if found.dtype.is_complex and not frame.like.dtype.is_complex:
            raise TypeError(f"{name} is complex, and the first was real: make x0 complex too")
        return frame.enter(found)

    load: LowRankTensor | Callable[[float], LowRankTensor] | None = at
    if not varies:
        load = None if first is None else frame.enter(first)
    problem = InitialValueProblem(frame.pencil, frame.enter(x0), times, load, goal)
    return EvolutionRun(solver, problem, frame).solution()


def _checked_times(times: Any) -> tuple[float, ...]:
    found = to_numpy(as_finite("times", times, allow_complex=False)).astype(float)
    if found.ndim != 1 or not 2 <= len(found) <= limits.TIME_STEPS:
        raise ValueError(
            f"times must list the start and at least one later time, got shape {found.shape}"
        )
    if (early := np.flatnonzero(np.diff(found) <= 0)).size:
        k = int(early[0])
        raise ValueError(
            f"times must ascend, but times[{k + 1}]={found[k + 1]:g} follows {found[k]:g}"
        )
    return tuple(found.tolist())
