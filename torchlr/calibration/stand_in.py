"""The likelihood that a model is expected to have, given its runs so far."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.spatial

from torchlr.calibration.likelihood import Gaussian, Likelihood
from torchlr.calibration.process import Kernel, Process, fitted
from torchlr.linalg.arrays import Array
from torchlr.parameters.joint import Parameters
from torchlr.surrogates.sampling import variables_of

_MOST_RUNS = 1000  # The time of a fit grows with their cube.
_NEGLIGIBLE = 1e-4  # Features are dropped that change no run by more than this.
_CHUNK = 1024
_HUGE = 1e60


class Expected(NamedTuple):
    """What the logarithm of the likelihood may be at N points. Along each of some directions, a
    standard normal error e of the process adds `slopes` e − `bends` e² / 2 to its `centre`.

    Attributes:
        most: no error can raise it by more than this.
    """

    centre: Array
    slopes: Array
    bends: Array
    most: Array

    def tempered(self, power: float) -> Array:
        """The logarithm of the mean of this power of the likelihood.

        The power of the mean would not do for tempering. Wherever the process is unsure, it is a
        plateau, beside which the slopes of a narrow peak show nothing.
        """
        bends = power * self.bends
        gains = (np.square(power * self.slopes) / (1 + bends) - np.log1p(bends)).sum(1) / 2
        return np.asarray(power * self.centre + np.minimum(gains, power * self.most))

    @property
    def logs(self) -> Array:
        return self.tempered(1.0)

    @property
    def doubts(self) -> Array:
        """The mean squares of the errors of the logarithms, cut off at 1."""
        return np.asarray((self.slopes**2 + self.bends**2 / 2).sum(1).clip(max=1))

    def rows(self, chosen: Any) -> "Expected":
        return Expected(*(array[chosen] for array in self))


class Inputs:
    """Each parameter in the variable in which a model is likely to be smooth, and standardised."""

    def __init__(self, prior: Parameters) -> None:
        self._variables = variables_of(prior)
        rules = [variable.gauss(3) for variable in self._variables]
        self._means = np.array([weights @ nodes for nodes, weights in rules])
        squares = [w @ (x - mean) ** 2 for (x, w), mean in zip(rules, self._means, strict=True)]
        self._varying = np.array(squares) > 0
        self._units = np.sqrt(np.where(self._varying, squares, 1.0))

    def __call__(self, points: Array) -> Array:
        columns = [variable.of(x) for variable, x in zip(self._variables, points.T, strict=True)]
        return np.asarray((np.column_stack(columns) - self._means) / self._units)[:, self._varying]


class StandIn:
    """Where the process is unsure, the likelihood is its mean over what the model may be. So the
    posterior keeps a share in each region that may yet fit the data, and runs go there.

    Args:
        level: the part of a Gaussian likelihood's logarithm that the process's outputs do not have.
        custom: for any other likelihood, that one with the offset and the rows that give its
            features.
        failed: the inputs of failed runs. Where one of them is the nearest run, the data count as
            impossible.
    """

    def __init__(
        self,
        inputs: Inputs,
        process: Process,
        level: float,
        failed: Array,
        custom: tuple[Likelihood, Array, Array] | None = None,
    ) -> None:
        self._inputs, self.process, self._level = inputs, process, level
        self._failed, self._custom = failed, custom

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        likelihood: Likelihood,
        points: Array,
        values: Array,
        earlier: "StandIn | None",
    ) -> "StandIn":
        """From all runs, whose values are NaN if they have failed."""
        good, scaled = np.isfinite(values).all(1), inputs(points)
        size = scaled.shape[1]
        likelihood.adapt(values[good], 2 * size + 8)
        features = likelihood.features(values[good]).clip(-_HUGE, _HUGE)
        best = features[likelihood.logs(features).argmax()]
        distances = np.linalg.norm(features - best, axis=1)
        rows = np.argsort(distances, kind="stable")[:_MOST_RUNS]
        distances = (distances[rows] - 2 * math.sqrt(size) - 4).clip(0)
        # Each run is weighted as the process will take it, so that no far one hides a direction.
        _, sizes, axes = np.linalg.svd((features[rows] - best) / (1 + distances[:, None]), False)
        axes = axes[: max(1, int((sizes > _NEGLIGIBLE).sum()))]
        outputs, rest = features[rows] @ axes.T, best - best @ axes.T @ axes
        kernel = earlier.process.kernel if earlier else None
        process = fitted(scaled[good][rows], outputs, distances, kernel)
        if isinstance(likelihood, Gaussian):
            return cls(inputs, process, likelihood.level - rest @ rest / 2, scaled[~good])
        return cls(inputs, process, 0.0, scaled[~good], (likelihood.frozen(), rest, axes))

    def __call__(self, points: Array) -> Expected:
        chunks = np.array_split(self._inputs(points), 1 + len(points) // _CHUNK)
        return Expected(*map(np.concatenate, zip(*map(self._at, chunks), strict=True)))

    def data(self) -> dict[str, Any] | None:
        """What `restored` takes. None if that would need the caller's function."""
        process = self.process
        runs = [process.inputs, process.outputs, process.distances]
        found = {
            "runs": runs,
            "kernel": process.kernel,
            "level": self._level,
            "failed": self._failed,
        }
        return None if self._custom else found

    @classmethod
    def restored(cls, prior: Parameters, data: dict[str, Any]) -> "StandIn":
        inputs, outputs, distances = data["runs"]
        process = Process(inputs, outputs, distances, Kernel(*data["kernel"]))
        return cls(Inputs(prior), process, data["level"], data["failed"])

    def _at(self, inputs: Array) -> Expected:
        process = self.process
        means, factors = process(inputs)
        variances = factors[:, None] * process.variances
        if self._custom is None:
            squares = np.square(means).sum(1) / 2
            slopes = means @ process.axes.T * np.sqrt(variances)
            found = Expected(self._level - squares, slopes, variances, squares)
        else:
            found = self._by_differences(means, np.sqrt(variances))
        return found._replace(centre=np.where(self._fails(inputs), -np.inf, found.centre))

    def _by_differences(self, means: Array, deviations: Array) -> Expected:
        """Along one direction, with a deviation's step to either side."""
        assert self._custom is not None
        likelihood, rest, axes = self._custom
        steps = deviations @ self.process.axes
        centre, up, down = (likelihood.logs(rest + (means + s * steps) @ axes) for s in (0, 1, -1))
        with np.errstate(invalid="ignore", over="ignore"):
            parts = (up - down) / 2, (2 * centre - up - down).clip(0), np.maximum(up, down) - centre
        # At the edge of the possible data, the doubt is as large as it can be.
        slopes, bends, most = (np.nan_to_num(x, nan=1, posinf=1, neginf=1) for x in parts)
        return Expected(centre, slopes[:, None], bends[:, None], most.clip(0))

    def _fails(self, inputs: Array) -> Array:
        if not len(self._failed):
            return np.zeros(len(inputs), bool)
        runs = (self._failed, self.process.inputs)
        bad, good = (scipy.spatial.distance.cdist(inputs, rows).min(1) for rows in runs)
        return np.asarray(bad < good)
