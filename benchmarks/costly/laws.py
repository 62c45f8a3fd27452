"""Laws by their mean and their coefficient of variation, as engineers state them."""

import numpy as np
from scipy import optimize, stats

from benchmarks.gauntlet import developed

NORMAL = stats.norm()


def log_normal(mean, variation):
    return developed.log_normal(mean, mean * variation)


def gumbel(mean, variation):
    scale = mean * variation / stats.gumbel_r.std()
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def weibull(mean, variation):
    family = stats.weibull_min
    shape = optimize.brentq(lambda k: family.std(k) - variation * family.mean(k), 1, 200)
    return family(shape, scale=mean / family.mean(shape))
