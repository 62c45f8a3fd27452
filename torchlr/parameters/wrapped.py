"""A continuous law that is none of scipy's families, checked so that its rules miss no part of it.

Such a law is given as a *view*: an object with `support` and `pdf`, and with any of `cdf`, `ccdf`,
`icdf`, `iccdf`, `mean` and `variance`, named as in scipy's newer interface. A mixture also has
`components`, each a frozen distribution.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.stats

from torchlr.linalg.arrays import Array
from torchlr.parameters import modes
from torchlr.parameters.density import Density, panel_masses
from torchlr.parameters.frozen import EXCESS, MISSING, SUSPECT, VARIANCE_RTOL


class Survey(NamedTuple):
    """What is known of a law's density, before its location and scale are applied."""

    quartiles: Array
    landmarks: Array
    """Edges of panels that resolve each separate mode. Empty if the quartiles lead to all."""
    heavy_tailed: bool = False
    moments: tuple[Any, Any] = (None, None)
    panels: tuple[Array, Array] | None = None
    """The edges of all panels, and the probability between each two."""


class Wrapped(scipy.stats.rv_continuous):  # type: ignore[misc]
    """A scipy.stats family of one view. What the view lacks is computed from its survey."""

    def __init__(self, view: Any, survey: Survey | None = None, **options: Any) -> None:
        self.view, self.survey = view, survey
        super().__init__(**options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "view": self.view, "survey": self.survey}

    def _pdf(self, x: Array) -> Any:
        return self.view.pdf(x)

    def _cdf(self, x: Array) -> Any:
        if (own := _own(self.view, "cdf", x)) is not None:
            return own
        return self._integrated(x, upper=False) if self._panels else super()._cdf(x)

    def _sf(self, x: Array) -> Any:
        if (own := _own(self.view, "ccdf", x)) is not None:
            return own
        return self._integrated(x, upper=True) if self._panels else super()._sf(x)

    def _ppf(self, q: Array) -> Any:
        return super()._ppf(q) if (own := _own(self.view, "icdf", q)) is None else own

    def _isf(self, q: Array) -> Any:
        return super()._isf(q) if (own := _own(self.view, "iccdf", q)) is None else own

    def _stats(self) -> tuple[Any, ...]:
        return *(self.survey.moments if self.survey else (None, None)), None, None

    @property
    def _panels(self) -> Any:
        return self.survey and self.survey.panels

    def _integrated(self, x: Array, *, upper: bool) -> Array:
        """The probability below or above x. scipy's adaptive quadrature would miss narrow modes."""
        edges, masses = self._panels
        inside = np.clip(np.ravel(x), edges[0], edges[-1])
        k = np.searchsorted(edges[1:-1], inside)
        part = (inside, edges[k + 1]) if upper else (edges[k], inside)
        whole = panel_masses(self, edges[k], edges[k + 1])
        shares = (panel_masses(self, *part) / np.where(whole > 0, whole, 1)).clip(0, 1)
        beyond = np.r_[masses[:0:-1].cumsum()[::-1], 0] if upper else np.r_[0, masses.cumsum()]
        return np.asarray(beyond[k] + shares * masses[k]).reshape(np.shape(x))


def wrapped(name: str, view: Any, family: str = "adapted") -> Any:
    """The frozen distribution of a view.

    Raises:
        ValueError: if the density cannot be made to give all the probability, or the variance that
            the law has by its own account.
    """
    lower, upper = map(float, view.support())

    def frozen(survey: Survey | None) -> Any:
        return Wrapped(view, survey, a=lower, b=upper, name=family)()

    with np.errstate(all="ignore"):
        inner = np.clip(np.zeros(1), np.nextafter(lower, np.inf), np.nextafter(upper, -np.inf))
        has_cdf = _own(view, "cdf", inner) is not None
        quartiles = frozen(None).ppf([0.25, 0.5, 0.75]) if has_cdf else None
        if quartiles is None or not quartiles[0] < quartiles[2]:
            quartiles = modes.rough_quartiles(frozen(None))
        if quartiles is None:
            raise ValueError(_refusal(name, "its density is 0 wherever it was evaluated"))
        parts = [Density(part) for part in getattr(view, "components", ())]
        survey = Survey(
            quartiles,
            np.concatenate([[], *(part.outline for part in parts)]),
            any(part.heavy_tailed for part in parts),
        )
        stated = _own(view, "mean"), _own(view, "variance")
        integrals = _Integrals(Density(frozen(survey)), stated)
        searches = [modes.by_cdf] if has_cdf else modes.SCANS
        for search in searches:
            if integrals.fault(SUSPECT) is None:
                break
            landmarks = search(frozen(survey), integrals.density.span())
            wider = survey._replace(landmarks=np.union1d(survey.landmarks, landmarks))
            again = _Integrals(Density(frozen(wider)), stated)
            if again.mass > integrals.mass + SUSPECT or again.variance > 1.001 * integrals.variance:
                survey, integrals = wider, again
        if (fault := integrals.fault(MISSING)) is not None:
            raise ValueError(_refusal(name, fault))
    return frozen(survey._replace(moments=integrals.moments, panels=integrals.panels))


class _Integrals:
    """The mass, mean and variance of a density on its panels, beside those that the law states."""

    def __init__(self, density: Density, stated: Sequence[Any]) -> None:
        self.density, self._stated = density, stated
        points, masses = density.on_panels(2)
        self.mass = float(masses.sum())
        weights, edges = masses / self.mass, density.edges
        self.panels = edges, weights.sum(1)
        self.mean = float((weights * points).sum())
        squares = (weights * (points - self.mean) ** 2).sum(1)
        self.variance = float(squares.sum())
        # A panel of few floating-point numbers, as at a pole, gives its mass to few digits.
        spacings = np.spacing(np.maximum(-edges[:-1], edges[1:])) / np.diff(edges)
        self._rounding = float(weights.sum(1) @ np.minimum(100 * spacings, 1))
        self._diverges = density.heavy_tailed and max(squares[[0, -1]]) > 1e-3 * self.variance

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and variance. The panels end before a heavy tail has given all of them."""
        mean, variance = self._stated
        if self.density.heavy_tailed and mean is not None and variance is not None:
            return float(mean), float(variance)
        return self.mean, np.inf if self._diverges else self.variance

    def fault(self, tolerance: float) -> str | None:
        """What shows that a part of the law is missing, if anything does."""
        if not -tolerance - self._rounding < self.mass - 1 < EXCESS + self._rounding:
            return f"its density integrates to {self.mass:.7g}"
        mean, variance = self._stated
        if mean is None or variance is None or self.density.heavy_tailed:
            return None
        # A missing part can only lower the mean square about any point.
        if variance + (mean - self.mean) ** 2 > (1 + VARIANCE_RTOL) * self.variance:
            return (
                f"it states the mean {mean:.6g} and the variance {variance:.6g}, and its density "
                f"gives {self.mean:.6g} and {self.variance:.6g}"
            )
        return None


def _own(view: Any, method: str, *arguments: Array) -> Any:
    """What a method of the view returns, or None if it has no such method."""
    try:
        return getattr(view, method)(*arguments)
    except (AttributeError, NotImplementedError):
        return None


def _refusal(name: str, fault: str) -> str:
    return (
        f"{name} cannot be integrated: {fault}. Check its formulas and its support. If it has "
        "narrow modes far apart, give it a cdf, or build it as a scipy.stats.Mixture"
    )
