"""The loop of a calibration: fit, sample the posterior, run the model there, and check."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchlr.calibration.likelihood import Likelihood
from torchlr.calibration.stand_in import Inputs, StandIn
from torchlr.calibration.tempering import Cloud, cloud_of, log_prior
from torchlr.linalg.arrays import Array
from torchlr.linalg.streams import SobolPoints, Stream, centred, choose
from torchlr.linalg.threads import torch_alone
from torchlr.models.evaluator import Evaluator
from torchlr.parameters.joint import Parameters
from torchlr.sampling.check import Check, sequential_check

_FIRST_RUNS, _LEAST_BATCH = 12, 8  # The first are these, and three for each parameter.
_LEAST_CHECK, _MOST_CHECK = 32, 64
_HIGHER = 7.0  # A logarithm. So much higher a peak matters even if it is far narrower.
_TRIES = 8  # The batches in which failed ones among the first are replaced.
_GROWTH = 1 / 8  # A batch has this share of the runs so far.


class Fresh(NamedTuple):
    """Runs that a stand-in was not fitted to, with their shares in its posterior. `errors` are the
    true logarithms of the likelihood less its own, and NaN for a run that has failed."""

    points: Array
    weights: Array
    errors: Array
    influences: Array

    def check(self) -> Check:
        """Of twice the Hellinger distance, which for small errors is their root mean square."""
        good = ~np.isnan(self.errors)
        if not good.any():
            return Check.of(np.full(1, math.inf), np.zeros(1))
        weights, errors = (self.weights * self.influences)[good], self.errors[good].clip(max=100)
        return Check.of(weights * np.square(2 * np.expm1(errors / 2)), weights)


class Candidate(NamedTuple):
    stand_in: StandIn
    cloud: Cloud
    fresh: Fresh
    check: Check


class Refinement:
    """Each batch of runs first checks the last stand-in, and then joins the next fit.

    Args:
        likelihood_of: makes the likelihood, given the number of outputs.

    Attributes:
        points, values: all runs, with NaN for those that have failed.
        last: the latest candidate, which has `passed` or not.
    """

    def __init__(
        self,
        model: Evaluator,
        prior: Parameters,
        likelihood_of: Callable[[int], Likelihood],
        rtol: float,
        seed: int,
    ) -> None:
        self._model, self._prior, self._likelihood_of = model, prior, likelihood_of
        self._rtol, self._seed, self._inputs = rtol, seed, Inputs(prior)
        self.points, self.values = np.zeros((0, len(prior))), np.zeros((0, 1))
        self.last: Candidate | None = None
        self.passed, self._rounds = False, 0

    @property
    def left(self) -> int:
        return self._model.budget - self._model.used

    def run(self, earlier: tuple[Array, Array] | None, record: Callable[[Candidate], bool]) -> None:
        """`record` gets each candidate, and returns whether another may follow."""
        if earlier is not None:
            self._keep(*earlier)
        self._start()
        while True:
            known, self._rounds = len(self.points), self._rounds + 1
            self.last = found = self._checked(*self._fitted())
            self.passed = (
                len(found.fresh.errors) >= _LEAST_CHECK
                and found.check.bound <= self._rtol
                and not self._misses_a_run(found.cloud)
            )
            if not record(found) or self.passed or self.left <= 0 or known == len(self.points):
                return

    def with_every_run(self) -> Candidate:
        """The stand-in of all runs. The check is that of the last one."""
        assert self.last is not None
        stand_in, cloud = self._fitted()
        return self.last._replace(stand_in=stand_in, cloud=cloud)

    def _misses_a_run(self, cloud: Cloud) -> bool:
        """Whether the particles have lost a peak that a run shows to be far higher than theirs."""
        if not len(cloud.scores):
            return False
        logs, count = self._logs(self.values), len(cloud.scores)
        of_runs = logs + log_prior(self._prior, self._prior._scores_of(self.points))[1]
        own = cloud.logs[-count:] + log_prior(self._prior, cloud.scores)[1]
        return bool(np.nanmax(of_runs) > own.max() + _HIGHER + len(self._prior) / 2)

    def _start(self) -> None:
        size = len(self._prior)
        sobol = SobolPoints(size, self._seed, "first runs", len(self.points))
        wanted = min(_FIRST_RUNS + 3 * size, len(self.points) + self.left // 2)
        for _ in range(_TRIES):
            good = int(np.isfinite(self.values).all(1).sum())
            if (count := min(wanted - good, self.left - 1)) <= 0:
                break
            self._run(self._prior._at_uniforms(centred(sobol.draw(count))))

    def _fitted(self) -> tuple[StandIn, Cloud]:
        earlier = self.last and self.last.stand_in
        with torch_alone():
            stand_in = StandIn.of(self._inputs, self._likelihood, self.points, self.values, earlier)
            return stand_in, cloud_of(self._prior, stand_in, self._stream("particles"))

    def _checked(self, stand_in: StandIn, cloud: Cloud) -> Candidate:
        """A third of the runs explore, a third go by their influence on the moments, and a third
        where the stand-in doubts itself. Their weights make up for that."""
        influences = cloud.influences
        doubts = cloud.weights * influences * cloud.doubts + 1e-300
        order = np.argsort(influences * cloud.doubts, kind="stable")
        shares = (cloud.drawn + cloud.weights * influences + doubts / doubts.sum())[order] / 3
        random, parts = self._stream("runs").generator(), list[Fresh]()

        def sample(count: int) -> Check:
            added = count - sum(len(part.errors) for part in parts)
            drawn = choose(shares, (np.arange(added) + random.random(added)) / added)
            rows = order[drawn]
            logs = self._logs(self._run(cloud.points[rows]))
            weights = cloud.weights[rows] / shares[drawn]
            parts.append(
                Fresh(cloud.points[rows], weights, logs - cloud.logs[rows], influences[rows])
            )
            return joined().check()

        def joined() -> Fresh:
            return Fresh(*map(np.concatenate, zip(*parts, strict=True)))

        first = max(_LEAST_BATCH, int(_GROWTH * len(self.points)))
        most = min(self.left, max(first, _MOST_CHECK))
        check = sequential_check(sample, self._rtol, first=first, least=_LEAST_CHECK, most=most)
        return Candidate(stand_in, cloud, joined(), check)

    def _logs(self, values: Array) -> Array:
        good, found = np.isfinite(values).all(1), np.full(len(values), np.nan)
        if good.any():
            with np.errstate(over="ignore"):
                found[good] = self._likelihood.logs(self._likelihood.features(values[good]))
        return found

    def caveats(self) -> list[str]:
        return self._likelihood.caveats(float(np.nanmax(self._logs(self.values))), self.passed)

    def _run(self, points: Array) -> Array:
        self._keep(points, values := self._model(points).numpy())
        return values

    def _keep(self, points: Array, values: Array) -> None:
        if not len(self.points):
            self._likelihood = self._likelihood_of(values.shape[1])
        points = np.vstack([self.points, points])
        values = np.vstack([self.values, values]) if len(self.values) else values
        rows = np.sort(np.unique(points, axis=0, return_index=True)[1])
        self.points, self.values = points[rows], values[rows]

    def _stream(self, name: str) -> Stream:
        return Stream(self._seed, name, len(self.points), self._rounds)
