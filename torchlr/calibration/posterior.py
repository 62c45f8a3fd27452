"""The result of `calibrate`."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.drivers.solution import Solution
from torchlr.linalg.arrays import Array, check_allocation
from torchlr.linalg.streams import Stream
from torchlr.parameters.joint import Parameters
from torchlr.summaries import Summary

_SHOWN_PARAMETERS = 20


class Moments(NamedTuple):
    """Each is a pair of the value and its error."""

    mean: Array
    covariance: Array
    log_evidence: Array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Posterior(Solution):
    """The law of a model's parameters, given some measurements. `calibrate` returns one.

    It goes wherever a list of distributions does, or into such a list beside independent ones. It
    is also a `Solution`, whose `x` is the mean.

    Attributes:
        error: the root mean square error of the logarithm of the likelihood, on fresh runs at draws
            from the posterior. No mean is off by more than so many standard deviations.
        points, values: the N × d points and the N × q outputs of all runs that succeeded.
    """

    points: Tensor
    values: Tensor
    _law: Parameters = field(repr=False)
    _moments: Moments = field(repr=False)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the parameters, if the prior has any."""
        return self._law.names

    @property
    def log_evidence(self) -> Tensor:
        """The logarithm of the data's density under the prior, with the attribute `error`."""
        return _with_error(*self._moments.log_evidence)

    def mean(self) -> Tensor:
        """Give the mean of each parameter.

        Returns:
            A torch vector. Its attribute `error` has those of the stand-in and of the samples.
        """
        return _with_error(*self._moments.mean)

    def covariance(self) -> Tensor:
        """Give the covariance of the parameters.

        Returns:
            A d × d torch matrix, with the attribute `error`.
        """
        return _with_error(*self._moments.covariance)

    def std(self) -> Tensor:
        """Give the standard deviation of each parameter.

        Returns:
            A torch vector, with the attribute `error`.
        """
        variances, errors = (matrix.diagonal() for matrix in self._moments.covariance)
        return _with_error(variances**0.5, errors / (2 * variances**0.5).clip(1e-300))

    def quantile(self, level: float) -> Tensor:
        """Give the value that each parameter stays below with a given probability.

        Args:
            level: a probability, strictly between 0 and 1.

        Returns:
            A torch vector.
        """
        share = checks.fraction("level", level)
        values = [float(law.ppf(share)) for law in self._law]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """Draw independent points. They have equal weights, and the model is not run.

        Args:
            count: their number.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A count × d torch array.
        """
        count = checks.integer("count", count, minimum=0, maximum=limits.SAMPLES)
        check_allocation("the sample", (count, len(self._law)), torch.float64, "draw it in parts")
        stream = Stream(checks.integer("seed", seed, minimum=0), "sample")
        return torch.from_numpy(self._law._sample(count, stream))

    def _summary(self) -> Summary:
        names = self.names or tuple(map(str, range(len(self._law))))
        columns = [self.mean(), self.std(), self.quantile(0.025), self.quantile(0.975)]
        rows = [("parameter", "mean", "deviation", "2.5%", "97.5%")]
        for name, (mean, deviation, low, high) in zip(
            names, torch.stack(columns).T.tolist(), strict=True
        ):
            digits = 2 + max(1, len(str(int(abs(mean) / (deviation or abs(mean) or 1)))))
            rows.append(
                (
                    name,
                    f"{mean:.{digits}g}",
                    f"{deviation:.2g}",
                    f"{low:.{digits}g}",
                    f"{high:.{digits}g}",
                )
            )
        evidence, error = self._moments.log_evidence
        remarks = [
            f"The log-evidence is {evidence:.2f} ± {error:.2f}, after {len(self.points):,} runs."
        ]
        return Summary(
            f"Posterior: {self.status}", rows[: 1 + _SHOWN_PARAMETERS], [*remarks, self.message]
        )


def _with_error(value: Array, error: Array) -> Tensor:
    found = torch.tensor(value, dtype=torch.float64, device="cpu")
    vars(found)["error"] = torch.tensor(error, dtype=torch.float64, device="cpu")
    return found
