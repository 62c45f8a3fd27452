"""The parameters as a regression solver takes them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array, to_numpy
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.quadrature import Rule
from torchlr.surrogates.sampling import variables_of


def features(grid: ParameterGrid, points: Tensor, degree: int) -> Tensor:
    """Evaluate the orthonormal polynomials of each parameter's law.

    Args:
        grid: a `ParameterGrid`, of which only the distributions count.
        points: N × d values of the parameters.
        degree: the highest, P.

    Returns:
        The d × N × P values for the degrees 1 to P, as `RegressionSolver.fit` takes them. The
        degrees that a discrete law lacks are zero.
    """
    rules = [Rule.gauss(variable, degree + 1) for variable in variables_of(grid._parameters)]
    return torch.from_numpy(of_rules(rules, to_numpy(points), degree))


def of_rules(rules: Sequence[Rule], points: Array, degree: int) -> Array:
    found = np.zeros((len(rules), len(points), degree))
    for rule, x, columns in zip(rules, points.T, found, strict=True):
        columns[:, : len(rule.weights) - 1] = rule.polynomials(x)[:, 1:]
    return found
