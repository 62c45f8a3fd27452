"""The cores of a train for another shape of the same entries."""

import math
from collections.abc import Callable, Sequence

from torch import Tensor

from torchlr.formats.tt import rounding
from torchlr.formats.tt.trains import Plain
from torchlr.linalg.arrays import check_allocation
from torchlr.linalg.cores import flip
from torchlr.linalg.scaling import spread
from torchlr.linalg.truncation import ErrorBudget, Truncation, roundoff, split, split_exactly

Splitter = Callable[[Tensor], tuple[Tensor, Tensor]]


def compressed(cores: Sequence[Tensor], shape: Sequence[int], rtol: float) -> list[Tensor]:
    """Split by SVDs, whose errors are those of the tensor since all later cores are orthonormal."""
    orthogonal = rounding.orthogonalize(Plain(flip(cores)))
    norm = float(orthogonal.cores[-1].norm())
    noise = max(orthogonal.noise, roundoff(cores[0].dtype) * norm)
    budget = ErrorBudget(Truncation(rtol), norm, len(shape) - 1, noise)
    found = _regrouped(flip(orthogonal.cores), shape, lambda matrix: split(matrix, budget.rank))
    return spread(found, orthogonal.exponent)


def exactly(cores: Sequence[Tensor], shape: Sequence[int]) -> list[Tensor]:
    """Split without truncation, which would lose the gradient of what it cuts."""
    return _regrouped(cores, shape, split_exactly)


def _regrouped(cores: Sequence[Tensor], shape: Sequence[int], splitter: Splitter) -> list[Tensor]:
    """Merge old cores until a new mode divides their size, and then split that mode off."""
    remedy = 'merge fewer modes, or use format="qtt"'
    check_allocation("a mode of the new shape", [max(shape)], cores[0].dtype, remedy)
    found, waiting = [], list(cores[::-1])
    rest = cores[0].new_ones(1, 1, 1)
    for mode, size in enumerate(shape):
        last = mode == len(shape) - 1
        while waiting and (last or rest.shape[1] % size):
            core = waiting.pop()
            sizes = (*rest.shape[:2], *core.shape[1:])
            check_allocation("a core of the new shape", sizes, core.dtype, remedy)
            rest = (rest @ core.flatten(1)).reshape(sizes[0], math.prod(sizes[1:3]), sizes[3])
        if last:
            break
        basis, coefficients = splitter(rest.reshape(len(rest) * size, -1))
        found.append(basis.reshape(len(rest), size, -1))
        rest = coefficients.reshape(len(coefficients), -1, rest.shape[2])
    return [*found, rest]
