"""A posterior's moments from the model itself, by a lattice or adaptive importance sampling."""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special
import scipy.stats as st

KERNELS = 48
TARGETS = 0.1, 0.1, 0.2  # For the errors that `Figures.errors` gives.


class Figures(NamedTuple):
    mean: np.ndarray
    std: np.ndarray
    log_evidence: float

    @classmethod
    def of(cls, points, logs):
        """From the logarithms of weights whose mean is the evidence."""
        weights = scipy.special.softmax(logs)
        mean, total = weights @ points, scipy.special.logsumexp(logs) - np.log(len(logs))
        return cls(mean, np.sqrt(weights @ (points - mean) ** 2), total)

    def errors(self, found):
        """The worst of the means in deviations, the worst of those, and that of the evidence."""
        mean, std, total = map(np.asarray, found)
        worst = np.abs([(mean - self.mean) / self.std, std / self.std - 1]).max(1)
        return np.array([*worst, abs(total - self.log_evidence)])

    def hit(self, found):
        return bool((self.errors(found) <= TARGETS).all())


def figures(posterior):
    return posterior.mean(), posterior.std(), posterior.log_evidence


def laplace(problem, start):
    """A wide law around the mode that this start leads to, in the prior's normal scores."""

    def residuals(scores):
        misses = problem.model(problem.at_scores(scores[None]))[0] - problem.data
        return np.r_[misses / problem.noise, scores]

    fit = scipy.optimize.least_squares(residuals, start, bounds=(-6, 6))
    return st.multivariate_t(fit.x, 2 * np.linalg.inv(fit.jac.T @ fit.jac), df=4)


def reference(problem, count=2**17, seed=0):
    """Returns the `Figures`, and the number of independent samples that they are worth."""
    random, size = np.random.default_rng(seed), len(problem.prior)
    if size == 2:
        line = np.linspace(-6, 6, 1500)
        scores = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        points = problem.at_scores(scores)
        logs = (
            problem.logs(points)
            + st.norm.logpdf(scores).sum(1)
            + 2 * np.log(1500 * (line[1] - line[0]))
        )
        return Figures.of(points, logs), np.inf
    with np.errstate(all="ignore"):
        laws = modes = [laplace(problem, random.normal(size=size)) for _ in range(12)]
    for total in (count // 8, count // 4, count):
        draws = [law.rvs(total // len(laws), random_state=random) for law in laws]
        scores = np.vstack(draws).reshape(-1, size)
        proposal = scipy.special.logsumexp([law.logpdf(scores) for law in laws], axis=0)
        points = problem.at_scores(scores)
        logs = problem.logs(points) + st.norm.logpdf(scores).sum(1) - proposal + np.log(len(laws))
        weights = scipy.special.softmax(logs)
        sample = scores[random.choice(len(scores), 4096, p=weights)]
        spread = np.cov(sample.T)
        laws = modes + [st.multivariate_t(x, spread / 2, df=6) for x in sample[:KERNELS]]
    return Figures.of(points, logs), 1 / (weights @ weights)
