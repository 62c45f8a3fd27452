"""The Galerkin system of one site, and the choice of how to solve it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchlr.solvers.linear.dense import solve_dense, solve_regular
from torchlr.solvers.sweeps import Local, Projected, Update
from torchlr.toolkit import LinearSystem
from torchlr.toolkit.linalg import gmres

# The most GMRES steps of a local solve, each of which keeps a copy of the core. The next sweep
# continues from the result.
_STEPS = 40
# The other cores are about to change, so GMRES stops once the residual has fallen by this factor.
_GAIN = 1e-2
# GMRES slows down as it goes, and a dense solve gains more and so saves sweeps. So a site where
# GMRES fails counts with this many times the steps that it would have needed at its rate so far.
_WORTH = 4
_LARGEST_DIRECT = 4096  # The most unknowns of a dense solve, whose matrix then takes 128 MiB.
# Costs count the operations that a matrix product would do in the same time.
_CALLS = 5e6  # The cost of the calls in a step of GMRES, however small the core.
_COPY = 100  # That of moving an entry of the dense matrix into its place.
_SETUP = 6  # The steps that GMRES's preconditioner and the residuals of a truncation are worth.


class LocalSystem(Local):
    """The Galerkin system of a site, solved by GMRES or as a dense one, whichever should cost less.

    Residuals are relative. They are measured after the local preconditioner if the global ones are
    preconditioned, which the test functions of a saddle point also amount to.

    Args:
        terms: A and b.
    """

    def __init__(
        self, system: LinearSystem, experience: "Experience", terms: Sequence[Projected]
    ) -> None:
        self._operator, self._rhs, self._experience = terms[0], terms[1].vector(), experience
        self._precondition = self._operator.inverse
        self._preconditioned = system.preconditioned or system.test_map is not None
        rhs_norm = float(self._weigh(self._rhs).norm())
        self._scale = (rhs_norm or 1.0) if self._preconditioned else system.b_norm
        self._rhs_size = rhs_norm / self._scale
        self._matrix: Tensor | None = None

    def solve(self, guess: Tensor, rtol: float) -> Update:
        core, before, after = self._solved(guess[0], rtol)
        self._experience.noise = max(self._experience.noise, self._noise(core))
        return Update(core[None], before, after)

    def error(self, cut: Tensor) -> float:
        return self._size(self._defect(cut[0]))

    def mixings(self) -> list[float]:
        return [-1.0, 1.0]

    def relative(self, residual: Tensor) -> float:
        return math.inf if self._preconditioned else float(residual.norm()) / self._scale

    def smooth(self, directions: Tensor) -> Tensor:
        return self._precondition.of_mode(directions)

    def _solved(self, guess: Tensor, rtol: float) -> tuple[Tensor, float, float]:
        steps, site = self._experience.steps, self._operator.site
        cost = self._direct_cost()
        matrix = self._assemble() if cost < _SETUP + steps.get(site, 0) else None
        defect = self._defect(guess)
        start = before = self._size(defect)
        if before <= rtol:
            return guess, before, before
        if before > self._rhs_size:
            guess, start = torch.zeros_like(guess), self._rhs_size
            defect = self._defect(guess)
        step = None if matrix is None else solve_regular(matrix, defect.flatten())
        if step is None:
            wanted = max(rtol, _GAIN * start)
            step, after = self._iterate(defect, wanted)
            if after <= wanted:
                return guess + step, before, after
            needed = _STEPS * math.log(start / wanted) / max(math.log(start / after), 1e-9)
            steps[site] = needed = _WORTH * needed
            if cost >= needed or (matrix := self._assemble()) is None:
                return guess + step, before, after
            if (step := solve_regular(matrix, defect.flatten())) is None:
                step = solve_dense(matrix, defect.flatten())
        core = guess + step.reshape(guess.shape)
        return core, before, self.error(core[None])

    def _defect(self, core: Tensor) -> Tensor:
        return self._rhs - self._apply(core)

    def _size(self, defect: Tensor) -> float:
        return float(self._weigh(defect).norm()) / self._scale

    def _noise(self, core: Tensor) -> float:
        """The residual that rounding the core's entries leaves, or 0 if that is not at hand."""
        if self._matrix is None or self._preconditioned:
            return 0.0
        errors = torch.linalg.vector_norm(self._matrix * core.flatten())
        return torch.finfo(core.dtype).eps / 2 * float(errors) / self._scale

    def _direct_cost(self) -> float:
        """The number of GMRES steps that cost as much as a dense solve."""
        if (unknowns := self._rhs.numel()) > _LARGEST_DIRECT:
            return math.inf
        shapes = [side.shape for side in (*self._operator.behind, self._operator.ahead)]
        channels = max(columns // rank for rank, columns in shapes)
        step = 2 * channels * unknowns * (channels + sum(rank for rank, _ in shapes))
        return unknowns**2 * (2 / 3 * unknowns + 2 * channels + _COPY) / (_CALLS + step)

    def _assemble(self) -> Tensor | None:
        """Form the dense matrix if the site has one. It then serves all products."""
        if self._matrix is None:
            self._matrix = self._operator.matrix()
        return self._matrix

    def _iterate(self, defect: Tensor, rtol: float) -> tuple[Tensor, float]:
        """The step that removes a defect, by GMRES, and the residual that it leaves."""
        error = rtol * self._scale
        if self._preconditioned:
            step, left = gmres(
                lambda v: self._weigh(self._apply(v)),
                self._weigh(defect),
                error=error,
                steps=_STEPS,
            )
        else:
            step, left = gmres(
                self._apply, defect, error=error, steps=_STEPS, precondition=self._precondition
            )
        return step, left / self._scale

    def _apply(self, core: Tensor) -> Tensor:
        if self._matrix is not None:
            return (self._matrix @ core.flatten()).reshape(core.shape)
        return self._operator.apply(core)

    def _weigh(self, residual: Tensor) -> Tensor:
        return self._precondition(residual) if self._preconditioned else residual


@dataclass
class Experience:
    """What the local systems pass on.

    Attributes:
        steps: those that GMRES would have needed, at each site where it failed.
        noise: the relative residual that rounding errors in one core would leave, if known.
    """

    steps: dict[object, float] = field(default_factory=dict)
    noise: float = 0.0
