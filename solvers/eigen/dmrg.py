"""The lowest eigenpairs by sweeps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import ClassVar

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchlr import EigenSolver, LowRankTensor
from torchlr.solvers.sweeps import Local, Projected, Sweeper, Update, extrapolated, takes_tree
from torchlr.solvers.sweeps.parts import LocalInverse
from torchlr.solvers.sweeps.subspaces import local_subspace, on_rows
from torchlr.toolkit import Eigenproblem, Stall, checks
from torchlr.toolkit.linalg import Array, roundoff, tightened, to_numpy
from torchlr.toolkit.trees import Tree

_STEPS = 12  # The most of Davidson's method at one site. The next sweep continues from the result.
# The other sites are about to change, so a solve stops once its residual has fallen by this factor.
_GAIN = 3e-2
_LARGEST_CHANGE = 0.5  # No cut may change a vector by this share.
_SLOW = 0.4  # A preconditioner is used once three steps leave more than this share of a residual.
_NEAREST = 1e-2  # The least relative distance of its shift from the lowest eigenvalue.
_UNSOLVED = 4.0  # If local residuals are within this factor of the true one, sweeps will lower it.


@dataclass(frozen=True, kw_only=True)
class DMRG(EigenSolver):
    """The density matrix renormalisation group, on single sites and with enrichment.

    All vectors share their cores but one, which a sweep carries along and solves for by Davidson's
    method. So multiple eigenvalues need no care. Each bond is cut to the least rank that keeps the
    residual, and enriched with directions of that. After Kressner, Steinlechner and Uschmajew,
    "Low-rank tensor methods with subspace correction for symmetric eigenvalue problems".

    It computes on the caller's train or tree, as `AMEn` does, and builds its own preconditioner.

    Attributes:
        max_iterations, time_limit, callback, progress, starts: as for an `EigenSolver`.
        enrichment: the least number of directions that a sweep adds at each bond.
    """

    format: ClassVar[str] = "tt"
    takes_complex: ClassVar[bool] = True

    enrichment: int = 4

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("enrichment", self.enrichment, maximum=checks.MOST_ENRICHMENT)

    def computes_on(self, tree: Tree) -> bool:
        return takes_tree(tree)

    def iterate(
        self, problem: Eigenproblem, start: Sequence[LowRankTensor]
    ) -> Iterator[tuple[Sequence[LowRankTensor], float]]:
        pencil, goal, count = problem.pencil, problem.truncation, len(start)
        shared = replace(goal, max_rank=goal.max_rank and count * goal.max_rank)
        # The cores of a sum that is not rounded span each of its terms.
        total = reduce(lambda x, y: x + y, start)
        sweeper = Sweeper(total, [pencil.A, pencil.M], shared, self.enrichment)
        sweeper.start_from(start)
        sought = _Sought(count, problem.scale, has_mass=pencil.mass is not None)
        share, previous, local_stall, stall = 1 / sweeper.spread, math.nan, Stall(), Stall()
        while True:
            rtol = max(share * goal.rtol, roundoff(total.dtype))
            left = sweeper.sweep(partial(_LocalPairs, sought), rtol)
            estimate, previous = extrapolated(left, previous), left
            if estimate > max(goal.rtol, 2 * rtol) and not local_stall(left):
                yield sweeper.tensors(), estimate
                continue
            residual = problem.residual(vectors := sweeper.tensors())
            yield vectors, residual
            if stall(residual) or (sweeper.capped and estimate > goal.rtol):
                return
            if _UNSOLVED * left <= residual or left <= _UNSOLVED * rtol or residual <= goal.rtol:
                share = tightened(share, goal.rtol / (residual or 1.0))


@dataclass
class _Sought:
    """`stiff` is set once Davidson's method has been slow without a preconditioner."""

    count: int
    scale: Callable[[Array], float]
    has_mass: bool
    stiff: bool = False


class _LocalPairs(Local):
    """The lowest eigenpairs of one site, by Davidson's method."""

    def __init__(self, sought: _Sought, terms: Sequence[Projected]) -> None:
        self._sought, (self._operator, self._identity_or_mass) = sought, terms
        self._mass = terms[1] if sought.has_mass else None
        self._inverse: LocalInverse | None = None
        self._shift = -math.inf

    def solve(self, guess: Tensor, rtol: float) -> Update:
        # A site of a small start may have too few unknowns for all vectors, and the next has more.
        count = min(self._sought.count, guess[0].numel())
        guess = guess[torch.arange(count, device=guess.device) % len(guess)]
        space, errors = local_subspace(self._operator, self._mass, guess), list[float]()
        sought, shape = self._sought, guess.shape[1:]
        while True:
            spectrum, vectors = _eigenpairs(space.stiffness, space.gram)
            values, weights = spectrum[:count], vectors[:count]
            masses = space.combined(weights, space.masses)
            self._values = torch.from_numpy(values).to(masses)
            defects = space.combined(weights, space.images) - self._values[:, None] * masses
            scale = sought.scale(values)
            self._unit = scale * float(masses.norm()) / len(values) ** 0.5 or 1e-300
            errors.append(float(defects.norm()) / self._unit)
            if errors[-1] <= max(rtol, _GAIN * errors[0]) or len(errors) > _STEPS:
                break
            sought.stiff |= len(errors) > 4 and errors[-1] > _SLOW * errors[-4]
            if sought.stiff:
                defects = on_rows(self._shifted_inverse(values, errors[-1] * scale), shape)(defects)
            if not space.extend(defects):
                break
        self._block = space.combined(weights, space.rows).reshape(-1, *shape)
        shares = np.abs(to_numpy(guess.flatten(1).conj() @ space.masses.T) @ vectors.T) ** 2
        self._gain = (shares[:, count:] @ (spectrum[count:] - values[0])).sum() / shares.sum()
        # A site that is solved whole starts without its guess, whose error is then still to find.
        whole = len(space.rows) > len(guess) and len(errors) == 1
        self._before = float(self._defects(guess).norm()) / self._unit if whole else errors[0]
        return Update(self._block, self._before, max(errors[-1], _GAIN * self._before))

    def error(self, cut: Tensor) -> float:
        """The residual. But while the solves still gain much energy, a cut is judged by the share
        of that which it gives back: else it would keep their noise. A vector that is lost has no
        residual, so the distance counts too."""
        defects, change = self._defects(cut), cut - self._block
        distance = float(change.norm() / self._block.norm())
        loss = abs(torch.vdot(change.flatten(), defects.flatten()).item()) / len(cut)
        by_energy = self._before * math.sqrt(loss / self._gain) if self._gain > 0 else math.inf
        found = min(float(defects.norm()) / self._unit, by_energy)
        return found if distance < _LARGEST_CHANGE / math.sqrt(len(cut)) else math.inf

    def _defects(self, block: Tensor) -> Tensor:
        masses = block if self._mass is None else self._mass.times(block)
        return self._operator.times(block) - self._values[:, None, None, None] * masses

    def mixings(self) -> list[Tensor | float]:
        return [1.0, -self._values.diag()]

    def smooth(self, directions: Tensor) -> Tensor:
        return self._inverse.of_mode(directions) if self._inverse else directions

    def _shifted_inverse(self, values: Array, defect: float) -> LocalInverse:
        """That of A − σ M, where σ is just below all that the lowest eigenvalue is likely to be."""
        distance = defect + values[-1] - values[0] + _NEAREST * self._sought.scale(values[:1])
        if self._inverse is None or not 0 < values[0] - self._shift < 3 * distance:
            self._shift = float(values[0] - distance)
            self._inverse = self._operator.inverse_of_sum(1.0, self._identity_or_mass, -self._shift)
        return self._inverse


def _eigenpairs(stiffness: Array, gram: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues of a small pencil, and a row for each vector."""
    try:
        values, vectors = scipy.linalg.eigh(stiffness, gram, check_finite=False)
    except np.linalg.LinAlgError:
        raise ValueError("mass must be positive definite, and a projection of it is not") from None
    return values, vectors.T
