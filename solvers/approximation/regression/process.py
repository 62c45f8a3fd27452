"""A Gaussian process, conditioned on some runs."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlr.solvers.approximation.regression.prior import Prior, likeliest
from torchlr.toolkit import Stream

PRIOR_RUNS = 512  # The most runs that the prior is fitted to. The time grows with their cube.
KERNEL_RUNS = 3000  # The most runs in the kernel matrix, for the same reason.
_COLD_STEPS = 80  # Evaluations in a search for the prior from scratch. More hardly lower the error.
_WARM_STEPS = 30  # The same for a search that starts from an earlier prior.
_COLD_RUNS = 384  # The most runs in a search from scratch.
_PRIOR_ENTRIES = 2**23  # The most entries in the d × N × N factors of the kernel during a search.


class Process:
    """The posterior, under the likeliest prior. The arguments are those of `RegressionSolver.fit`.

    Attributes:
        left_out: the error of leaving one run out. The prior has seen all runs, so the true error
            may be several times as large.
        prior_count, cold_count: the runs that the prior was fitted to, and the last from scratch.
    """

    def __init__(
        self, features: Tensor, values: Tensor, shares: Tensor, earlier: "Process | None"
    ) -> None:
        self.features, self.values, self._shares = features, values, shares + 1e-300
        order, count, _ = features.shape
        self._order = torch.from_numpy(Stream("order of the runs").generator().permutation(count))
        self.cold_count: int = earlier.cold_count if earlier else 0
        # A prior that is fitted only once can afford more runs.
        most = PRIOR_RUNS if earlier else 2 * PRIOR_RUNS
        self.prior_count: int = min(count, most, max(128, math.isqrt(_PRIOR_ENTRIES // order)))
        self.prior: Prior = self._likeliest(earlier)
        self._weights, self.left_out = self._solved()

    def factors(self) -> list[Tensor]:
        """The posterior mean, as one product for each run."""
        pairs = zip(self.features[:, self._rows], self.prior.variances, strict=True)
        factors = (torch.cat([torch.ones_like(f[:, :1]), f * weights], 1) for f, weights in pairs)
        return [self._weights, *factors]

    def variance(self, features: Tensor) -> Tensor:
        """The posterior variance at other points, up to a factor."""
        between = self.prior.kernel(self.features[:, self._rows], features)
        known = torch.linalg.solve_triangular(self._root, between, upper=False).square().sum(0)
        diagonal = self.prior.diagonal(features)
        variance: Tensor = (diagonal - known).relu() + self.prior.noise(diagonal)
        return variance

    def size(self, errors: Tensor, rows: Tensor | slice = slice(None)) -> float:
        """The root mean square of the norms of the errors at these runs."""
        shares = self._shares[rows]
        return math.sqrt(float(shares @ errors.square().sum(1) / shares.sum()))

    def _likeliest(self, earlier: "Process | None") -> Prior:
        """Fit the prior, starting from the earlier one.

        Each time the runs have doubled, it is also fitted from scratch, since few runs may have led
        to a poor local optimum.
        """
        order, _, degree = self.features.shape
        first, count = Prior.first(order, degree), self.prior_count

        def fitted(start: Prior, count: int, steps: int) -> tuple[Prior, float]:
            rows = self._order[:count]
            return likeliest(start, self.features[:, rows], self.values[rows], steps)

        if not self.values.any():
            return first
        if earlier is not None and count <= earlier.prior_count and count < len(earlier.values):
            return earlier.prior
        found = [] if earlier is None else [fitted(earlier.prior, count, _WARM_STEPS)]
        if count >= 2 * self.cold_count:
            self.cold_count, cold = count, fitted(first, min(count, _COLD_RUNS), _COLD_STEPS)
            found.append(fitted(cold[0], count, _WARM_STEPS) if count > _COLD_RUNS else cold)
        return min(found, key=lambda pair: pair[1])[0]

    def _solved(self) -> tuple[Tensor, float]:
        """Return the kernel weights of the runs, and the leave-one-out error.

        If the prior was fitted to only some runs, lower noise levels are tried too, since all runs
        may resolve what seemed noise.
        """
        self._rows = rows = self._order[:KERNEL_RUNS].sort().values
        features, values, prior = self.features[:, rows], self.values[rows], self.prior
        kernel, best = prior.kernel(features, features), None
        for fall in (0, 3, 6, 9) if len(rows) > self.prior_count else (0,):
            trial = replace(prior, noises=prior.noises - fall)
            root = _cholesky(kernel, trial.noise(kernel.diagonal()))
            weights = torch.cholesky_solve(values, root)
            error = self.size(weights / torch.cholesky_inverse(root).diagonal()[:, None], rows)
            if best is not None and error >= best[1]:
                break
            best, self._root, self.prior = (weights, error), root, trial
        assert best is not None
        return best


def _cholesky(kernel: Tensor, noise: Tensor) -> Tensor:
    """Factorise kernel + noise, with more noise if rounding errors have made it indefinite."""
    for extra in (0, *10.0 ** np.arange(-13, 1)):
        root: Tensor
        root, failed = torch.linalg.cholesky_ex(kernel + (noise + extra * kernel.diagonal()).diag())
        if not failed:
            return root
    raise ValueError("points lie so far out in the tails that their polynomials overflow")
