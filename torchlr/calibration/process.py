"""A Gaussian process for a model's outputs, which is accurate where they are near the best run's.

A run that misses by far has to show only that it does. So it counts as noisy in proportion to its
distance, by a factor that is learnt like all others. Thus no blow-up far out spoils the fit, and a
model that is smooth everywhere loses no run. All outputs share a linear trend, which is exact, and
a kernel with a full metric, which finds the few directions that they depend on.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.linalg.differentiation import recording
from torchlr.watching import heartbeat

_SHAPE = 3  # Of the rational quadratic kernel. It mixes lengths, as runs gather on many scales.
_JITTER = 1e-13
_TUNED_RUNS, _STEPS = 320, 40  # The most runs that the kernel is fitted to, and evaluations for it.
# The prior's deviations: of the logarithm of a length, of a shear, and of that of a noise.
_OF_LENGTHS, _OF_SHEARS, _OF_NOISES = 2.0, 0.3, 6.0
_LEAST_NOISE = -15.0  # A logarithm.
_UNIT = 0.3  # That of a shear in the search, in which it then moves about as a logarithm does.


class Kernel(NamedTuple):
    """The metric's root, and the noise of any run and of a typical far one, beside the process."""

    metric: Array
    noise: float
    far_noise: float


class Process:
    """Args:
    inputs, outputs: a row for each run.
    distances: by how much each is further from the best run than a typical good one.
    """

    def __init__(self, inputs: Array, outputs: Array, distances: Array, kernel: Kernel) -> None:
        self.inputs, self.outputs, self.distances, self.kernel = inputs, outputs, distances, kernel
        near = distances <= np.median(distances)
        self._centre, self._spread = inputs[near].mean(0), inputs[near].std(0)
        self._level = outputs[distances.argmin()]
        metric, *noises = (torch.tensor(part, dtype=torch.float64, device="cpu") for part in kernel)
        self._points = torch.from_numpy(inputs - self._centre) @ metric
        self._metric, trend = metric, self._trend(inputs)
        self._root = _root(self._points, torch.from_numpy(distances), *noises)
        white = _solved(self._root, torch.from_numpy(outputs - self._level))
        self._trends = _solved(self._root, trend)
        # A very wide prior on the trend makes do with any runs.
        basis, self._triangle = torch.linalg.qr(_with_prior(self._trends))
        coefficients = basis[: len(white)].T @ white
        self._slopes = torch.linalg.solve_triangular(self._triangle, coefficients, upper=True)
        self._white = white - self._trends @ self._slopes
        spare = max(len(inputs) - trend.shape[1], 1)
        _, sizes, self.axes = map(Tensor.numpy, torch.linalg.svd(self._white, full_matrices=False))
        self.variances: Array = np.square(sizes) / spare

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """The means at some inputs, and factors on the `variances` along the `axes` of outputs."""
        heartbeat()
        points, trend = torch.from_numpy(inputs - self._centre) @ self._metric, self._trend(inputs)
        white = _solved(self._root, _kernel(points, self._points).T).T
        means = white @ self._white + trend @ self._slopes
        unsure = torch.linalg.solve_triangular(
            self._triangle, trend - white @ self._trends, upper=True, left=False
        )
        factors = (1 - white.square().sum(1)).clamp(min=0) + unsure.square().sum(1)
        return self._level + means.numpy(), factors.numpy()

    def _trend(self, inputs: Array) -> Tensor:
        varying = self._spread > 0
        slopes = (inputs - self._centre)[:, varying] / self._spread[varying]
        return torch.from_numpy(np.column_stack([np.ones(len(inputs)), slopes]))


def fitted(inputs: Array, outputs: Array, distances: Array, earlier: Kernel | None) -> Process:
    """With the likeliest kernel near an earlier one, or near one of the size of the best runs."""
    count, size = inputs.shape
    order = np.argsort(distances, kind="stable")
    rows = order[np.linspace(0, count - 1, min(count, _TUNED_RUNS)).astype(int)]
    spreads = inputs[order[: max(2 * size + 2, count // 3)]].std(0)
    lengths = [2 * math.sqrt(size) * scale for scale in (np.ones(size), spreads.clip(1e-12, 1))]
    starts = [Kernel(np.diag(1 / own), 1e-5, 1e-2) for own in lengths]
    search = _Search(inputs[rows], outputs[rows], distances[rows])
    starts = [min(starts, key=search.score), *([earlier] if earlier else [])]
    kernel = min(map(search.likeliest, starts), key=lambda pair: pair[0])[1]
    return Process(inputs, outputs, distances, kernel)


class _Search:
    """For the restricted likelihood, with the size of the process profiled out."""

    def __init__(self, inputs: Array, outputs: Array, distances: Array) -> None:
        near = inputs[distances <= np.median(distances)]
        centred, varying = inputs - near.mean(0), near.std(0) > 0
        trend = np.column_stack([np.ones(len(inputs)), centred[:, varying] / near.std(0)[varying]])
        changes = outputs - outputs[distances.argmin()]
        self._inputs, self._distances = torch.from_numpy(centred), torch.from_numpy(distances)
        self._both, self._terms = torch.from_numpy(np.hstack([trend, changes])), trend.shape[1]
        # Several outputs tell more about the kernel than one, but far from each by itself.
        self._repeats = math.sqrt(min(outputs.shape[1], 9))

    def score(self, kernel: Kernel) -> float:
        return float(self._loss(torch.from_numpy(_flat(kernel))))

    def likeliest(self, start: Kernel) -> tuple[float, Kernel]:
        def with_gradient(flat: Array) -> tuple[float, Array]:
            heartbeat()
            with recording():
                loss = self._loss(leaf := torch.from_numpy(flat.copy()).requires_grad_())
                (gradient,) = torch.autograd.grad(loss, leaf)
            return float(loss.detach()), gradient.nan_to_num(0, 0, 0).numpy()

        size = len(start.metric)
        bounds = [(-8.0, 30.0)] * size + [(-30.0, 30.0)] * size**2 + [(_LEAST_NOISE, 3.0)] * 2
        options = {"maxfun": _STEPS, "maxiter": _STEPS, "ftol": 1e-4}
        found = scipy.optimize.minimize(
            with_gradient, _flat(start), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        metric, noise, far_noise = _shaped(torch.from_numpy(found.x), size)
        return float(found.fun), Kernel(metric.numpy(), float(noise), float(far_noise))

    def _loss(self, flat: Tensor) -> Tensor:
        count, size = self._inputs.shape
        metric, *noises = _shaped(flat, size)
        root = _root(self._inputs @ metric, self._distances, *noises)
        trends, white = _solved(root, self._both).tensor_split([self._terms], dim=1)
        basis, triangle = torch.linalg.qr(_with_prior(trends))
        left = white - basis[:count] @ (basis[:count].T @ white)
        volume = root.diagonal().log().sum() + triangle.diagonal().abs().log().sum()
        misfit = max(count - self._terms, 1) / 2 * (left.square().sum() + 1e-20).log()
        lengths, shears, of_noises = flat.tensor_split([size, size + size**2])
        priors = [
            (lengths - lengths.mean()) / _OF_LENGTHS,
            lengths.mean()[None] / (2 * _OF_LENGTHS),
        ]
        priors += [shears * (_UNIT / _OF_SHEARS), (of_noises + 8) / _OF_NOISES]
        loss: Tensor = self._repeats * (volume + misfit) + torch.cat(priors).square().sum() / 2
        return loss


def _flat(kernel: Kernel) -> Array:
    scales = kernel.metric.diagonal()
    shears = (kernel.metric / scales[:, None] - np.eye(len(scales))) / _UNIT
    return np.concatenate([np.log(scales), shears.ravel(), np.log(kernel[1:])])


def _shaped(flat: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    identity = torch.eye(size, dtype=flat.dtype, device="cpu")
    shears = _UNIT * flat[size:-2].view(size, size) * (1 - identity)
    return flat[:size, None].exp() * (identity + shears), flat[-2].exp(), flat[-1].exp()


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    scale = 1 / (2 * _SHAPE)
    ends = (1 + scale * first.square().sum(1))[:, None] + scale * second.square().sum(1)
    return torch.addmm(ends, first, second.T, alpha=-2 * scale).clamp(min=1).reciprocal() ** _SHAPE


def _root(points: Tensor, distances: Tensor, noise: Tensor, far_noise: Tensor) -> Any:
    typical = distances[distances > 0].median() if distances.any() else 1.0
    kernel, noises = _kernel(points, points), noise**2 + (far_noise * distances / typical) ** 2
    for jitter in _JITTER * 10.0 ** np.arange(14):
        root, failed = torch.linalg.cholesky_ex(kernel + (noises + jitter).diag())
        if not failed:
            break
    return root


def _solved(root: Tensor, columns: Tensor) -> Tensor:
    solved: Tensor = torch.linalg.solve_triangular(root, columns, upper=False)
    return solved


def _with_prior(trends: Tensor) -> Tensor:
    identity = torch.eye(trends.shape[1], dtype=trends.dtype, device="cpu")
    return torch.cat([trends, 1e-9 * trends.detach().norm(dim=0) * identity])
