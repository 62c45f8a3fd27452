"""Problems of a design for each value of the parameters, solved point by point."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
import torch
from scipy.stats import norm, uniform

import torchlr as lr
from benchmarks.gauntlet.developed import log_normal, tensor
from benchmarks.gauntlet.references import Sampled


@dataclass(frozen=True, kw_only=True)
class Design(Sampled):
    volume_fraction: float | None = None
    samples: int = 256

    def statement(self, variant):
        model = self.model(variant, masses=1 / self.units(variant))
        return lr.RandomDesign(model=model, volume_fraction=self.volume_fraction)

    def x0(self, variant):
        if variant.start != "optimum":
            return None
        grid = lr.ParameterGrid(self.laws)
        controls = self._solved(torch.cartesian_prod(*grid.nodes))
        return lr.from_dense(controls.T.reshape(-1, *grid.shape), rtol=1e-6)

    def gap(self, solution, variant):
        points = self.points.flip(1) if variant.reverse else self.points
        controls = solution.stats["grid"].evaluate(solution.x, points) / self.units(variant)
        found = self.cost(torch.stack([self._admissible(u) for u in controls]), self.points)
        return float((found.mean() - self.least) / abs(self.least))

    @cached_property
    def least(self):
        return self.cost(self._solved(self.points), self.points).mean()

    @cached_property
    def optimum(self):
        return np.array(self.start, float)

    def _admissible(self, u):
        lower, upper = map(torch.tensor, self.box)
        if self.volume_fraction is None:
            return u.clamp(lower, upper)
        reach = float((u - lower).abs().max() + (upper - lower).max())
        excess = lambda shift: float((u + shift).clamp(lower, upper).sum()) - self._volume  # noqa: E731
        return (u + scipy.optimize.brentq(excess, -reach, reach)).clamp(lower, upper)

    @property
    def _volume(self):
        lower, upper = self.box
        return (lower + self.volume_fraction * (upper - lower)).sum()

    def _solved(self, points):
        constraints = ()
        if self.volume_fraction:
            constraints = scipy.optimize.LinearConstraint(
                np.ones(len(self.start)), *[self._volume] * 2
            )

        def at(point):
            def function(x):
                u = torch.tensor(x, requires_grad=True)
                value = self.cost(u[None], point[None])[0]
                return value.item(), torch.autograd.grad(value, u)[0].numpy()

            options = {"bounds": scipy.optimize.Bounds(*self.box), "constraints": constraints}
            return scipy.optimize.minimize(
                function, self.start, jac=True, method="SLSQP", tol=1e-11, **options
            ).x

        return torch.tensor(np.array([at(point) for point in points]))


def water_filling(u, p):
    """Cover and Thomas, "Elements of information theory", §9.4: power for channels that fade."""
    gains = torch.column_stack([2 * p[:, 0], p[:, 1], p.prod(1).sqrt() / 2, 0.6 + 0 * p[:, 0]])
    return -(gains * u).log1p().sum(1)


def dispatch(u, p):
    """Wood and Wollenberg, "Power generation, operation, and control", example 3A, in hundreds of
    megawatts: three units share a load, at uncertain prices of fuel."""
    heat = (
        tensor([5.1, 3.1, 0.78])
        + tensor([7.2, 7.85, 7.97]) * u
        + tensor([0.142, 0.194, 0.482]) * u**2
    )
    return (heat * torch.column_stack([p, 1 + 0 * p[:, 0]])).sum(1)


DEVELOPED = {
    "water-filling": Design(
        cost=water_filling,
        laws=[log_normal(1, 0.4), uniform(0.3, 1.4)],
        start=[0.5] * 4,
        bounds=(0, 2),
        volume_fraction=0.3,
    )
}
HELD_OUT = {
    "dispatch": Design(
        cost=dispatch,
        laws=[norm(1.1, 0.06), uniform(0.9, 0.2)],
        start=[4, 3, 1.5],
        bounds=([1.5, 1, 0.5], [6, 4, 2]),
        volume_fraction=0.6,
    )
}
