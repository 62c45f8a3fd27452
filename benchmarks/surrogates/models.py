"""The models of `uqtestfuns` with their laws, and the true error of a surrogate."""

from functools import cache, cached_property

import numpy as np
import scipy.stats
import uqtestfuns

NAMES = uqtestfuns.list_functions(tabulate=False)
# For the models that take any number of parameters.
DIMENSIONS = {"MorrisM": 20, "SobolG": 8, "SobolLevitan": 6}
OTHER_DIMENSION = 4
TEST_POINTS = 2**16


class TruncatedGumbel(scipy.stats.rv_continuous):
    def _pdf(self, x):
        return scipy.stats.gumbel_r.pdf(x) / np.ptp(scipy.stats.gumbel_r.cdf([self.a, self.b]))


def law_of(marginal):
    first, second, *rest = marginal.parameters
    bounds = [(end - first) / second for end in rest]
    match marginal.distribution:
        case "uniform":
            return scipy.stats.uniform(first, second - first)
        case "normal":
            return scipy.stats.norm(first, second)
        case "lognormal":
            return scipy.stats.lognorm(second, scale=np.exp(first))
        case "gumbel":
            return scipy.stats.gumbel_r(first, second)
        case "triangular":
            return scipy.stats.triang((rest[0] - first) / (second - first), first, second - first)
        case "trunc-normal":
            return scipy.stats.truncnorm(*bounds, first, second)
        case "trunc-gumbel":
            return TruncatedGumbel(a=bounds[0], b=bounds[1])(first, second)
    raise ValueError(f"unknown distribution {marginal.distribution}")


@cache
class Case:
    def __init__(self, name):
        try:
            self.function = uqtestfuns.create(name)
        except (TypeError, ValueError):
            self.function = uqtestfuns.create(name, DIMENSIONS.get(name, OTHER_DIMENSION))
        self.marginals = self.function.prob_input.marginals
        self.laws = [law_of(marginal) for marginal in self.marginals]

    def __call__(self, points):
        return self.function(np.array(points))

    def sobol(self, count, seed):
        """By the package's own quantiles."""
        engine = scipy.stats.qmc.Sobol(len(self.laws), rng=seed)
        uniforms = engine.random(1 << (count - 1).bit_length())[:count] + 2.0**-31
        pairs = zip(self.marginals, uniforms.T, strict=True)
        return np.column_stack([marginal.icdf(column.copy()) for marginal, column in pairs])

    @cached_property
    def test(self):
        slow = self.function.name in ("CoffeeCup", "SolarCell")
        points = self.sobol(TEST_POINTS // (32 if slow else 1), 12345)
        return points, self(points)

    def error(self, surrogate, count=TEST_POINTS):
        """Of the worst output, relative to its standard deviation if it has one."""
        points, values = (part[:count] for part in self.test)
        errors = np.asarray(surrogate(points)).reshape(values.shape) - values
        deviations = np.where(np.ptp(values, axis=0) > 0, values.std(0), 1.0)
        return float(np.max(np.sqrt(np.mean(errors**2, axis=0)) / deviations))
