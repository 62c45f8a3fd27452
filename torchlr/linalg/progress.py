"""When conjugate gradients have reached a tolerance in the energy norm, or never will."""

import numpy as np

from torchlr.linalg.arrays import Array


class Progress:
    """The scalars of conjugate gradients for several systems, and when each of them ends.

    The error's energy is at most ⟨r, P r⟩ over the least eigenvalue, which the longest step
    estimates. A step is taken to gain as much as the one before.

    Args:
        most_gain: a system that has gained this factor pauses until `restart`.

    Attributes:
        running, met: which systems take the next step, and which have met the tolerance.
    """

    def __init__(self, count: int, rtol: float, most_steps: int, most_gain: float = 0.0) -> None:
        self._rtol, self._most_steps, self._most_gain = rtol, most_steps, most_gain
        self.met, self._paused = np.zeros(count, bool), np.ones(count, bool)
        self.steps, self._longest = 0, np.ones(count)
        self.restart()

    def restart(self) -> None:
        """Resume the paused systems from new residuals, which may have another scale."""
        self.running, self._paused = self._paused, np.zeros_like(self.met)
        self._first, self._squares, self._gains = np.ones((3, len(self.met)))
        self._start = self.steps

    def momentum(self, squares: Array) -> Array:
        """The weight of the last direction in the next, given ⟨r, P r⟩."""
        return np.divide(squares, self._squares, out=np.zeros_like(squares), where=self.running)

    def lengths(self, squares: Array, curvatures: Array) -> Array:
        """The step lengths. A system that turns out not to be definite stops here."""
        self.running &= ((curvatures > 0) & (squares > 0)) | (squares == 0)
        moving = self.running & (squares > 0)
        lengths = np.divide(squares, curvatures, out=np.zeros_like(squares), where=moving)
        if self.steps > self._start:
            self._gains = np.minimum(1.0, self.momentum(squares))
        else:
            self._first = squares
        self._squares, self._longest = squares, np.maximum(self._longest, lengths)
        self.steps += 1
        return lengths

    def judge(self, energies: Array) -> None:
        """Stop the systems that have converged, or are too slow to. `energies` holds ⟨x, b⟩."""
        goals, squares = self._rtol**2 * np.abs(energies), self._squares * self._gains
        self.met |= self.running & (self._longest * squares <= goals)
        self.running &= ~self.met & (self.steps < self._most_steps)
        self._paused |= self.running & (squares <= self._most_gain**2 * self._first)
        self.running &= ~self._paused
        if 5 * (steps := self.steps - self._start) > self._most_steps:
            with np.errstate(all="ignore"):
                rates = np.minimum(1.0, self._squares / self._first)
                self.running &= rates ** (self._most_steps / steps) <= goals / self._first
