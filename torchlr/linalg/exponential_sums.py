"""The reciprocal as a sum of exponentials, and the exponential as a sum of reciprocals."""

import math

import numpy as np
from numpy.typing import NDArray

from torchlr.linalg.arrays import Array


def exponential_sum(ratio: float, rtol: float, atol: float = 0.0) -> tuple[Array, Array]:
    """Times t and positive weights w, such that Σ w exp(−t λ) is within rtol / λ + atol of 1 / λ
    for all λ from 1 to `ratio`.

    It is the trapezoidal rule in log t for 1 / λ = ∫ exp(−t λ) dt (Hackbusch, "Tensor spaces and
    numerical tensor calculus"). One term stands for all of the shortest times.
    """
    share, frequency = rtol / 3, 1.0
    for _ in range(5):  # The rule's error is 2 |Γ(1 + i frequency)|.
        frequency = 2 / math.pi * math.log(2 * math.sqrt(2 * math.pi * frequency) / share)
    step = 2 * math.pi / frequency
    longest, shortest = math.log(1 / share), max(share ** (1 / 3) / ratio, atol)
    count = max(1, math.ceil(math.log(longest / shortest) / step))
    times = longest * np.exp(-step * np.arange(count + 1))
    weights = step * times
    weights[-1] /= 1 - math.exp(-step)
    times[-1] /= 1 + math.exp(-step)
    return times, weights


def partial_fractions(atol: float) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    """Shifts z and weights w, such that Re Σ w / (λ + z) is within atol of exp(−λ) for all λ ≥ 0.

    It is the trapezoidal rule on the upper half of the cotangent contour of Trefethen, Weideman and
    Schmelzer, "Talbot quadratures and rational approximations". Rounding limits it to 1e-14.
    """
    count = 2 * min(math.ceil(math.log(4 / atol) / math.log(3.89) / 2), 13)
    angles = np.pi * np.arange(1, count, 2) / count
    turned = 0.6407 * angles
    shifts = count * (0.5017 * angles / np.tan(turned) - 0.6122 + 0.2645j * angles)
    slopes = 0.5017 * (1 / np.tan(turned) - turned / np.sin(turned) ** 2) + 0.2645j
    return shifts, -2j * np.exp(shifts) * slopes
