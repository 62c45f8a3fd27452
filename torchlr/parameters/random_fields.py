"""Random fields on a mesh."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special
import torch
from torch import Tensor

from torchlr import checks, limits
from torchlr.linalg import arrays
from torchlr.linalg.arrays import Array, check_allocation
from torchlr.linalg.truncation import Truncation
from torchlr.operators.exact_fibres import EXACT, ExactFibres
from torchlr.parameters.exponential import exponential
from torchlr.parameters.grid import ParameterGrid, check_grid
from torchlr.registry import FORMATS
from torchlr.sampling.grids import ProductMeasure
from torchlr.tensors.interface import LowRankTensor
from torchlr.watching import watched

Kernel = Callable[[Tensor, Tensor], Tensor]
Field = Callable[[Array, Array, Array], Array]

_CHUNK_ENTRIES = 2**20
_CHECKED_ROWS = 256
_SMOOTHNESS = 1.5
_WEIGHTED_RTOL = 3e-4  # Well within the default tolerance of `solve` on a grid.


class KarhunenLoeve:
    """A random field as Σ_k modes[:, k] ξ_k, with uncorrelated ξ_k of mean 0 and variance 1.

    Args:
        points: N coordinates, or N × dimension.
        covariance: "exponential" is exp(−r), "gaussian" exp(−r²), and "matern" has the given
            `smoothness` ν and the argument √(2ν) r. Here r is the Euclidean distance in units of
            `length`, which may differ by axis. A function maps m × dimension and n × dimension
            tensors of points to the m × n covariances, and takes no `length`. Each is multiplied by
            `std`².
        length: the correlation length, or one for each axis.
        std: the standard deviation of the field.
        smoothness: the ν of the Matérn covariance.
        weights: the area that each point stands for, or a mass matrix. By default each has 1/N.
        terms, variance_share: keep this many terms, or the fewest that hold this share.
        landmarks: up to so many points, the eigenproblem is solved as it is. Beyond, it is solved
            on that many clusters of points and extended to all by Nyström's formula.

    Attributes:
        eigenvalues: in descending order.
        modes: N × terms: the eigenfunctions, orthonormal under the weights, times √eigenvalues.
        variance_share: the share of the field's variance that the terms hold.
        error: the largest relative residual of an eigenpair, measured at up to 256 points.

    Raises:
        ValueError: unless exactly one of `terms` and `variance_share` is given.

    >>> field = lr.KarhunenLoeve(torch.linspace(0, 1, 200), "exponential", variance_share=0.95)
    >>> grid = lr.ParameterGrid([scipy.stats.norm()] * field.terms, nodes=5)
    >>> field.lognormal(grid).shape
    (200, 5, 5, 5, 5, 5)
    """

    def __init__(
        self,
        points: Any,
        covariance: str | Callable[[Tensor, Tensor], Any] = "exponential",
        *,
        length: Any = 1.0,
        std: float = 1.0,
        smoothness: float = _SMOOTHNESS,
        weights: Any = None,
        terms: int | None = None,
        variance_share: float | None = None,
        landmarks: int = 2048,
    ) -> None:
        x = _as_points(points)
        kernel = _as_kernel(covariance, length, smoothness, x.shape[1])
        w = _as_weights(weights, len(x))
        scale = checks.number("std", std)
        size = min(len(x), checks.integer("landmarks", landmarks))
        checks.integer("landmarks", size, maximum=limits.LANDMARKS)
        if (terms is None) == (variance_share is None):
            raise ValueError("give either terms or variance_share")
        if terms is not None and checks.integer("terms", terms) > size:
            raise ValueError(f"terms={terms} is more than the {size} points or landmarks")
        if variance_share is not None and checks.number("variance_share", variance_share) > 1:
            raise ValueError(f"variance_share must be at most 1, got {variance_share}")

        check_allocation("the modes", (len(x), terms or 1), x.dtype, "take fewer terms")
        centres, masses = _clusters(x, w, size) if size < len(x) else (x, w)
        values, vectors = _eigenpairs(kernel(centres, centres), masses, terms)
        chunks = zip(x.split(64), w.split(64), strict=True)
        total = sum(float(kernel(chunk, chunk).diagonal() @ areas) for chunk, areas in chunks)
        if variance_share is not None:
            kept = 1 + int((values.cumsum(0) < variance_share * total * (1 - 1e-12)).sum())
            if kept > size // 2 and size < len(x):
                raise ValueError(
                    f"variance_share={variance_share} needs more than {size // 2} terms: lower "
                    "it, or raise landmarks"
                )
            values, vectors = values[:kept], vectors[:, :kept]
        if size < len(x):
            check_allocation("the modes", (len(x), len(values)), x.dtype, "take fewer terms")
            extended = _product(kernel, x, centres, vectors * masses[:, None])
            vectors = torch.linalg.qr(extended * w.sqrt()[:, None]).Q / w.sqrt()[:, None]
        # A sign that does not depend on the eigensolver: the first large entry is positive.
        first = (vectors.abs() > 0.5 * vectors.abs().amax(0)).int().argmax(0, keepdim=True)
        vectors = vectors * vectors.gather(0, first).sign()

        self.error = _eigenpair_error(kernel, x, w, values, vectors)
        self.eigenvalues = scale**2 * values
        self.modes = scale * values.sqrt() * vectors
        self.variance_share = float(values.sum()) / total

    @property
    def terms(self) -> int:
        """The number of terms that are kept, and so of parameters."""
        return len(self.eigenvalues)

    def affine(self, grid: ParameterGrid, *, mean: Any = 0.0, format: str = "tt") -> LowRankTensor:
        """Build the field mean + Σ_k modes[:, k] ξ_k as a tensor.

        Args:
            grid: a `ParameterGrid` with one parameter for each term. Its nodes are the values of ξ.
            mean: a number, or a vector over the points.
            format: the name of the result's format.

        Returns:
            A tensor of shape (N, *grid.shape).
        """
        cls: type[LowRankTensor] = FORMATS.get(format)
        centre, nodes = self._checked(grid, mean)
        cores = [torch.cat([centre[:, None], self.modes], dim=1)[None]]
        # The bond before a parameter carries what is summed so far, and each ξ that is to come.
        for k, values in enumerate(nodes):
            rank = self.terms - k
            core = values.new_zeros(rank + 1, len(values), rank)
            core[0, :, 0] = 1
            core[1, :, 0] = values
            core[2:, :, 1:] = torch.eye(rank - 1, dtype=values.dtype, device="cpu")[:, None]
            cores.append(core)
        x = cls._from_cores(cores, Truncation())
        EXACT[x] = self._exact(_affine, centre, nodes, 0.0, weighted=False)
        return x

    def lognormal(
        self,
        grid: ParameterGrid,
        *,
        mean: Any = 0.0,
        format: str = "tt",
        rtol: float = checks.Default(1e-6),
        max_rank: int | None = None,
        seed: int = 0,
        weighted: bool = False,
    ) -> LowRankTensor:
        """Build the exponential of the field as a tensor.

        Args:
            grid, mean: as in `affine`.
            format: the name of the result's format.
            rtol: the relative error. By default 1e-6, or 3e-4 if `weighted`.
            max_rank: a cap on the ranks, which wins over the tolerance.
            seed: fixes the random numbers. No global generator is used.
            weighted: if False, far nodes count as much as near ones, so that the tensor is positive
                at all of them. If True, `rtol` holds in the root mean square under the grid's
                weights, which takes far lower ranks. An operator of that very tensor still uses the
                exact field at single points, so `solve` with `grid` checks its result against that.

        Returns:
            A tensor of shape (N, *grid.shape).
        """
        cls: type[LowRankTensor] = FORMATS.get(format)
        centre, nodes = self._checked(grid, mean)
        rtol = _WEIGHTED_RTOL if weighted and isinstance(rtol, checks.Default) else rtol
        truncation = Truncation(rtol, max_rank, seed)
        measure = ProductMeasure(grid.weights) if weighted else None
        advice = "loosen rtol, or give max_rank" + ("" if weighted else " or weighted=True")
        with watched("lognormal", advice):
            cores = exponential(centre, self.modes, nodes, measure, truncation.at(0.7 * rtol))
            x: LowRankTensor = FORMATS.get("tt")._from_cores(cores, truncation)
            x = x if format == "tt" else cls._converted(x, truncation.at(0.3 * rtol))
        x = x if measure is None else measure.unweighted(x)
        EXACT[x] = self._exact(_lognormal, centre, nodes, rtol, weighted=weighted)
        return x

    def __repr__(self) -> str:
        return (
            f"KarhunenLoeve({self.terms} terms at {len(self.modes)} points, "
            f"{self.variance_share:.1%} of the variance)"
        )

    def _exact(
        self, law: Field, centre: Tensor, nodes: Sequence[Tensor], rtol: float, *, weighted: bool
    ) -> ExactFibres:
        at = partial(law, arrays.to_numpy(centre), self.modes.numpy())
        return ExactFibres(at, [part.numpy() for part in nodes], rtol, weighted)

    def _checked(self, grid: ParameterGrid, mean: Any) -> tuple[Tensor, Sequence[Tensor]]:
        if hasattr(grid, "lognormal_operator"):
            raise TypeError("grid is a polynomial chaos: use its operator or lognormal_operator")
        if len(check_grid(grid).shape) != self.terms:
            raise ValueError(f"grid has {len(grid.shape)} parameters for {self.terms} terms")
        return self._centre(mean), grid.nodes

    def _centre(self, mean: Any) -> Tensor:
        centre = arrays.as_real("mean", mean).to(self.modes)
        centre = centre.expand(len(self.modes)) if centre.ndim == 0 else centre
        return arrays.as_vector("mean", centre, len(self.modes))


def _affine(centre: Array, modes: Array, points: Array) -> Array:
    return centre + points @ modes.T


def _lognormal(centre: Array, modes: Array, points: Array) -> Array:
    return np.exp(_affine(centre, modes, points))


def _as_points(points: Any) -> Tensor:
    x = arrays.as_real("points", points).detach().to("cpu", torch.float64)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not x.numel() or len(x) <= 3 < x.shape[1]:
        raise ValueError(f"points must have a row for each point, got shape {tuple(x.shape)}")
    return x


def _as_weights(weights: Any, count: int) -> Tensor:
    if weights is None:
        return torch.full((count,), 1 / count, dtype=torch.float64, device="cpu")
    if scipy.sparse.issparse(weights) or np.shape(weights) == (count, count):
        weights = np.asarray(weights.sum(1))
    vector = arrays.as_vector("weights", weights, count).detach().to("cpu", torch.float64)
    if not (vector > 0).all():
        raise ValueError(
            f"weights must be positive, got {vector.min():g} at {int(vector.argmin())}"
        )
    return vector


def _as_kernel(covariance: Any, length: Any, smoothness: float, dimension: int) -> Kernel:
    def given(a: Tensor, b: Tensor) -> Tensor:
        values = arrays.as_real("the result of covariance", covariance(a, b)).double()
        if values.shape != (len(a), len(b)):
            raise ValueError(
                f"covariance returned shape {tuple(values.shape)} for {len(a)} and {len(b)} points"
            )
        return values

    nu = checks.number("smoothness", smoothness)
    if nu != _SMOOTHNESS and covariance != "matern":
        raise ValueError(f'smoothness={nu:g} would have no effect: it needs covariance="matern"')
    if callable(covariance):
        if (arrays.as_real("length", length) != 1).any():
            raise ValueError(
                "length would have no effect on a covariance that is a function: divide the "
                "distances by it there"
            )
        return given
    profiles: dict[str, Callable[[Tensor], Tensor]] = {
        "exponential": lambda r: r.neg_().exp_(),
        "gaussian": lambda r: r.square_().neg_().exp_(),
        "matern": lambda r: _matern(nu, r * math.sqrt(2 * nu)),
    }
    if covariance not in profiles:
        raise ValueError(checks.unknown("covariance", covariance, profiles) + ", or a function")
    lengths = arrays.as_real("length", length).double()
    if lengths.shape not in ((), (dimension,)) or not (lengths > 0).all():
        raise ValueError(
            f"length must be one positive number, or {dimension} of them, got {length}"
        )
    # The shortcut of cdist by a matrix product would lose half the digits of short distances.
    exact = "donot_use_mm_for_euclid_dist"
    profile = profiles[covariance]
    return lambda a, b: profile(torch.cdist(a / lengths, b / lengths, compute_mode=exact))


def _matern(nu: float, t: Tensor) -> Tensor:
    if nu in (0.5, 1.5, 2.5):
        return (1 + (nu > 1) * t + (nu > 2) * t**2 / 3) * (-t).exp()
    s = t.numpy()
    with np.errstate(all="ignore"):
        logs = nu * np.log(s / 2) - s + np.log(2 * scipy.special.kve(nu, s)) - math.lgamma(nu)
    # The Bessel function overflows only for s far below ν. There, two terms of the series of the
    # kernel's logarithm suffice.
    square = np.minimum(s, nu) ** 2 / (4 * max(nu - 1, 1))
    near = np.exp(square**2 / (2 * max(nu - 2, 1)) - square)
    return torch.from_numpy(np.where(np.isfinite(logs), np.exp(np.minimum(logs, 0)), near))


def _clusters(x: Tensor, w: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The centres and masses of `count` boxes, from cuts across the longest side."""
    points = x.numpy()
    labels = np.empty(len(x), np.int64)
    pending = [(np.arange(len(x)), 0, count)]
    while pending:
        members, first, boxes = pending.pop()
        if boxes == 1:
            labels[members] = first
            continue
        axis = np.ptp(points[members], axis=0).argmax()
        members = members[points[members, axis].argsort(kind="stable")]
        half = boxes // 2
        cut = len(members) * half // boxes
        pending += [(members[:cut], first, half), (members[cut:], first + half, boxes - half)]
    index = torch.from_numpy(labels)
    masses = w.new_zeros(count).index_add(0, index, w)
    sums = x.new_zeros(count, x.shape[1]).index_add(0, index, x * w[:, None])
    return sums / masses[:, None], masses


def _eigenpairs(matrix: Tensor, masses: Tensor, count: int | None) -> tuple[Tensor, Tensor]:
    if (matrix - matrix.T).abs().max() > 1e-6 * matrix.abs().max():
        raise ValueError("covariance must be symmetric in its two arguments")
    roots = masses.sqrt()[:, None]
    size = len(matrix)
    largest = None if count is None else (size - count, size - 1)
    found = scipy.linalg.eigh((roots * matrix * roots.T).numpy(), subset_by_index=largest)
    values, vectors = (torch.from_numpy(part).flip(-1) for part in found)
    # The trace gives the sum of the eigenvalues that were not computed, which must not be negative.
    least = min(float(values[-1]), float(matrix.diagonal() @ masses - values.sum()))
    if values[0] <= 0 or least < -1e-5 * values[0]:
        raise ValueError("covariance is not positive definite on these points")
    return values.clamp(min=0), vectors / roots


def _eigenpair_error(
    kernel: Kernel, x: Tensor, w: Tensor, values: Tensor, vectors: Tensor
) -> float:
    """The largest relative residual of an eigenpair, from a fixed sample of the points."""
    rows = torch.from_numpy(np.random.default_rng(0).permutation(len(x))[:_CHECKED_ROWS])
    residuals = _product(kernel, x[rows], x, vectors * w[:, None]) - vectors[rows] * values
    norms = (w[rows] @ residuals.square() * w.sum() / w[rows].sum()).sqrt()
    return float((norms / values.clamp(min=1e-10 * float(values[0]))).max())


def _product(kernel: Kernel, rows: Tensor, columns: Tensor, matrix: Tensor) -> Tensor:
    size = max(1, _CHUNK_ENTRIES // len(columns))
    return torch.cat([kernel(chunk, columns) @ matrix for chunk in rows.split(size)])
