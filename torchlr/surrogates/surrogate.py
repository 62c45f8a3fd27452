"""The result of `surrogate` and `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.drivers.solution import Solution
from torchlr.errors import warn
from torchlr.linalg.arrays import as_real, as_vector, check_allocation
from torchlr.linalg.streams import Stream
from torchlr.models.outputs import Names, places
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.residuals import Residuals
from torchlr.parameters.statistics import SobolIndices
from torchlr.parameters.tails import TailSampler
from torchlr.summaries import Summary, entries
from torchlr.surrogates.evaluation import Polynomial
from torchlr.surrogates.failures import Failures
from torchlr.surrogates.norms import OWN, Norm
from torchlr.tensors.interface import LowRankTensor

# A statistic warns unless its event is this many times as likely as a failure of the model.
_BESIDE_FAILURES = 3.0
# If some run gave exactly the threshold, values up to this many errors above it count as ties.
_TIE = 4.0
_CORRELATION = 0.15  # A typical one between a surrogate's error and one of its own parts.


@dataclass(frozen=True, eq=False)
class Form:
    """What a surrogate computes with: output i is `means[i]` + `units[i]` × `train[i]`.

    So neither a large mean nor a large output costs another its digits.

    Attributes:
        train: the values at the nodes, with the outputs as mode 0 even if there is one. It is a TT,
            or a linear tree if the parameters have a better order.
        errors: the root mean square error of each output, in its unit.
        extremes: 2 × q: the least and the largest value of each in the runs.
    """

    train: LowRankTensor
    means: Tensor
    units: Tensor
    errors: Tensor
    extremes: Tensor


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Surrogate(Solution):
    """A polynomial stand-in for a model, with its statistics. `surrogate` and `fit` return one.

    It is a `Solution` whose `x` holds its values on `grid`. Each statistic is a number, or has a
    first axis over the outputs if the model has several. That of a complex `solve` has complex
    values and a complex mean, and its variance is E[|y − E[y]|²].

    Attributes:
        error: under a law, the root mean square error on runs that it was not fitted to, relative
            to the output's standard deviation. Of several outputs it is the largest, and
            `stats["errors"]` has each. On a `ParameterGrid` it is that of `cross`.
        grid: the `ParameterGrid` on which `x` lies.
        points, values: under a law, the N × d points and the N or N × q values of all runs.
        failures: the `points` and `reasons` of runs that were skipped, and the `probability` of a
            failure with its standard `error`.

    >>> s = lr.surrogate(lambda p: p[:, 0] + p[:, 0] * p[:, 1], [scipy.stats.norm()] * 2)
    >>> round(float(s([[2.0, 0.5]])), 6), round(float(s.variance()), 6)
    (3.0, 2.0)
    """

    grid: ParameterGrid
    points: Tensor | None = None
    values: Tensor | None = None
    failures: Failures
    _form: Form = field(repr=False)
    _residuals: Residuals | None = field(default=None, repr=False)
    _names: Names | None = field(default=None, repr=False)

    def __call__(self, points: Any) -> Tensor:
        """The N or N × q values at N × d points, with autograd's gradient in the points.

        If the parameters have names, `points` may be a dict of columns.
        """
        values = self._polynomial.at(points, self._form.means, self._form.units)
        return (values if self._has_outputs else values[:, 0]).to(self.x.dtype)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the parameters, if they were given in a dict."""
        return self.grid.names

    @property
    def output_names(self) -> tuple[str, ...] | None:
        """The names of the outputs, if they came in a dict or a data frame."""
        return tuple(name for name, _ in self._names) if self._names else None

    def __getitem__(self, key: str | int | slice) -> "Surrogate":
        """The surrogate of some outputs, by name, number or slice. It has the same verdict."""
        if not self._has_outputs:
            raise TypeError("this surrogate has one output, and no others to choose from")
        if not isinstance(key, str | slice):
            key = checks.mode("the output", key, len(self._form.means))
        if isinstance(key, str):
            if self._names is None:
                raise KeyError(f"{key!r} names no output: they have no names, so give a number")
            checks.choice("output", key, self.output_names or ())
            key = places(self._names)[key]
        rows = torch.arange(len(self._form.means), device="cpu")[key]
        found = self._of_outputs(rows.reshape(-1))
        if rows.ndim:
            return found
        return replace(found, x=found.x._squeeze([0]), values=_columns(found.values, 0))

    def mean(self) -> Tensor:
        """Compute the mean of the surrogate.

        Returns:
            A torch scalar, or a vector over the outputs. It is exact, unless the parameters are
            correlated. It then comes from samples, and has their standard error as the attribute
            `error`.
        """
        return self._scaled(self.grid.mean(self._form.train), self._form.units, self._form.means)

    def variance(self) -> Tensor:
        """Compute the variance of the surrogate.

        Returns:
            A torch scalar, or a vector over the outputs, as from `mean`.
        """
        return self._scaled(self.grid.variance(self._form.train), self._form.units**2)

    def std(self) -> Tensor:
        """Compute the standard deviation of the surrogate.

        Returns:
            A torch scalar, or a vector over the outputs, as from `mean`.
        """
        found = (variance := self.variance()).sqrt()
        if "error" in vars(variance):
            vars(found)["error"] = (vars(variance)["error"] / (2 * found)).where(found > 0, 0.0)
        return found

    def sample(self, count: int, *, seed: int = 0) -> Tensor:
        """Evaluate the surrogate at independent points of the parameters' law.

        Args:
            count: their number.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            The count or count × q values.
        """
        count = checks.integer("count", count, minimum=0, maximum=limits.SAMPLES)
        sizes = (count, max(len(self._form.means), len(self.grid.shape)))
        check_allocation("the sample", sizes, self.x.dtype, "draw it in parts, by seed")
        stream = Stream(checks.integer("seed", seed, minimum=0), "sample")
        return self(self.grid.distributions._sample(count, stream))

    def sobol_indices(
        self, groups: Sequence[Sequence[int | str]] | None = None, *, norm: Any = OWN
    ) -> SobolIndices:
        """Compute the first-order and the total Sobol indices, exactly and without sampling.

        Args:
            groups: lists of the parameters' numbers or names. Each group then counts as one
                parameter, so its first-order index includes the interactions within it.
            norm: "field" gives one set of indices for all outputs together, in which each counts
                by its variance. A mass matrix weights those by its diagonal.

        Returns:
            The pair `first`, `total`. The last axis of each runs over the parameters or groups. If
            the parameters have names, `indices["load"]` is the pair of that one. The attributes
            `first_error` and `total_error` tell the effect of the surrogate's own error.

        Raises:
            ValueError: for correlated parameters, which have `shapley_effects` instead.
        """
        found = self.grid.sobol_indices(self._form.train, groups)
        form, variances = self._form, self.grid.variance(self._form.train)
        squares, shaped = form.errors**2, self._shaped
        if (field := Norm.of(Norm.checked(norm), len(variances), None)) is not None:
            weights = torch.from_numpy(field.weights) * (form.units / form.units.max()) ** 2
            shares = (weights * variances / (weights @ variances)).nan_to_num(0)
            found = SobolIndices(*((shares @ index)[None] for index in found))._named(found.names)
            squares, variances = (weights @ squares)[None], (weights @ variances)[None]
            shaped = lambda values: values[0].to(self.x.dtype.to_real())  # noqa: E731
        relative = (squares / variances).nan_to_num(0).sqrt().clamp(max=1)[:, None]
        errors = [shaped(_index_error(index, relative)) for index in found]
        return SobolIndices(*map(shaped, found))._named(found.names, errors)

    def shapley_effects(self, *, samples: int = 65536, seed: int = 0) -> Tensor:
        """Estimate the share of the variance that is due to each parameter, also if they are
        correlated.

        The shares sum to 1, and do not depend on the order of the parameters. A discrete parameter
        that is correlated counts by its normal score.

        Args:
            samples: the polynomial is evaluated at d + 1 times so many points. The model is not
                run.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A torch array whose last axis runs over the parameters. Its attribute `error` has the
            standard errors.
        """
        return self._scaled(self.grid.shapley_effects(self._form.train, samples=samples, seed=seed))

    def pair_indices(self) -> Tensor:
        """Compute the second-order Sobol indices.

        Returns:
            A torch array that ends in a symmetric d × d matrix. Entry (i, j) is the share of the
            variance that the two parameters cause only together.

        Raises:
            ValueError: for correlated parameters.
        """
        return self._shaped(self.grid.pair_indices(self._form.train))

    def quantile(self, level: float, *, samples: int = 65536, seed: int = 0) -> Tensor:
        """Estimate the value that the output stays below with a given probability.

        Like `cvar` and `exceedance`, it samples the surrogate, and draws from the tail if the event
        is rare.

        Args:
            level: a probability, strictly between 0 and 1.
            samples: the number of samples of the surrogate. The model is not run.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            A torch scalar, or a vector over the outputs. Its attribute `error` is that of the
            samples, together with the effect of the surrogate's own error near the event. If the
            event lies beyond every run, nothing has tested the surrogate there: the attribute
            `extrapolated` is then true, and a `ConvergenceWarning` says so.
        """
        share = checks.fraction("level", level)
        values, errors = self._sampler("quantile", samples, seed).quantile(share)
        values = self._form.means + self._form.units * values
        return self._estimate(values, self._form.units * errors, values, min(share, 1 - share))

    def cvar(self, level: float, *, samples: int = 65536, seed: int = 0) -> Tensor:
        """Estimate the mean of the output above one of its quantiles.

        Args:
            level: a probability, strictly between 0 and 1.
            samples: the number of samples of the surrogate. The model is not run.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            The value with the attributes `error` and `extrapolated`, as from `quantile`.
        """
        share = checks.fraction("level", level)
        values, errors = self._sampler("cvar", samples, seed).cvar(share)
        values = self._form.means + self._form.units * values
        return self._estimate(values, self._form.units * errors, values, 1 - share)

    def exceedance(self, threshold: float, *, samples: int = 65536, seed: int = 0) -> Tensor:
        """Estimate the probability that the output is above a threshold.

        Args:
            threshold: a number in the units of the output, or a vector with one for each output.
            samples: the number of samples of the surrogate. The model is not run.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            The probability with the attributes `error` and `extrapolated`, as from `quantile`.
        """
        return self._probability("exceedance", threshold, samples, seed)

    def cdf(self, threshold: Any, *, samples: int = 65536, seed: int = 0) -> Tensor:
        """Estimate the probability that the output is at most a threshold, however small it is.

        Args:
            threshold: as for `exceedance`. For a single output it may be any vector of them.
            samples: the number of samples of the surrogate. The model is not run.
            seed: fixes the random numbers. No global generator is used.

        Returns:
            The probability with the attributes `error` and `extrapolated`, as from `quantile`.
        """
        given, source = as_real("threshold", threshold), self
        if given.ndim == 1 and len(self._form.means) == 1:
            several = (
                self
                if self._has_outputs
                else replace(self, x=self._form.train, values=_columns(self.values, None))
            )
            source = several._of_outputs(torch.zeros(len(given), dtype=torch.int64, device="cpu"))
        return source._probability("cdf", given, samples, seed)

    def _of_outputs(self, rows: Tensor) -> "Surrogate":
        form, residuals = self._form, self._residuals
        parts = (form.means[rows], form.units[rows], form.errors[rows], form.extremes[:, rows])
        return replace(
            self,
            x=self.x._rows_of(0, rows),
            values=_columns(self.values, rows),
            _form=Form(form.train._rows_of(0, rows), *parts),
            _residuals=residuals and residuals.of(rows.tolist()),
            _names=None,
        )

    def _probability(self, statistic: str, threshold: Any, samples: int, seed: int) -> Tensor:
        sampler = self._sampler(statistic, samples, seed)
        given, means = as_real("threshold", threshold), self._form.means
        given = given if given.ndim == 0 else as_vector("threshold", given, len(means))
        bounds = given.detach().to(means).expand_as(means)
        standard = (bounds - means.nan_to_num(0)) / self._form.units + self._ties(bounds)
        values, errors = getattr(sampler, statistic)(standard)
        return self._estimate(values, errors, bounds, float(values.minimum(1 - values).min()))

    def _summary(self) -> Summary:
        runs = self.evaluations if self.points is None else len(self.points)
        failed = len(self.failures.points)
        rows = [
            ("mean", entries(self.mean())),
            ("deviation", entries(self.variance().sqrt())),
            ("runs", f"{runs:,}" + (f", and {failed} that failed" if failed else "")),
        ]
        rows[:0] = [("outputs", ", ".join(self.output_names))] if self.output_names else []
        return Summary(f"Surrogate: {self.status}", rows, [self.message])

    @property
    def _has_outputs(self) -> bool:
        return bool(self.x.ndim > len(self.grid.shape))

    @cached_property
    def _polynomial(self) -> Polynomial:
        return Polynomial(self.grid, self._form.train)

    def _ties(self, bounds: Tensor) -> Tensor:
        """Return the margin above each threshold within which the train counts as equal to it."""
        if self.values is None:
            return torch.zeros_like(bounds)
        gaps = (self.values.reshape(len(self.values), -1) - bounds) / self._form.units
        hits, errors = (gaps == 0).sum(0), self._form.errors
        # At an atom the train may err by far more than its mean, so go halfway to the next value,
        # on a logarithmic scale.
        nearest = gaps.where(gaps > 0, 1.0).amin(0).clamp(max=1)
        return (_TIE * errors * (hits > 0)).maximum((errors * nearest).sqrt() * (hits > 1))

    def _shaped(self, values: Tensor) -> Tensor:
        if (blank := self._form.means.isnan()).any():
            values = values.masked_fill(blank.reshape(-1, *[1] * (values.ndim - 1)), torch.nan)
        dtype = self.x.dtype if values.is_complex() else self.x.dtype.to_real()
        return (values if self._has_outputs else values[0]).to(dtype)

    def _scaled(self, values: Tensor, factors: Any = 1.0, offsets: Any = 0.0) -> Tensor:
        """Scale and shift a statistic of the train, and scale its `error` if it has one."""
        found = self._shaped(offsets + factors * values)
        if "error" in vars(values):
            vars(found)["error"] = self._shaped(factors * vars(values)["error"])
        return found

    def _sampler(self, statistic: str, samples: int, seed: int) -> TailSampler:
        if self.x.dtype.is_complex:
            raise TypeError(
                f"{statistic} needs real values, and this surrogate y is complex: use "
                f"y.grid.{statistic} on y.x.real or y.x.imag, or take y(points).abs() at samples"
            )
        sampler = self.grid._sampler(self._form.train, samples, seed)
        return replace(sampler, noise=self._form.errors, residuals=self._residuals)

    def _estimate(self, values: Tensor, errors: Tensor, levels: Tensor, mass: float) -> Tensor:
        """Attach the errors to a tail statistic, and warn if it is an extrapolation.

        `levels` are the values of the outputs at which the event begins, and `mass` is its
        probability.
        """
        lowest, highest = self._form.extremes
        beyond = ((levels < lowest) | (levels > highest)) & (lowest < highest)
        if beyond.any():
            k = int(beyond.int().argmax())
            warn(
                f"{f'output {k}' if self._has_outputs else 'the output'} lay between "
                f"{lowest[k]:.6g} and {highest[k]:.6g} in all runs, and this result is about "
                f"{levels[k]:.6g}. Its error cannot include that of the extrapolation: check it by "
                "runs of the model there"
            )
        failures = self.failures
        if failures.reasons and mass < _BESIDE_FAILURES * (failures.probability + failures.error):
            beyond = torch.ones_like(beyond)
            warn(
                f"the model fails with a probability of {failures.probability:.1e}, and this "
                f"result is about an event of {mass:.1e}, much of which may lie where nothing has "
                "checked the surrogate"
            )
        found = self._shaped(values).clone()
        vars(found).update(
            error=self._shaped(errors), extrapolated=self._shaped(beyond.double()) > 0
        )
        return found


def _columns(values: Tensor | None, key: Any) -> Tensor | None:
    return None if values is None else values[:, key]


def _index_error(index: Tensor, error: Tensor) -> Tensor:
    """A relative error of the surrogate moves a share by its square, and by its correlation with
    the part that has the share. That is small, as the error is mostly what the fit leaves out."""
    return (
        _CORRELATION * 2 * error * (index * (1 - index)).relu().sqrt()
        + error**2 * (0.5 + (index - 0.5).abs()) / 2
    )
