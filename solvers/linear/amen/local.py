"""The Galerkin system of one site, and the choice of how to solve it."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchlr.solvers.linear.amen.sites import Interface, Site
from torchlr.solvers.linear.dense import solve_dense, solve_regular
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


class LocalSystem:
    """The Galerkin system of a site that faces `bond`, given the interface at each bond.

    Residuals are relative. They are measured after the local preconditioner if the global ones are
    preconditioned, which the test functions of a saddle point also amount to.
    """

    def __init__(
        self, system: LinearSystem, site: Site, bond: int, interfaces: Mapping[int, Interface]
    ) -> None:
        self.site, self._bond, self._ahead = site, bond, interfaces[bond]
        self._behind = [interfaces[other] for other in site.behind(bond)]
        self._load = site.load(bond, self._behind)
        self._rhs = self._load @ self._ahead.load.T
        self._precondition = site.inverse(bond, self._behind, self._ahead)
        self._preconditioned = system.preconditioned or system.test_map is not None
        rhs_norm = float(self._weigh(self._rhs).norm())
        self._scale = (rhs_norm or 1.0) if self._preconditioned else system.b_norm
        self.rhs_size = rhs_norm / self._scale
        self._matrix: Tensor | None = None

    def defect(self, core: Tensor) -> Tensor:
        return self._rhs - self._apply(core)

    def size(self, defect: Tensor) -> float:
        return float(self._weigh(defect).norm()) / self._scale

    def residual(self, core: Tensor) -> float:
        return self.size(self.defect(core))

    def tested(self, core: Tensor, ahead: Interface) -> Tensor:
        """b − A x with this core, projected on another test basis ahead of the site."""
        image = self.site.image(self._bond, self._behind, core)
        return self._load @ ahead.load.T - image.times(ahead.operator)

    def relative(self, tested: Tensor) -> float:
        """The size of a result of `tested`, or infinity if that needs the preconditioner."""
        return math.inf if self._preconditioned else float(tested.norm()) / self._scale

    def noise(self, core: Tensor) -> float:
        """The residual that rounding the core's entries leaves, or 0 if that is not at hand."""
        if self._matrix is None or self._preconditioned:
            return 0.0
        errors = torch.linalg.vector_norm(self._matrix * core.flatten())
        return torch.finfo(core.dtype).eps / 2 * float(errors) / self._scale

    def smooth(self, directions: Tensor) -> Tensor:
        """Turn directions of the residual into directions of the error, which enrich better."""
        return self._precondition.of_mode(directions)

    def direct_cost(self) -> float:
        """The number of GMRES steps that cost as much as a dense solve."""
        if (unknowns := self._rhs.numel()) > _LARGEST_DIRECT:
            return math.inf
        shapes = [side.operator.shape for side in (*self._behind, self._ahead)]
        channels = max(columns // rank for rank, columns in shapes)
        step = 2 * channels * unknowns * (channels + sum(rank for rank, _ in shapes))
        return unknowns**2 * (2 / 3 * unknowns + 2 * channels + _COPY) / (_CALLS + step)

    def assemble(self) -> Tensor | None:
        """Form the dense matrix if the site has one. It then serves all products."""
        if self._matrix is None:
            self._matrix = self.site.matrix(self._bond, self._behind, self._ahead)
        return self._matrix

    def iterate(self, defect: Tensor, rtol: float) -> tuple[Tensor, float]:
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
        return self.site.apply(self._bond, self._behind, self._ahead, core)

    def _weigh(self, residual: Tensor) -> Tensor:
        return self._precondition(residual) if self._preconditioned else residual


class LocalSolver:
    """Solves each local system by GMRES or as a dense one, whichever is expected to cost less."""

    def __init__(self, system: LinearSystem) -> None:
        self._system = system
        self._steps: dict[Site, float] = {}  # Those that GMRES would have needed, where it failed.

    def at(self, site: Site, bond: int, interfaces: Mapping[int, Interface]) -> LocalSystem:
        return LocalSystem(self._system, site, bond, interfaces)

    def solve(self, local: LocalSystem, guess: Tensor, rtol: float) -> tuple[Tensor, float, float]:
        """The solution, and the residuals of the guess and of the solution."""
        cost = local.direct_cost()
        matrix = local.assemble() if cost < _SETUP + self._steps.get(local.site, 0) else None
        defect = local.defect(guess)
        start = before = local.size(defect)
        if before <= rtol:
            return guess, before, before
        if before > local.rhs_size:
            guess, start = torch.zeros_like(guess), local.rhs_size
            defect = local.defect(guess)
        step = None if matrix is None else solve_regular(matrix, defect.flatten())
        if step is None:
            wanted = max(rtol, _GAIN * start)
            step, after = local.iterate(defect, wanted)
            if after <= wanted:
                return guess + step, before, after
            needed = _STEPS * math.log(start / wanted) / max(math.log(start / after), 1e-9)
            self._steps[local.site] = needed = _WORTH * needed
            if cost >= needed or (matrix := local.assemble()) is None:
                return guess + step, before, after
            if (step := solve_regular(matrix, defect.flatten())) is None:
                step = solve_dense(matrix, defect.flatten())
        core = guess + step.reshape(guess.shape)
        return core, before, local.residual(core)
