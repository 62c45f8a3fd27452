"""`eigsh`, and the test of a mass matrix that it makes possible."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch

from torchlr import checks
from torchlr.drivers.base import EigenSolver, choose_solver
from torchlr.drivers.eigen_run import Eigenpairs, EigenRun
from torchlr.drivers.eigenproblem import Eigenproblem
from torchlr.drivers.pencils import Pencil, PencilFrame, checked_mass, image_norm, random_like
from torchlr.drivers.verdict import warn_if_short
from torchlr.linalg.arrays import as_list
from torchlr.linalg.streams import Stream
from torchlr.linalg.threads import torch_alone
from torchlr.linalg.truncation import Truncation
from torchlr.operators.operator import Operator, check_operator
from torchlr.operators.preconditioners import Preconditioner, as_preconditioner
from torchlr.tensors.interface import LowRankTensor, check_tensor
from torchlr.tensors.layout import Layout
from torchlr.watching import watched

TT = checks.DefaultName("tt")
_MOST_PAIRS = 1000
_ROUGH_SWEEPS = 6
# A mass counts as singular if an eigenvalue is below this share of a typical one.
_SINGULAR = 1e-13


def eigsh(
    H: Operator,
    k: int = 1,
    *,
    mass: Operator | None = None,
    solver: str | EigenSolver = "dmrg",
    rtol: float | None = None,
    max_rank: int | None = None,
    seed: int = 0,
    format: str = TT,
    tree: Any = None,
    x0: LowRankTensor | Sequence[LowRankTensor] | None = None,
    preconditioner: Any = None,
    **options: Any,
) -> Eigenpairs:
    """Find the lowest eigenvalues of H x = λ M x and their vectors, with ranks that adapt.

    A multiple eigenvalue counts as often as it occurs. For the highest ones, give −H.

    Args:
        H: a Hermitian `Operator`.
        k: the number of eigenpairs.
        mass: the operator M, Hermitian and positive definite. By default the identity.
        solver: "dmrg", "lobpcg", the name of another eigensolver, or an instance.
        rtol: bounds each ‖H x − λ M x‖ / ‖M x‖, relative to the largest |λ| or, if all are zero, to
            the next. But however the spectrum is shifted, that counts as at most ten times its
            spread. The default is 1e-6, or 1e-4 in single precision. An eigenvalue's relative error
            is about the square of that, divided by its relative distance from the others.
        max_rank: a cap on each vector's ranks, which wins over the tolerance.
        seed: fixes the random numbers. No global generator is used.
        format: the name of the vectors' format. By default it is that of `x0`, or "qtt" for an
            operator on digits.
        tree: for "ht", which is then the default format: "balanced", "linear", or nested pairs of
            modes.
        x0: a start for the first vector, or a list of up to k. The vectors take its dtype.
        preconditioner: for "lobpcg", an approximate inverse of H as `solve` takes one.
        **options: options of the solver: `max_iterations`, `time_limit`, `callback`, `progress`,
            and `starts`, the least number of starts that must end at the same eigenvalues (2).

    Returns:
        The `Eigenpairs`, without a gradient. They have converged if the residuals of the returned
        vectors are within `rtol`, and another start has found no lower eigenvalue. Else a
        `ConvergenceWarning` gives the cause.

    Raises:
        ValueError: if H is not Hermitian, or the mass is not positive definite.

    >>> pairs = lr.eigsh(lr.laplacian((3,) * 10, spacing=1), k=3)
    >>> pairs.converged, pairs.values.round(decimals=6).tolist()
    (True, [5.857864, 7.272078, 7.272078])
    """
    H = check_operator("H", H, allow_complex=True)
    method = choose_solver("solver", solver, EigenSolver, ("rtol", "max_rank", "seed"), **options)
    count = checks.integer("k", k, maximum=_MOST_PAIRS)
    x0 = [x0] if isinstance(x0, LowRankTensor) else x0
    starts = [] if x0 is None else as_list("x0", x0, "tensors")
    for x in starts:
        check_tensor("x0", x, H.shape, allow_complex=True)
    like = _like(H, format, tree, starts)
    if not len(starts) <= count <= like.numel():
        limit = f"x0 has {len(starts)} tensors" if starts[count:] else f"H has {like.numel()} rows"
        raise ValueError(f"k is {count}, but {limit}")
    if rtol is None:
        rtol = 1e-4 if like.dtype.to_real() == torch.float32 else 1e-6
    goal = Truncation(checks.number("rtol", rtol), max_rank, seed)
    if not H.hermitian:
        raise ValueError(
            "H must be Hermitian, and it is not. For its Hermitian part, give (H + H.H) / 2"
        )
    pencil = Pencil(H, checked_mass(mass, H))
    frame = PencilFrame(method, pencil, like, any(x.dtype.is_complex for x in starts))
    with watched("lr.eigsh", "loosen rtol, or give max_rank or time_limit"), torch_alone():
        check_definite(frame)
        problem = Eigenproblem(
            frame.pencil, goal, as_preconditioner(preconditioner, frame.pencil.A)
        )
        return warn_if_short(EigenRun(method, problem, frame).solution(count, starts))


def check_definite(frame: PencilFrame) -> None:
    """Refuse a mass for which a few sweeps find a tensor with ⟨x, M x⟩ ≤ 0."""
    if (mass := frame.pencil.mass) is None:
        return
    least = roughly_lowest(Pencil(mass, None), frame.like)
    if least <= _SINGULAR * image_norm(mass, random_like(frame.like, 1, Stream(0, "mass"))):
        raise ValueError(
            f"mass must be positive definite, and has an eigenvalue of {least:.3g} or less"
        )


@torch.no_grad()
def roughly_lowest(pencil: Pencil, like: LowRankTensor) -> float:
    """The least Rayleigh quotient that a few sweeps of low rank find."""
    solver = choose_solver("solver", "dmrg", EigenSolver)
    start = random_like(like._train(), 2, Stream(0, "lowest"))
    problem = Eigenproblem(pencil, Truncation(0.1, 8), Preconditioner({}, pencil.A.shape))
    for vectors, estimate in itertools.islice(solver.iterate(problem, [start]), _ROUGH_SWEEPS):
        least = float(problem.values(vectors)[0])
        if estimate <= problem.truncation.rtol:
            break
    return least


def _like(H: Operator, format: str, tree: Any, starts: Sequence[LowRankTensor]) -> LowRankTensor:
    """A tensor of the result's format, tree, dtype and device."""
    if format is TT and tree is None:
        if starts:
            return starts[0]
        format = TT if H._on_digits is None else "qtt"
    layout = Layout.checked(format, tree, len(H.shape))
    if layout.preset == "auto":
        raise ValueError('tree="auto" needs entries of the result, as in cross: name a tree')
    ones = layout.ones(H.shape)
    return (
        ones.to(starts[0].device, starts[0].dtype.to_real())
        if starts
        else ones.to(H._like().device)
    )
