"""The best expansion that some runs allow, wherever they lie."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.linalg.truncation import left_singular
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.variables import Variable
from torchlr.surrogates import sparse
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.extrapolation import tamed
from torchlr.surrogates.prior import Prior, likeliest
from torchlr.surrogates.runs import Runs, Scales

_DEGREE = 20  # The highest degree of each parameter.
_DEGREES_IN_ALL = 96  # A few parameters share this many degrees instead, if that gives each more.
PRIOR_RUNS = 512  # The most runs that the prior is fitted to. The time grows with their cube.
_KERNEL_RUNS = 3000  # The most runs in the kernel matrix, for the same reason.
_COLD_STEPS = 80  # Evaluations in a search for the prior from scratch. More hardly lower the error.
_WARM_STEPS = 30  # The same for a search that starts from an earlier prior.
_COLD_RUNS = 384  # The most runs in a search from scratch.
_PRIOR_ENTRIES = 2**23  # The most entries in the d × N × N factors of the kernel during a search.
_CANDIDATES = 1000  # The length of each list of candidate terms for the greedy pursuit.
_MOST_CHOSEN = 200  # The pursuit chooses at most this many terms, plus one for each parameter.
_MOST_TERMS = 3000  # The most terms of a ridge regression.
# The greedy pursuit underestimates its own error, so it has to beat the kernel's by this factor.
_PURSUIT_MARGIN = 2.0
_MOST_COMPONENTS = 128  # The most principal components of the outputs that are fitted.
# The expansion is rounded to this share of the estimated error. That estimate may itself be several
# times too small.
_ROUNDING_SHARE = 0.1


class Regressor:
    """A Gaussian process whose kernel is fitted to the runs, or a sparse polynomial if that is
    clearly better.

    Args:
        earlier: a regression of some of these runs, whose prior is a start for this one's.
        prior_runs: the most runs to fit the prior to.

    Attributes:
        left_out: the error of leaving one run out. It can steer, but not judge: the prior has seen
            all runs, and the true error may be several times as large.
    """

    def __init__(
        self,
        variables: Sequence[Variable],
        runs: Runs,
        earlier: "Regressor | None" = None,
        prior_runs: int = PRIOR_RUNS,
    ) -> None:
        degree = max(_DEGREE, _DEGREES_IN_ALL // len(variables))
        self._degree = degree
        self._rules = [Rule.gauss(variable, degree + 1) for variable in variables]
        self.runs = runs = runs.distinct()
        self._scales, self._features = Scales.of(runs), self._polynomials(runs.points)
        self._outputs, self._values = _components(self._scales.standard(runs.values))
        self._order = torch.from_numpy(np.random.default_rng(0).permutation(runs.count))
        self._cold_count: int = earlier._cold_count if earlier else 0
        fitting = max(128, math.isqrt(_PRIOR_ENTRIES // len(variables)))
        self._prior_count: int = min(runs.count, prior_runs, fitting)
        self._prior: Prior = self._likeliest(earlier)
        self._weights, self.left_out = self._solved()
        self._terms = self._sparse()
        if self._terms is not None:
            self.left_out = self._size(self._terms.left_out)

    @cached_property
    def expansion(self) -> Expansion:
        error = max(_ROUNDING_SHARE * self.left_out / len(self._outputs) ** 0.25, 1e-15)
        if self._terms is None:
            weights, features = self._weights, self._features[:, self._rows]
            factors = [
                torch.cat([torch.ones_like(f[:, :1]), f * variances], dim=1)
                for f, variances in zip(features, self._prior.variances, strict=True)
            ]
        else:
            weights = self._terms.coefficients
            units = torch.eye(self._features.shape[2] + 1, device="cpu").double()
            factors = [units[column] for column in self._terms.degrees.T]
        # Drop the degrees that are negligible in every term, since they would only cost time.
        sizes = [weights.norm(dim=1) @ factor.abs() > 1e-3 * error for factor in factors]
        counts = [
            max(2, 1 + int((size * torch.arange(len(size), device="cpu")).max())) for size in sizes
        ]
        rules = [Rule.gauss(r.variable, n) for r, n in zip(self._rules, counts, strict=True)]
        pairs = zip(factors, rules, strict=True)
        factors = [weights, *(factor[:, : len(rule.weights)] for factor, rule in pairs)]
        share = math.sqrt(len(self._outputs) / weights.shape[1])
        found = Expansion.of_terms(rules, factors, self._scales, error * share)
        found = replace(found, cores=[self._outputs @ found.cores[0], *found.cores[1:]])
        ends = zip(rules, self.runs.points.min(0), self.runs.points.max(0), strict=True)
        limits = np.array([rule.variable.scores(np.array(pair)) for rule, *pair in ends])
        return tamed(found, limits, self.left_out)

    def uncertainty(self, points: Array) -> Array:
        """The variance of the process at these points, given the runs, up to a factor."""
        features = self._polynomials(points)
        between = self._prior.kernel(self._features[:, self._rows], features)
        known = torch.linalg.solve_triangular(self._root, between, upper=False).square().sum(0)
        diagonal = self._prior.diagonal(features)
        return to_numpy((diagonal - known).relu() + self._prior.noise(diagonal))

    def _likeliest(self, earlier: "Regressor | None") -> Prior:
        """Fit the prior, starting from the earlier one.

        Each time the runs have doubled, it is also fitted from scratch, since few runs may have led
        to a poor local optimum.
        """
        order, _, degree = self._features.shape
        first, count = Prior.first(order, degree), self._prior_count

        def fitted(start: Prior, count: int, steps: int) -> tuple[Prior, float]:
            rows = self._order[:count]
            return likeliest(start, self._features[:, rows], self._values[rows], steps)

        if not self._values.any():
            return first
        if earlier is not None and earlier._prior_count == count < earlier.runs.count:
            return earlier._prior
        found = [] if earlier is None else [fitted(earlier._prior.loosened(), count, _WARM_STEPS)]
        if count >= 2 * self._cold_count:
            self._cold_count, cold = count, fitted(first, min(count, _COLD_RUNS), _COLD_STEPS)
            found.append(
                fitted(cold[0].loosened(), count, _WARM_STEPS) if count > _COLD_RUNS else cold
            )
        return min(found, key=lambda pair: pair[1])[0]

    def _solved(self) -> tuple[Tensor, float]:
        """Return the kernel weights of the runs, and the leave-one-out error.

        If the prior was fitted to only some runs, lower noise levels are tried too, since all runs
        may resolve what seemed noise.
        """
        self._rows = rows = self._order[:_KERNEL_RUNS].sort().values
        features, values, prior = self._features[:, rows], self._values[rows], self._prior
        kernel, best = prior.kernel(features, features), None
        for fall in (0, 3, 6, 9) if len(rows) > self._prior_count else (0,):
            trial = replace(prior, noises=prior.noises - fall)
            root = _cholesky(kernel, trial.noise(kernel.diagonal()))
            weights = torch.cholesky_solve(values, root)
            error = self._size(weights / torch.cholesky_inverse(root).diagonal()[:, None], rows)
            if best is not None and error >= best[1]:
                break
            best, self._root, self._prior = (weights, error), root, trial
        assert best is not None
        return best

    def _sparse(self) -> sparse.Terms | None:
        order, count, degree = self._features.shape
        if not self._values.any():
            return None
        roots, noise = self._weighting(self._prior)
        found = []
        if count > PRIOR_RUNS:
            degrees = sparse.likeliest_degrees(self._prior.logs, min(_MOST_TERMS, count // 2))
            logs = np.c_[np.zeros(order), self._prior.logs][np.arange(order), degrees].sum(1)
            penalties = noise * torch.from_numpy(np.exp(np.minimum(-logs, 200)))
            terms = sparse.ridge(self._features, self._values, roots, degrees, penalties)
            found.append((self._size(terms.left_out), terms))
        if count <= _KERNEL_RUNS:
            weightings = [roots]
            # A kernel that predicts worse than the mean is no guide to the runs' weights either.
            if self.left_out > 1:
                weightings.append(self._weighting(Prior.first(order, degree))[0])
            for terms in map(self._pursued, weightings):
                found.append((_PURSUIT_MARGIN * self._size(terms.left_out), terms))
        error, terms = min(found, key=lambda pair: pair[0])
        return terms if error < self.left_out else None

    def _weighting(self, prior: Prior) -> tuple[Tensor, Tensor]:
        """Return the roots of the runs' least-squares weights, and the noise at a weight of 1."""
        noise = prior.noise(prior.diagonal(self._features))
        typical = noise.median()
        return (typical / noise).sqrt(), typical

    def _pursued(self, roots: Tensor) -> sparse.Terms:
        """Choose terms greedily among the likeliest and simplest, then among their neighbours."""
        order, count, degree = self._features.shape
        simple = np.tile(-1 - np.sqrt(np.arange(1, degree + 1)), (order, 1))
        lists = [sparse.likeliest_degrees(logs, _CANDIDATES) for logs in (self._prior.logs, simple)]
        most, error, best = max(1, min(_MOST_CHOSEN + order, 3 * count // 4)), math.inf, None
        while True:
            candidates = np.unique(np.vstack(lists), axis=0)
            terms = sparse.pursuit(self._features, self._values, roots, candidates, most)
            before, error = error, self._size(terms.left_out)
            best = terms if best is None or error < before else best
            if not 1e-14 < error < min(before / 2, 3 * self.left_out):
                return best
            near = sparse.with_neighbours(terms.degrees[: 4 * _CANDIDATES // (4 * order)], degree)
            lists = [lists[0], terms.degrees, near]

    def _size(self, errors: Tensor, rows: Tensor | slice = slice(None)) -> float:
        """Return the root mean square of the errors, over the runs and the outputs."""
        shares = torch.from_numpy(self.runs.shares)[rows] + 1e-300
        return math.sqrt(float(shares @ errors.square().sum(1) / shares.sum()) / len(self._outputs))

    def _polynomials(self, points: Array) -> Tensor:
        """Return the d × N × P values of the polynomials of degree 1 to P.

        The degrees that a discrete law lacks are zero.
        """
        found = np.zeros((len(self._rules), len(points), self._degree))
        for rule, x, columns in zip(self._rules, points.T, found, strict=True):
            columns[:, : len(rule.weights) - 1] = rule.polynomials(x)[:, 1:]
        return torch.from_numpy(found)


def _components(values: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal q × k basis of the outputs, and the N × k coordinates in it."""
    vectors, sizes = left_singular(values.T)
    count = min(_MOST_COMPONENTS, max(1, int((sizes > 1e-14 * sizes[0]).sum())))
    basis = vectors[:, :count] * values.any(0)[:, None]
    return basis, values @ basis


def _cholesky(kernel: Tensor, noise: Tensor) -> Tensor:
    """Factorise kernel + noise, with more noise if rounding errors have made it indefinite."""
    for extra in (0, *10.0 ** np.arange(-13, 1)):
        root: Tensor
        root, failed = torch.linalg.cholesky_ex(kernel + (noise + extra * kernel.diagonal()).diag())
        if not failed:
            return root
    raise ValueError("points lie so far out in the tails that their polynomials overflow")
