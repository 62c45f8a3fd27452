"""Systems with a Laplacian on digits, on grids too fine for any tensor to have a small residual.

Write A = c (L + V), where L is the shifted Laplacian and V has the terms of lower order. With
P = L⁻¹ the system becomes (I + P V) x = P b / c, whose condition does not depend on the grid, and
L is never applied. Each step forms that system's residual accurately, and solves roughly for a
correction. The size of the correction is the error of x, and decides the verdict.
"""

import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import torch

from torchlr.drivers.base import LinearSolver
from torchlr.drivers.linear_run import LinearRun
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.stall import Stall
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.verdict import with_caveats
from torchlr.linalg.truncation import Truncation
from torchlr.operators import multilevel
from torchlr.operators.multilevel import Inverse, SecondKind
from torchlr.operators.operator import Operator
from torchlr.operators.preconditioners import EXPONENTIAL_SUMS, MULTILEVEL, Preconditioner
from torchlr.operators.recognition import LARGEST_DIGIT, split_off_laplacian
from torchlr.registry import SOLVERS
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand

_SHARE = 1 / 16  # Of the tolerance, for each of the roundings and for the error of P.
_ROUGH = 1e-3  # The tolerance of a correction, and at first that of the operator which gives it.
_SLOW = 0.1  # A step that leaves more of the error than this makes both tighter by `_TIGHTER`.
_TIGHTER, _TIGHTEST = 1e-2, 1e-8


@dataclass(frozen=True, kw_only=True)
class Multilevel(LinearSolver):
    """The iteration x ← x + correction, for a `MultilevelSystem`."""

    format: ClassVar[str] = "tt"
    takes_complex: ClassVar[bool] = True

    @classmethod
    def around(cls, solver: LinearSolver) -> "Multilevel":
        """The iteration that takes over a solver's limits and reports."""
        names = ("max_iterations", "time_limit", "callback", "progress")
        return cls(**{name: getattr(solver, name) for name in names})

    def iterate(
        self, system: LinearSystem, x0: LowRankTensor | None
    ) -> Iterator[tuple[LowRankTensor, float]]:
        assert isinstance(system, MultilevelSystem)
        corrector, goal = system.corrector, system.truncation
        x, stall, before = system.b * 0.0 if x0 is None else x0, Stall(2), math.inf
        while True:
            total = LazySum([Summand(1.0, x), Summand(1.0, corrector.at(x).step)])
            x = total.round(goal.at(_SHARE * min(goal.rtol, 1.0)))
            correction = corrector.at(x)
            yield x, correction.error
            if stall(correction.error) or correction.error < 2 * correction.floor > 2 * goal.rtol:
                return
            if correction.error > _SLOW * before:
                corrector.tighten()
            before = correction.error


@dataclass(frozen=True, eq=False)
class MultilevelSystem(LinearSystem):
    """A system on digits, whose measure is the relative error of x in the Frobenius norm.

    Attributes:
        solver: that of the corrections.
    """

    solver: LinearSolver = field(kw_only=True)

    @cached_property
    def corrector(self) -> "_Corrector":
        splitting = split_off_laplacian(self.A)
        assert splitting is not None
        return _Corrector(SecondKind.of(splitting), self.b, self.solver, self.truncation)

    def residual(self, x: LowRankTensor) -> float:
        return self.corrector.at(x).error


@dataclass(frozen=True)
class _Correction:
    """What x lacks. `error` bounds its relative size, and `floor` is the part of that bound which
    stands for rounding errors."""

    step: LowRankTensor
    error: float
    floor: float


class _Corrector:
    def __init__(
        self, equation: SecondKind, b: LowRankTensor, solver: LinearSolver, goal: Truncation
    ) -> None:
        self._equation, self._b = equation, b / equation.factor
        self._goal = Truncation(min(goal.rtol, 1.0), seed=goal.seed)
        self._solver = replace(solver, callback=None, progress=False, time_limit=None)
        self._known: weakref.WeakKeyDictionary[LowRankTensor, _Correction]
        self._known = weakref.WeakKeyDictionary()
        self._accuracy = _SHARE * self._goal.rtol / 4
        self._rough = _ROUGH
        self._operator: tuple[Operator, Operator | None] | None = None
        self._gain = 1.0  # The most that (I + P V)⁻¹ has enlarged a residual.

    def at(self, x: LowRankTensor) -> _Correction:
        if x not in self._known:
            self._known[x] = self._direct(x) if self._equation.rest is None else self._solved(x)
        return self._known[x]

    def tighten(self) -> None:
        if self._rough * _TIGHTER > _TIGHTEST:
            self._rough, self._operator = self._rough * _TIGHTER, None

    def _direct(self, x: LowRankTensor) -> _Correction:
        solution, doubt, noise = self._solution
        step = solution - x
        return _relative(step, float(step.norm()) + doubt, noise, float(solution.norm()) - doubt)

    @cached_property
    def _solution(self) -> tuple[LowRankTensor, float, float]:
        return self._inverted(self._b)

    def _solved(self, x: LowRankTensor) -> _Correction:
        V, size = self._equation.rest, float(x.norm())
        load = LazySum([Summand(1.0, self._b), Summand(-1.0, x, V)])
        image, doubt, noise = self._inverted(load.round(self._goal.at(0.0)), size)
        difference = LazySum([Summand(1.0, image), Summand(-1.0, x)])
        residual = difference.round(self._goal.at(_ROUGH))
        if not (length := float(residual.norm())):
            return _relative(residual, self._gain * doubt, self._gain * noise, size)
        # No step needs to be more accurate than the image that it comes from.
        step, left = self._solve(
            residual, max(self._rough, min(doubt / length, _SLOW / self._gain))
        )
        self._gain = max(self._gain, float(step.norm()) / length)
        # The step comes from a rough operator, which is allowed to miss half of the error.
        error = 2 * float(step.norm()) + self._gain * (doubt + left * length)
        return _relative(step, error, self._gain * noise, max(size, float((x + step).norm())))

    def _inverted(self, f: LowRankTensor, size: float = 0.0) -> tuple[LowRankTensor, float, float]:
        """P f, a bound of its error, and the part of that which float64 cannot avoid. `size` is
        the norm of the x whose product with V is in f."""
        laplacian, rtol = self._equation.laplacian, _SHARE * self._goal.rtol / self._gain
        largest = float(f.norm()) / laplacian.lowest
        while True:
            inverse = self._inverse
            image = inverse.apply(f, self._goal.at(rtol))
            allowed = rtol * max(float(image.norm()), size)
            if inverse.accuracy * largest <= 4 * allowed or inverse.is_best:
                break
            self._accuracy = allowed / largest
        noise = self._equation.noise * size / laplacian.lowest
        doubt = allowed + inverse.accuracy * largest + noise
        return image, doubt, noise + inverse.is_best * inverse.accuracy * largest

    @property
    def _inverse(self) -> Inverse:
        return multilevel.inverse_of(self._equation.laplacian, self._accuracy)

    def _solve(self, residual: LowRankTensor, rtol: float) -> tuple[LowRankTensor, float]:
        """Solve (I + P V) step = residual, by its normal equations if the solver needs symmetry.
        Return the step, and the share of the residual that it leaves."""
        if self._operator is None:
            self._operator = self._operators(residual)
        M, normal = self._operator
        system = _plain(M, residual, self._goal.at(rtol))
        if normal is None:
            found = LinearRun(self._solver, system).solution()
            return found.x, found.residual
        load = M.H.apply(residual, rtol=rtol / self._gain, seed=self._goal.seed)
        found = LinearRun(self._solver, replace(system, A=normal, b=load)).solution()
        return found.x, system.residual(found.x)

    def _operators(self, like: LowRankTensor) -> tuple[Operator, Operator | None]:
        truncation = self._goal.at(self._rough)
        compact = self._equation.compact_part(self._inverse, truncation)
        M = multilevel.plus_identity(compact)
        try:
            self._solver.check(_plain(M, like, truncation))
        except ValueError:
            return M, multilevel.normal_operator(compact, truncation.at(self._rough**2))
        return M, None


def _plain(A: Operator, b: LowRankTensor, truncation: Truncation) -> LinearSystem:
    return LinearSystem(A, b, truncation, Preconditioner({}, A.shape))


def _relative(step: LowRankTensor, error: float, noise: float, size: float) -> _Correction:
    """If rounding errors swamp the solution, then zero is as good as any tensor."""
    if size <= 0:
        return _Correction(step, 1.0, 1.0)
    return _Correction(step, error / size, noise / size)


def chosen(
    A: Operator, b: LowRankTensor, preconditioner: object, rtol: float, norm: str
) -> SecondKind | None:
    """The operator's splitting, if the caller asks for this method, or if rounding a smooth
    solution to its dtype may leave a residual above `rtol`."""
    name = preconditioner if isinstance(preconditioner, str) else None
    asked = name == MULTILEVEL or (name == EXPONENTIAL_SUMS and A._on_digits is not None)
    if norm != "frobenius" or not (asked or preconditioner is None):
        return None
    splitting = split_off_laplacian(A._on_digits or A)
    if splitting is None:
        if not asked:
            return None
        raise ValueError(
            f'preconditioner="{name}" needs an A on digits that is a multiple of '
            'lr.laplacian(shape, format="qtt"), plus terms of lower order. That Laplacian must not '
            f"have been rounded, and no size may have a prime factor above {LARGEST_DIGIT}"
        )
    equation = SecondKind.of(splitting)
    laplacian = equation.laplacian
    if not asked:
        on_digits = A._on_digits is not None or any(
            len(a.digits) > 1 for a in splitting.axes if a.weight
        )
        attainable = torch.finfo(b.dtype).eps * laplacian.highest / laplacian.lowest
        if not on_digits or attainable <= _SHARE * rtol:
            return None
    if splitting.varies and torch.is_grad_enabled():
        if not asked and attainable <= _ROUGH:
            return None
        raise NotImplementedError(
            "the multilevel method has no gradient by the Laplacian's own cores or factor: divide "
            "b and the other terms of A by that factor instead"
        )
    return equation


def reviewed(found: Solution, equation: SecondKind, system: MultilevelSystem) -> Solution:
    """Name the method, and the cause of a miss that is not a limit of the caller's."""
    method = "multilevel"
    if equation.rest is not None:
        method += f"+{SOLVERS.label(type(system.solver))}"
    found, b = replace(found, method=method), system.b.detach()
    if equation.laplacian.singular and (size := float(b.norm())):
        share = abs(complex(multilevel.mean(b))) * math.sqrt(b.numel()) / size
        if share > system.truncation.rtol:
            message = (
                f"A x = b has no solution: A maps constants to zero, and the mean of b makes up "
                f"{share:.2e} of its norm. The result is for b without its mean: subtract that, or "
                "give A a Dirichlet end or a shift"
            )
            residual = max(share, found.residual)
            return replace(found, status=Status.STAGNATED, message=message, residual=residual)
    if found.status is not Status.STAGNATED:
        return found
    cause = (
        "on so fine a grid, rounding errors swamp the solution if b oscillates fast, or if A has "
        "other derivatives than its Laplacian: use fewer points"
    )
    return with_caveats(found, [cause])
