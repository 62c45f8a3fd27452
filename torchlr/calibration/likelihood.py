"""How likely the measurements are, given the outputs of a model."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.stats
import torch

from torchlr.errors import ModelError
from torchlr.linalg.arrays import Array, as_numbers, as_real, to_numpy
from torchlr.linalg.factorization import is_symmetric
from torchlr.models.array_function import ArrayFunction
from torchlr.models.outputs import Names, in_order
from torchlr.parameters.tables import named_columns, parsed

_UNLIKELY = 1e-6  # A misfit that the noise exceeds less often than this is not the noise's.


class Likelihood(ABC):
    """It first turns N × q outputs into features, in whose plain norm an error of 1 is large."""

    @abstractmethod
    def features(self, values: Array) -> Array: ...

    @abstractmethod
    def logs(self, features: Array) -> Array: ...

    def adapt(self, values: Array, count: int) -> None:  # noqa: B027 (Most have nothing to do.)
        """Choose the features from all runs, of which so many count as the best."""

    def frozen(self) -> "Likelihood":
        """A copy whose features stay as they are."""
        return copy.copy(self)

    def caveats(self, best: float, settled: bool) -> list[str]:
        """Warnings, given the largest logarithm of any run, and whether more could be larger."""
        return []


class Gaussian(Likelihood):
    """Its features are the residuals in units of the noise, and its logarithm is `level` less half
    their square. Repeated measurements are first reduced to their mean.

    Args:
        data: a row for each repetition, with NaN for what is missing.
        noise: the deviation of all outputs or of each, or their covariance.
        outputs: the number of the model's, if that is known.
    """

    def __init__(self, data: Array, noise: Any, outputs: int | None) -> None:
        if outputs not in (None, data.shape[1]):
            raise ValueError(
                f"data has {data.shape[1]} values in a row, and the model {outputs} outputs: give "
                "NaN for those that were not measured, and a row for each repetition"
            )
        known = ~np.isnan(data)
        self._seen, self._count = known.any(0), int(known.sum())
        covariance = _checked_noise(noise, self._seen)
        data, known = data[:, self._seen], known[:, self._seen]
        usual = np.nanmean(data, axis=0)
        if covariance.ndim == 1:
            self._mean, self._root = usual, np.sqrt(known.sum(0) / covariance)
            scatter = np.nansum(np.square(data - usual) / covariance)
            determinants = known.sum(0) @ np.log(covariance)
        else:
            precision, pull = np.zeros_like(covariance), np.zeros(len(usual))
            scatter = determinants = 0.0
            for row, mask in zip(data - usual, known, strict=True):
                inverse = np.linalg.inv(covariance[block := np.ix_(mask, mask)])
                precision[block] += inverse
                pull[mask] += inverse @ row[mask]
                scatter += row[mask] @ inverse @ row[mask]
                determinants += np.linalg.slogdet(covariance[block]).logabsdet
            shift = np.linalg.solve(precision, pull)
            self._mean, self._root = usual + shift, np.linalg.cholesky(precision)
            scatter -= shift @ pull
        self._top = -float(determinants + self._count * math.log(2 * math.pi)) / 2
        self.level = self._top - float(scatter) / 2

    def features(self, values: Array) -> Array:
        residuals = values[:, self._seen] - self._mean
        return np.asarray(
            residuals * self._root if self._root.ndim == 1 else residuals @ self._root
        )

    def logs(self, features: Array) -> Array:
        return np.asarray(self.level - np.square(features).sum(1) / 2)

    def caveats(self, best: float, settled: bool) -> list[str]:
        square = 2 * (self._top - best)
        if scipy.stats.chi2.sf(square, self._count) > _UNLIKELY:
            return []
        start = "the model" if settled else "either more runs are needed, or the model"
        return [
            f"{start} cannot produce the data: its best run misses them by "
            f"{math.sqrt(square / self._count):.3g} times the noise, in the root mean square. The "
            "posterior is then too sure of itself: check the model, the prior and the noise"
        ]


class Custom(Likelihood):
    """Its features are the outputs, each in units of its range among the best runs."""

    def __init__(self, function: Callable[..., Any], data: Array | None) -> None:
        if not callable(function):
            raise TypeError(f"log_likelihood must be a function, got {type(function).__name__}")
        self._given, self._data = function, data
        self._function: ArrayFunction | None = None
        self._units: Any = 1.0
        self._defined = False

    def features(self, values: Array) -> Array:
        return np.asarray(values / self._units)

    def logs(self, features: Array) -> Array:
        """Where the function is not defined, the data are taken to be impossible."""
        values = torch.from_numpy(features * self._units)
        try:
            with np.errstate(all="ignore"):
                self._function = self._function or ArrayFunction("its result", self._called, values)
                found = to_numpy(self._function(values))
        except Exception as error:
            raise ModelError(f"log_likelihood raised {error!r}: it gets N × q outputs") from error
        if found.shape not in ((len(values),), (len(values), 1)) or (found == np.inf).any():
            raise ValueError(
                f"log_likelihood must give a number below infinity for each of {len(values)} rows "
                f"of outputs, and gave shape {found.shape} with up to {found.max():g}"
            )
        if not self._defined and np.isnan(found).all():
            raise ValueError(f"log_likelihood gave NaN for all of the first {len(values)} runs")
        self._defined = True
        return np.where(np.isnan(found), -np.inf, found).ravel()

    def adapt(self, values: Array, count: int) -> None:
        best = values[np.argsort(-self.logs(self.features(values)), kind="stable")[:count]]
        spreads = np.median(np.abs(best - np.median(best, axis=0)), axis=0)
        self._units = np.where(spreads > 0, spreads, np.abs(best).max(0).clip(1e-300))

    def _called(self, values: Any) -> Any:
        if self._data is None:
            return self._given(values)
        data = self._data.copy()
        return self._given(
            values, data if isinstance(values, np.ndarray) else torch.from_numpy(data)
        )


class Measurements:
    """What the caller gave. With data by name, the likelihood waits for the outputs' names."""

    def __init__(self, data: Any, noise: Any, function: Callable[..., Any] | None) -> None:
        if callable(noise):
            raise TypeError("noise must be a number, a vector or a matrix: give log_likelihood")
        if (noise is None) == (function is None):
            raise TypeError("give either noise or log_likelihood")
        if data is None and function is None:
            raise TypeError("data is needed, unless there is a log_likelihood")
        self._data, self._noise, self._function = data, noise, function
        if named_columns(data) is None and named_columns(noise) is None:
            self.likelihood(None, None)  # So that a slip costs no run.

    def likelihood(self, names: Names | None, outputs: int | None) -> Likelihood:
        data, noise = self._data, self._noise
        if data is not None:
            data = _checked_data(in_order("data", data, names, np.nan))
        if self._function is not None:
            return Custom(self._function, data)
        if data.ndim == 1 and outputs == 1:
            data = data[:, None]
        elif data.ndim == 2 and data.shape[1] == 1 and outputs == len(data):
            data = data.T
        if outputs is None and data.shape[1:] == (1,):
            data = data.T if np.size(noise) > 1 else data
        return Gaussian(np.atleast_2d(data), in_order("noise", noise, names, np.nan), outputs)


def _checked_data(data: Any) -> Array:
    found = np.array(to_numpy(as_numbers("data", parsed("data", data)).double()), ndmin=1)
    if found.ndim > 2 or np.isinf(found).any() or np.isnan(found).all():
        raise ValueError(
            "data must be a vector, or have a row for each repetition, with no infinity and not "
            f"all missing; got shape {found.shape}"
        )
    return found


def _checked_noise(noise: Any, seen: Any) -> Array:
    """The variances or the covariance of the outputs that were `seen`."""
    given = to_numpy(
        as_numbers("noise", noise.toarray() if scipy.sparse.issparse(noise) else noise)
    )
    size = len(seen)
    if given.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"noise must be a standard deviation, {size} of them, or a {size} × {size} covariance, "
            f"as data has {size} values in a row; got shape {given.shape}"
        )
    if given.ndim < 2:
        deviations = to_numpy(as_real("noise", np.broadcast_to(given, size)[seen]).double())
        if deviations.min() <= 0:
            raise ValueError(f"noise must be positive, and has {deviations.min():g}")
        return np.square(deviations)
    covariance = to_numpy(as_real("noise", given[np.ix_(seen, seen)]).double())
    if not is_symmetric(covariance) or scipy.linalg.lapack.dpotrf(covariance)[1]:
        raise ValueError("noise is a covariance, and must be symmetric and positive definite")
    return covariance
