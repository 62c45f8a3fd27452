"""The local problem of tAMEn: a site's projected equation, over one step of time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.evolution.courses import EVEN_TIMES, follow
from torchlr.solvers.sweeps import Local, Projected, Update
from torchlr.solvers.sweeps.parts import LocalInverse
from torchlr.solvers.sweeps.subspaces import Map, local_subspace, on_rows
from torchlr.toolkit.linalg import Array, Signal

_LARGEST = 80  # The size of a site's subspace.


@dataclass
class TimeStep:
    """A step of time, and what its local problems have found.

    Attributes:
        signal: the factors of the source's tensors over the step.
        floor: the least norm that an error is relative to.
        variety: the most independent states that a site has had, after any fast start.
        last: the problem that was solved last.
    """

    has_mass: bool
    signal: Signal
    floor: float
    variety: float = 0
    last: "LocalCourse | None" = None


class LocalCourse(Local):
    """Its block holds the principal components of the states over the step, each relative to its
    own norm. So the bases are cut and enriched for all times at once.

    Args:
        terms: A, M, the first state, and the tensors of the source.
    """

    def __init__(self, step: TimeStep, terms: Sequence[Projected]) -> None:
        self._step, self._terms = step, terms
        self._inverse: LocalInverse | None = None

    def solve(self, guess: Tensor, rtol: float) -> Update:
        step, (operator, mass, *tensors) = self._step, self._terms
        given = torch.stack([tensor.vector() for tensor in tensors])
        first = torch.cat([given[:1], guess])
        space = local_subspace(operator, mass if step.has_mass else None, first)
        start, loads = given[0].flatten(), given[1:].flatten(1)

        def inverse(shift: float) -> Map:
            self._inverse = operator.inverse_of_sum(-shift, mass, 1.0)
            return on_rows(self._inverse, guess.shape[1:])

        course = follow(
            space,
            inverse,
            start,
            loads,
            step.signal,
            rtol=2 * rtol,
            floor=step.floor,
            most=_LARGEST,
        )
        if not np.isfinite(course.error):  # A shorter step will follow, from the start alone.
            step.variety = np.inf
            course = course._replace(states=np.tile(course.ode.start, (len(course.times), 1)))
        states = course.states / course.sizes[:, None] / np.sqrt(len(course.times) / 4)
        _, sizes, components = np.linalg.svd(states, full_matrices=False)
        count = max(1, int((sizes > rtol / 2).sum()))
        later = np.linalg.svd(states[-EVEN_TIMES:], compute_uv=False)
        step.variety, step.last = max(step.variety, int((later > rtol / 2).sum())), self
        sizes = sizes[:count, None].clip(1e-150)
        self._course, self._duals = course, (components[:count] / sizes).conj().T
        self._block = space.combined(sizes * components[:count], space.rows)
        self._block = self._block.reshape(count, *guess.shape[1:])
        return Update(self._block, 1.0, min(course.error, 10 * rtol))

    def weights(self, times: Array) -> Tensor:
        """A row for each time, which combines the block to the state there."""
        return torch.from_numpy(self._course.ode.at(times) @ self._duals)

    def error(self, cut: Tensor) -> float:
        return float((cut - self._block).norm())

    def mixings(self) -> list[Tensor]:
        """The residual is M y′ − A y − Σ g f, at the course's times."""
        ode, times, states, sizes, _ = self._course
        strengths = ode.signal.at(times)
        slopes = (states @ ode.matrix.T + strengths @ ode.loads.T) @ self._duals
        scaled, weights = states @ self._duals, np.sqrt(np.gradient(times)) / sizes
        parts = [-scaled, slopes, 0 * scaled[:, :1], *-strengths.T[:, :, None]]
        tests = (
            np.linalg.qr(weights[:, None] * np.hstack([scaled, strengths]))[0].conj().T * weights
        )
        mixed = (np.nan_to_num(tests @ part, posinf=0, neginf=0).T.copy() for part in parts)
        return [torch.from_numpy(matrix).to(self._block) for matrix in mixed]

    def smooth(self, directions: Tensor) -> Tensor:
        return self._inverse.of_mode(directions) if self._inverse else directions
