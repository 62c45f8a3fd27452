"""The choice between a Gaussian process and a sparse polynomial."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchlr import RegressionSolver
from torchlr.solvers.approximation.regression import sparse
from torchlr.solvers.approximation.regression.prior import Prior
from torchlr.solvers.approximation.regression.process import KERNEL_RUNS, PRIOR_RUNS, Process
from torchlr.toolkit import PolynomialFit
from torchlr.toolkit.linalg import Indices

_CANDIDATES = 1000  # The length of each list of candidate terms for the greedy pursuit.
_MOST_CHOSEN = 200  # The pursuit chooses at most this many terms, plus one for each parameter.
_MOST_TERMS = 3000  # The most terms of a ridge regression.
# The greedy pursuit underestimates its own error, so it has to beat the kernel's by this factor.
_PURSUIT_MARGIN = 2.0
# With a lower logarithm of the noise, a term that a design barely shows would amplify any error.
_LEAST_PLANNED_NOISE = -12.0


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
        self,
        features: Tensor,
        values: Tensor,
        shares: Tensor,
        aliased: Indices,
        earlier: PolynomialFit | None,
    ) -> PolynomialFit:
        process = Process(features, values, shares, None if earlier is None else earlier.state)
        terms = _sparse(process, aliased) if values.any() else None
        if terms is None:
            return PolynomialFit(process.factors(), process.left_out, process.variance, process)
        units = torch.eye(features.shape[2] + 1, device="cpu").double()
        factors = [terms.coefficients, *(units[column] for column in terms.degrees.T)]
        # The process is unsure of the aliased terms, and no run can tell it by how much.
        variance = None if len(aliased) else process.variance
        return PolynomialFit(factors, process.size(terms.left_out), variance, process)


def _sparse(process: Process, aliased: Indices) -> sparse.Terms | None:
    """A few terms that predict the runs better than the process does, if there are any. Where some
    are `aliased` there always are, since the process cannot leave those out."""
    order, count, degree = process.features.shape
    prior, first = process.prior, Prior.first(order, degree)
    found = _of_planned_design(process, aliased) if len(aliased) else []
    if count > PRIOR_RUNS and not found:
        degrees = sparse.likeliest_degrees(prior.logs, min(_MOST_TERMS, count // 2))
        found.append((1.0, _ridge(process, prior, degrees)))
    if count <= KERNEL_RUNS:
        # A kernel that predicts worse than the mean is no guide to the runs' weights either.
        for guide in (prior, first)[: 1 + (process.left_out > process.size(process.values))]:
            roots = _weighting(guide, process.features)[0]
            found.append((_PURSUIT_MARGIN, _pursued(process, roots, aliased)))
        linear = np.eye(order + 1, dtype=int)[:, 1:]  # A greedy choice may never find it.
        plane = sparse.pursuit(process.features, process.values, roots, linear, order + 1)
        found.append((_PURSUIT_MARGIN, plane))
    errors = [margin * process.size(terms.left_out) for margin, terms in found]
    best = int(np.argmin(errors))
    return found[best][1] if errors[best] < process.left_out or len(aliased) else None


def _of_planned_design(process: Process, aliased: Indices) -> list[tuple[float, sparse.Terms]]:
    """The likelihood cannot tell a term from its alias either, so the fitted prior may mislead. It
    competes with the first one, and with response surfaces of degree 1 and 2."""
    order, _, degree = process.features.shape
    single = np.kron(np.eye(order, dtype=int), np.arange(1, degree + 1)[:, None])
    degrees = np.vstack([single, *_first_candidates(process)])
    degrees, values = sparse.estimable(degrees, process.features, aliased), process.values
    noises = process.prior.noises.clip(_LEAST_PLANNED_NOISE)
    priors = (replace(own, noises=noises) for own in (process.prior, Prior.first(order, degree)))
    found, roots = [_ridge(process, prior, degrees) for prior in priors], 1 + 0 * values[:, 0]
    for total in (1, 2):
        low = degrees[degrees.sum(1) <= total]
        found.append(sparse.pursuit(process.features, values, roots, low, len(values)))
        if len(low) < len(values):
            found.append(sparse.least_squares(process.features, values, low))
    return [(1.0, terms) for terms in found]


def _ridge(process: Process, prior: Prior, degrees: Indices) -> sparse.Terms:
    (roots, noise), order = _weighting(prior, process.features), len(prior.logs)
    logs = np.c_[np.zeros(order), prior.logs][np.arange(order), degrees].sum(1)
    penalties = noise * torch.from_numpy(np.exp(np.minimum(-logs, 200)))
    return sparse.ridge(process.features, process.values, roots, degrees, penalties)


def _weighting(prior: Prior, features: Tensor) -> tuple[Tensor, Tensor]:
    """Return the roots of the runs' least-squares weights, and the noise at a weight of 1."""
    noise = prior.noise(prior.diagonal(features))
    typical = noise.median()
    return (typical / noise).sqrt(), typical


def _first_candidates(process: Process) -> list[Indices]:
    """The likeliest terms, and the simplest."""
    order, _, degree = process.features.shape
    simple = np.tile(-1 - np.sqrt(np.arange(1, degree + 1)), (order, 1))
    return [sparse.likeliest_degrees(logs, _CANDIDATES) for logs in (process.prior.logs, simple)]


def _pursued(process: Process, roots: Tensor, aliased: Indices) -> sparse.Terms:
    """Choose terms greedily among the first candidates, then among their neighbours."""
    (order, count, degree), lists = process.features.shape, _first_candidates(process)
    most, error, best = max(1, min(_MOST_CHOSEN + order, 3 * count // 4)), math.inf, None
    while True:
        candidates = sparse.estimable(np.vstack(lists), process.features, aliased)
        terms = sparse.pursuit(process.features, process.values, roots, candidates, most)
        before, error = error, process.size(terms.left_out)
        best = terms if best is None or error < before else best
        if not 1e-14 < error < min(before / 2, 3 * process.left_out):
            return best
        near = sparse.with_neighbours(terms.degrees[: _CANDIDATES // order], degree)
        lists = [lists[0], terms.degrees, near]
