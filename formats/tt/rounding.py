"""Orthogonalisation and rounding of trains, formed or not.

Sweeps divide out a power of two at every step and return its exponent, so that no intermediate
value overflows, even where the tensor's norm does.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.formats.ranges import OVERSAMPLING, RangeFinder, check_rank
from torchlr.formats.tt.sketching import TrainSketches
from torchlr.formats.tt.tall import round_tall, suits_gram
from torchlr.formats.tt.trains import Plain, Sum, Train
from torchlr.linalg.arrays import double_norm
from torchlr.linalg.cores import flip
from torchlr.linalg.differentiation import has_tangent
from torchlr.linalg.scaling import normalize, rescale, spread
from torchlr.linalg.truncation import (
    ErrorBudget,
    Truncation,
    moving_basis,
    roundoff,
    split,
)
from torchlr.linalg.unfoldings import unfold_core

# The rank that a sketch tries first, if the operands give no hint of the rounded rank.
_FIRST_GUESS = 22
# A pass over cores that do not fit in the cache costs as much as 30 columns of a sketch. So for a
# high rank, the first guess is raised to this share of it.
_GUESSED_SHARE = 1 / 5
_LARGEST_GUESS = 60  # The most that the first guess is raised to.
# A first core needs more entries than this to be rounded by its Gram matrix. With fewer, the
# overhead of the calls outweighs the arithmetic.
_LEAST_TALL = 20_000


class Orthogonal(NamedTuple):
    """`2**exponent` times a train whose cores, but for the last, have orthonormal columns."""

    cores: list[Tensor]
    exponent: int
    noise: float = 0.0
    """The size of the rounding errors in the last core."""

    def scaled(self) -> list[Tensor]:
        return spread(self.cores, self.exponent)


def orthogonalize(train: Train, finder: RangeFinder | None = None) -> Orthogonal:
    """Form the train in orthogonal cores: exactly, or within the ranges that `finder` finds."""
    cores, found = [], False
    left, exponent = normalize(train.start)
    for mode, size in enumerate(train.shape[:-1]):
        unfolding = train.unfold(mode, left)
        rank = len(left)
        basis = None
        if finder:
            full = min(rank * size, train.ranks[mode + 1])
            hint = train.operand_ranks[mode + 1]
            if hint == train.ranks[mode + 1]:
                # The operands give no hint of the rank. Start low, and fall back on a QR at half
                # the full rank, before much work is wasted.
                full = min(full, hint // 2)
                guess = min(max(_FIRST_GUESS, int(_GUESSED_SHARE * hint)), _LARGEST_GUESS)
                hint = _FIRST_GUESS if found else guess
            basis = finder.basis(mode + 1, unfolding, full, max(hint, rank))
        if basis is None:
            basis, left = torch.linalg.qr(unfolding.dense().flatten(0, 1))
        else:
            left, found = unfolding.project(basis.reshape(rank, size, -1)), True
        cores.append(basis.reshape(rank, size, -1))
        left, shift = normalize(left)
        exponent += shift
    # The terms of a sum are added, and may cancel, in this product. So it sets the noise level.
    closing = train.flipped().unfold(0, train.end)
    last, shift = normalize(closing.times(left).permute(2, 1, 0))
    noise = roundoff(last.dtype) * math.ldexp(closing.magnitude(left), -shift)
    return Orthogonal([*cores, last], exponent + shift, noise)


def truncate(orthogonal: Orthogonal, truncation: Truncation) -> Orthogonal:
    """Cut each bond by an SVD, from the last to the first. The result is flipped."""
    cores = flip(orthogonal.cores)
    budget = ErrorBudget(truncation, float(cores[0].norm()), len(cores) - 1, orthogonal.noise)
    rough = truncation.rtol / math.sqrt(len(cores)) > 20 * math.sqrt(roundoff(cores[0].dtype))
    for k in range(len(cores) - 1):
        basis, coefficients = split(cores[k].flatten(0, 1), budget.rank, rough=rough)
        cores[k] = basis.reshape(*cores[k].shape[:2], -1)
        cores[k + 1] = unfold_core(coefficients, cores[k + 1])
    return Orthogonal(cores, orthogonal.exponent)


def refit(train: Train, guide: Sequence[Tensor]) -> Orthogonal:
    """One step of subspace iteration from `guide`, an orthogonal train close to `train.flipped()`.

    The result has the guide's ranks and is at least as close. Its derivative is the projection
    onto the tangent space of those ranks, and is finite also at tied or zero singular values.
    """
    flipped = train.flipped()
    rights = [train.end]
    for step, core in enumerate(guide[:-1]):
        rights.append(normalize(flipped.unfold(step, rights[-1]).project(core.detach()))[0])
    cores = []
    left, exponent = normalize(train.start)
    for mode, size in enumerate(train.shape[:-1]):
        unfolding = train.unfold(mode, left)
        columns = normalize(unfolding.times(rights.pop()).flatten(0, 1))[0]
        cores.append(moving_basis(columns).reshape(len(left), size, -1))
        left, shift = normalize(unfolding.project(cores[-1]))
        exponent += shift
    last, shift = normalize(train.unfold(len(cores), left).times(train.end))
    noise = roundoff(last.dtype) * float(last.detach().norm())
    return Orthogonal([*cores, last], exponent + shift, noise)


def round_train(train: Train, truncation: Truncation, *, differentiable: bool) -> list[Tensor]:
    """The cores of the rounded train. Ranks far above the operands' are never formed."""
    if _suits_flipping(train):
        narrow = train.ranks[1] <= train.shape[1] and train.shape[0] * train.ranks[1] > _LEAST_TALL
        if narrow and not differentiable and suits_gram(truncation, train.start):
            tall = train.unfold(0, train.start).dense()
            small = train.flipped().unfold(0, train.end).dense()
            if (cores := round_tall(tall[0], small[0], truncation)) is not None:
                return cores
        return flip(_round_train(train.flipped(), truncation, differentiable, exact=True))
    return _round_train(train, truncation, differentiable, exact=False)


def _suits_flipping(train: Train) -> bool:
    """Whether the train is a tall, thin matrix that is cheapest to round exactly, in reverse.

    Its large mode is then formed last, and only once. But a solve on that mode costs more than all
    else, and with many columns, sketches need fewer solves.
    """
    columns = min(train.ranks[1], math.prod(train.shape[1:]))
    operand = train.operand_ranks[1]
    few = columns <= 4 * (operand + OVERSAMPLING + check_rank(2))
    solves = isinstance(train, Sum) and 0 in train.outer and columns > 2 * operand + 16
    return len(train.shape) == 2 and train.shape[0] > 8 * columns and few and not solves


def _round_train(
    train: Train, truncation: Truncation, differentiable: bool, *, exact: bool
) -> list[Tensor]:
    order = len(train.shape)
    operand, formed = max(train.operand_ranks), max(train.ranks)
    hint = operand if operand < formed else _FIRST_GUESS + 2 * OVERSAMPLING
    sketched = not exact and order > 1 and formed > 1.5 * hint + 2 * check_rank(order)
    with torch.no_grad():
        finder = None
        if sketched:
            sketches = TrainSketches(train, truncation.generator())
            finder = RangeFinder(sketches, truncation, order - 1)
        orthogonal = orthogonalize(train, finder)
        if finder:
            truncation = finder.remaining
            if finder.capped:
                orthogonal = refit(train, refit(train.flipped(), orthogonal.cores).cores)
        rounded = truncate(orthogonal, truncation)
    if differentiable and (torch.is_grad_enabled() or any(map(has_tangent, rounded.cores))):
        return refit(train, rounded.cores).scaled()
    return flip(rounded.scaled())


def norm(cores: Sequence[Tensor]) -> Tensor:
    """The norm by QR. The inner product would lose half the digits of a small difference."""
    left, exponent = cores[0].new_ones(1, 1), 0
    train = Plain([core.detach() for core in cores])
    for mode in range(len(cores)):
        triangle = torch.linalg.qr(train.unfold(mode, left).dense().flatten(0, 1), mode="r").R
        left, shift = normalize(triangle)
        exponent += shift
    return rescale(left.abs().reshape(()), exponent)


def decompose(array: Tensor, truncation: Truncation) -> list[Tensor]:
    """TT-SVD: split off one mode after another."""
    rest, exponent = normalize(array.reshape(1, -1))
    size = float(double_norm(rest))
    budget = ErrorBudget(truncation, size, array.ndim - 1, roundoff(array.dtype) * size)
    cores = []
    for n in array.shape[:-1]:
        basis, coefficients = split(rest.reshape(len(rest) * n, -1), budget.rank)
        cores.append(basis.reshape(len(rest), n, -1))
        rest = coefficients
    return spread([*cores, rest[:, :, None].clone()], exponent)
