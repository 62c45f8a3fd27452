"""The semismooth Newton method of `LinearControl`, with Sobol points in the place of tensors."""

import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr import LinearControl
from torchlr.linalg.arrays import Indices
from torchlr.linalg.streams import SobolPoints, grid_points
from torchlr.operators.fibres import FibreSystems
from torchlr.solvers.optimization.semismooth_newton.iteration import Assessment, newton
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel

_BATCH = 64


class Sampled:
    """Every gradient from the same Sobol points: in blocks as the tensors solve them, or singly."""

    def __init__(
        self, model: NominalModel, count: int, tol: float, seed: int, blocks: bool
    ) -> None:
        self.systems = FibreSystems(model.problem.operator)
        if not blocks:
            self.systems._block_solver = None
        self.model, self.rtol = model, 3 * tol
        weights = [weights.numpy() for weights in model.problem.grid.weights]
        self.indices = grid_points(weights, SobolPoints(len(weights), seed).draw(count))

    def __call__(self, control: Tensor) -> Assessment:
        gradient = self.gradient(control)
        return Assessment(control, gradient, np.nan, self.model.optimality(control, gradient), 0.0)

    def gradient(self, control: Tensor) -> Tensor:
        return self.mean(control, self.indices, self.rtol)

    def mean(self, control: Tensor, indices: Indices, rtol: float) -> Tensor:
        problem: Any = self.model.problem
        systems, mass = self.systems, problem.mass
        load = problem.control_matrix.times(control).numpy()
        state, adjoint = (guess.numpy() for guess in self.model.solution(control))
        total = np.zeros_like(load)
        for batch in np.array_split(indices, -(-len(indices) // _BATCH)):
            # In columns, which the block solver takes without a transposition.
            loads, *guesses = (
                np.repeat(v[:, None], len(batch), 1).T for v in (load, state, adjoint)
            )
            states = torch.from_numpy(systems.solve(batch, loads, guesses[0], rtol).T)
            loads = (mass @ (problem.target[:, None] - states)).numpy().T
            total += systems.solve(batch, loads, guesses[1], rtol).sum(0)
        return self.model.gradient(control, torch.from_numpy(total / len(indices)))


class SampledOnce(Sampled):
    """Sampling with the savings of the tensor method: only the second gradient takes all points.

    The first takes a few, and each later one adds the change that a few points show.
    """

    _calls = 0

    def gradient(self, control: Tensor) -> Tensor:
        self._calls += 1
        if self._calls == 1:
            return self.mean(control, self.indices[:64], 1e-3)
        few = self.mean(control, self.indices[:32], self.rtol)
        if self._calls == 2:
            self._offset = super().gradient(control) - few
        return few + self._offset


def control(
    statement: LinearControl, count: int, tol: float, seed: int, *, once: bool, blocks: bool
) -> Tensor:
    model, kind = NominalModel(statement), SampledOnce if once else Sampled
    estimates = newton(model, kind(model, count, tol, seed, blocks), None, tol)
    # Errors of the iteration and of the samples add in squares, so this costs 5% of the tolerance.
    return next(estimate.control for estimate in estimates if estimate.optimality <= tol / 3)


def sobol(problem: Any, count: int = 1024, *, best: bool = False) -> dict[str, Any]:
    """The `best` way takes all points only once, and solves them in blocks."""
    statement, start = problem.statement(), time.perf_counter()
    x = control(statement, count, problem.tol, problem.seed, once=best, blocks=best)
    return {"x": x, "solve_seconds": time.perf_counter() - start}
