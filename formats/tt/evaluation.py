"""Numbers read from a train: entries, fibres, inner products and variances."""

import math
from collections.abc import Sequence

from torch import Tensor

from torchlr.formats.tt.trains import Train
from torchlr.linalg.arrays import abs_square
from torchlr.linalg.cores import flip, interface
from torchlr.linalg.scaling import normalize, rescale
from torchlr.linalg.unfoldings import unfold_core
from torchlr.parameters.statistics import moments

_SAFE = 1e-30


def entries(cores: Sequence[Tensor], indices: Tensor) -> Tensor:
    """From both ends, at each of which `interface` looks up several modes at once."""
    middle = len(cores) // 2
    left = interface(cores[:middle], indices[:, :middle], cores[0])
    right = interface(flip(cores[middle:]), indices[:, middle:].flip(1), cores[0])
    return (left * right).sum(1)


def fibres(cores: Sequence[Tensor], indices: Tensor) -> Tensor:
    # The fibres are stored as columns, the layout that sparse block products and solves take.
    return (cores[0][0] @ interface(flip(cores[1:]), indices.flip(1), cores[0]).T).T


def contract_all(cores: Sequence[Tensor]) -> Tensor:
    """The dense array, with the last rank as one more mode."""
    result = cores[0].flatten(0, 1).clone()
    for core in cores[1:]:
        result = unfold_core(result, core).flatten(0, 1)
    return result.reshape(*(core.shape[1] for core in cores), -1)


def to_dense(cores: Sequence[Tensor]) -> Tensor:
    shape = [core.shape[1] for core in cores]
    if len(cores) == 1:
        return cores[0].reshape(shape).clone()
    # From both ends, so that no partial product is larger than it has to be.
    middle = min(range(1, len(shape)), key=lambda k: math.prod(shape[:k]) + math.prod(shape[k:]))
    left, right = cores[0].flatten(0, 1), cores[-1].flatten(1)
    for core in cores[1:middle]:
        left = unfold_core(left, core).flatten(0, 1)
    for core in reversed(cores[middle:-1]):
        right = (core @ right).flatten(1)
    return (left @ right).reshape(shape)


def dot(cores: Sequence[Tensor], train: Train) -> Tensor:
    """The inner product of a formed train with any other."""
    left, exponent = train.start, 0
    for mode, core in enumerate(cores):
        unfolding = train.unfold(mode, left)
        left = unfolding.project(core)
        if not _SAFE < float(left.detach().abs().max()) < 1 / _SAFE:
            # A product of two very large or very small arrays can overflow or underflow.
            core, shift = normalize(core)
            left = unfolding.project(core)
            exponent += shift
        left, shift = normalize(left)
        exponent += shift
    return rescale((left @ train.end.T).reshape(()), exponent)


def variance(cores: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
    """The variance over the last modes."""
    physical = len(cores) - len(weights)
    basis = contract_all(cores[:physical]) if physical else cores[0].new_ones(1)
    root = moments(cores, weights)[0].root
    return abs_square(basis @ root.T).sum(-1)
