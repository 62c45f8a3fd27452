"""The choice between a Gaussian process and a sparse polynomial."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlr import RegressionSolver
from torchlr.solvers.approximation.regression import sparse
from torchlr.solvers.approximation.regression.prior import Prior
from torchlr.solvers.approximation.regression.process import KERNEL_RUNS, PRIOR_RUNS, Process
from torchlr.toolkit import PolynomialFit

_CANDIDATES = 1000  # The length of each list of candidate terms for the greedy pursuit.
_MOST_CHOSEN = 200  # The pursuit chooses at most this many terms, plus one for each parameter.
_MOST_TERMS = 3000  # The most terms of a ridge regression.
# The greedy pursuit underestimates its own error, so it has to beat the kernel's by this factor.
_PURSUIT_MARGIN = 2.0


@dataclass(frozen=True, kw_only=True)
class Regression(RegressionSolver):
    """A Gaussian process whose kernel is made of the laws' orthonormal polynomials.

    It learns by marginal likelihood which parameters and degrees matter. A sparse polynomial takes
    its place if that is clearly better, and so does least squares on the likeliest terms if the
    runs are many.

    Attributes:
        max_iterations: the most batches of runs.
        time_limit: the seconds after which the run ends with its best iterate.
        callback: a function that is called with the `Step` of each iterate.
        progress: whether to print a line for each iterate on stderr.
        checks: the least number of fresh runs that confirm convergence.

    >>> laws = [scipy.stats.uniform()] * 3
    >>> lr.surrogate(lambda p: p.prod(1).exp(), laws, solver="regression").method
    'regression'
    """

    def fit(
        self, features: Tensor, values: Tensor, shares: Tensor, earlier: PolynomialFit | None
    ) -> PolynomialFit:
        process = Process(features, values, shares, None if earlier is None else earlier.state)
        terms = _sparse(process) if values.any() else None
        if terms is None:
            return PolynomialFit(process.factors(), process.left_out, process.variance, process)
        units = torch.eye(features.shape[2] + 1, device="cpu").double()
        factors = [terms.coefficients, *(units[column] for column in terms.degrees.T)]
        return PolynomialFit(factors, process.size(terms.left_out), process.variance, process)


def _sparse(process: Process) -> sparse.Terms | None:
    """A few terms that predict the runs better than the process does, if there are any."""
    order, count, degree = process.features.shape
    prior, found = process.prior, []
    roots, noise = _weighting(prior, process.features)
    if count > PRIOR_RUNS:
        degrees = sparse.likeliest_degrees(prior.logs, min(_MOST_TERMS, count // 2))
        logs = np.c_[np.zeros(order), prior.logs][np.arange(order), degrees].sum(1)
        penalties = noise * torch.from_numpy(np.exp(np.minimum(-logs, 200)))
        terms = sparse.ridge(process.features, process.values, roots, degrees, penalties)
        found.append((process.size(terms.left_out), terms))
    if count <= KERNEL_RUNS:
        weightings = [roots]
        # A kernel that predicts worse than the mean is no guide to the runs' weights either.
        if process.left_out > process.size(process.values):
            weightings.append(_weighting(Prior.first(order, degree), process.features)[0])
        for roots in weightings:
            terms = _pursued(process, roots)
            found.append((_PURSUIT_MARGIN * process.size(terms.left_out), terms))
    error, terms = min(found, key=lambda pair: pair[0])
    return terms if error < process.left_out else None


def _weighting(prior: Prior, features: Tensor) -> tuple[Tensor, Tensor]:
    """Return the roots of the runs' least-squares weights, and the noise at a weight of 1."""
    noise = prior.noise(prior.diagonal(features))
    typical = noise.median()
    return (typical / noise).sqrt(), typical


def _pursued(process: Process, roots: Tensor) -> sparse.Terms:
    """Choose terms greedily among the likeliest and simplest, then among their neighbours."""
    order, count, degree = process.features.shape
    simple = np.tile(-1 - np.sqrt(np.arange(1, degree + 1)), (order, 1))
    lists = [sparse.likeliest_degrees(logs, _CANDIDATES) for logs in (process.prior.logs, simple)]
    most, error, best = max(1, min(_MOST_CHOSEN + order, 3 * count // 4)), math.inf, None
    while True:
        candidates = np.unique(np.vstack(lists), axis=0)
        terms = sparse.pursuit(process.features, process.values, roots, candidates, most)
        before, error = error, process.size(terms.left_out)
        best = terms if best is None or error < before else best
        if not 1e-14 < error < min(before / 2, 3 * process.left_out):
            return best
        near = sparse.with_neighbours(terms.degrees[: _CANDIDATES // order], degree)
        lists = [lists[0], terms.degrees, near]
