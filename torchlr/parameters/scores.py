"""Normal scores: the standard normal values that have the same quantiles as a parameter's."""

import numpy as np
import scipy.special

from torchlr.linalg.arrays import Array


def normal_scores(below: Array, above: Array) -> Array:
    """The scores of values that have these probabilities below and above them.

    Each comes from the nearer tail, since a probability near 1 has lost its digits.
    """
    return np.asarray(
        np.where(below < above, 1, -1) * scipy.special.ndtri(np.minimum(below, above))
    )
