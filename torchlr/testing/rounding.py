"""Everything that truncates: its error, its ranks and its gradient."""

import math
from collections.abc import Callable

import pytest
import torch
from torch import Tensor

import torchlr as lr
from torchlr.tensors.interface import LowRankTensor
from torchlr.testing.base import SHAPES, Kit, checks, dense, error, gaussian, outer_sum

on_tolerances = pytest.mark.parametrize("rtol", [0.3, 1e-2, 1e-5, 1e-11])


class RoundingTests(Kit):
    @on_tolerances
    @checks("_round, whose rtol is relative to the whole tensor's norm")
    def test_rounding_meets_the_tolerance(self, rtol: float) -> None:
        x, a = self.decaying()
        assert error(x.round(rtol=rtol), a) <= rtol
        assert error(lr.from_dense(a, format=self.format, rtol=rtol), a) <= rtol
        assert error(lr.from_dense(a).convert(self.format, rtol=rtol), a) <= rtol + 1e-10

    @pytest.mark.parametrize("shape", SHAPES, ids=str)
    @checks("_round")
    def test_rounding_removes_redundant_ranks(self, shape: tuple[int, ...]) -> None:
        x, a = self.sample(shape)
        for found in ((x + x + x).round(), lr.combine([1, 4, -2], [x, x, x])):
            assert error(found, 3 * a) < 1e-12
            self.assert_ranks(found, 2)

    @pytest.mark.parametrize("rank", [1, 3])
    @checks("_round, where max_rank wins over rtol")
    def test_the_rank_cap_wins_with_a_quasi_optimal_error(self, rank: int) -> None:
        x, a = self.decaying()
        y = x.round(rtol=1e-12, max_rank=rank)
        assert max(y.ranks) == rank
        if self.quasi_optimal:
            # No tensor of these ranks is closer than the worst of its unfoldings allows.
            best = max(_tail(a, rows, rank) for rows in range(1, 2 ** (a.ndim - 1)))
            assert error(y, a) <= math.sqrt(len(y.ranks)) * best * (1 + 1e-9)

    @checks("_round")
    def test_the_tolerance_decides_the_ranks(self) -> None:
        identity = torch.eye(2, dtype=torch.float64)
        x = self.build([identity * torch.tensor([1.0, 1e-6]), identity, identity])
        self.assert_ranks(x.round(rtol=1e-3), 1)
        self.assert_ranks(x.round(rtol=1e-9), 2)
        # Not each rank need be 2: a ring's closing one, for example, may be 1.
        assert max(x.round(rtol=1e-9).ranks) >= 2
        assert error(x.round(rtol=1e-9), x) <= 1e-9

    @checks("_map_mode and _round")
    def test_weighted_rounding_meets_the_tolerance_in_its_norm(self) -> None:
        x, a = self.decaying()
        weights = 1e-3 ** torch.arange(6, dtype=torch.float64)
        y = x.round(rtol=1e-2, weights={3: weights})
        assert error(dense(y) * weights.sqrt(), a * weights.sqrt()) <= 1e-2

    @on_tolerances
    @checks("_add and _round")
    def test_rounded_sums_meet_the_tolerance(self, rtol: float) -> None:
        pairs = [self.decaying(seed=k) for k in range(5)]
        coefficients = [1, -2, 0.5, 0, 1e-3]
        found = lr.combine(coefficients, [x for x, _ in pairs], rtol=rtol)
        expected = sum(c * a for c, (_, a) in zip(coefficients, pairs, strict=True))
        assert error(found, expected) <= rtol

    @checks("_round, which must orthogonalise before it truncates")
    def test_the_tolerance_of_a_sum_is_relative_to_the_sum(self) -> None:
        (x, _), (y, b) = self.decaying(), self.decaying(seed=1)
        assert error(lr.combine([1, 1e-7, -1], [x, y, x], rtol=1e-3), 1e-7 * b) <= 1e-3

    @on_tolerances
    @checks("_round_product, or _hadamard and _round")
    def test_rounded_products_meet_the_tolerance(self, rtol: float) -> None:
        (x, a), (y, b) = self.decaying(), self.decaying(seed=1)
        assert error(lr.multiply(x.round(rtol=0), y.round(rtol=0), rtol=rtol), a * b) <= rtol

    @checks("the cap in _round")
    def test_rounded_sums_and_products_obey_the_rank_cap(self) -> None:
        x, y = (self.decaying(seed=k)[0].round() for k in range(2))
        assert max(lr.combine([1, 1], [x, y], max_rank=2).ranks) == 2
        assert max(lr.multiply(x, y, max_rank=2).ranks) == 2

    @checks("the gradient of _round")
    def test_gradients_flow_through_lossless_roundings(self) -> None:
        factors = [gaussian(n, 2, seed=n).requires_grad_() for n in (5, 6, 4, 7)]
        x, a = self.build(factors), outer_sum(factors)
        weights = gaussian(*x.shape)
        cases: list[tuple[Callable[[], LowRankTensor], Tensor]] = [
            (lambda: (x + x).round(), 2 * a),
            (lambda: lr.combine([2, 1], [x, x]), 3 * a),
            (lambda: lr.multiply(x, x), a * a),
            (lambda: lr.from_dense(a, format=self.format), a),
            (lambda: x.convert("tt"), a),
            (lambda: x.permute([2, 0, 3, 1]).permute([1, 3, 0, 2]), a),
        ]
        for rounded, array in cases:
            found, expected = (
                torch.autograd.grad((v * weights).sum(), factors, retain_graph=True)
                for v in (dense(rounded()), array)
            )
            assert error(torch.cat(found), torch.cat(expected)) < 1e-8

    @checks("_round: the gradient of an SVD is not finite there")
    def test_the_gradient_is_finite_at_tied_singular_values(self) -> None:
        t = torch.ones((), dtype=torch.float64, requires_grad=True)
        identity = torch.eye(2, dtype=torch.float64)
        x = t * self.build([identity] * 3)
        (gradient,) = torch.autograd.grad((x + x).round().norm() ** 2, t)
        assert float(gradient) == pytest.approx(16)

    @checks("_round, for arrays that are wider than tall")
    def test_ranks_above_the_mode_sizes(self) -> None:
        factors = [gaussian(2, 5, seed=k).requires_grad_() for k in range(3)]
        y = self.build(factors).round()
        self.assert_ranks(y, 2)
        assert error(y, outer_sum(factors)) < 1e-12
        found, expected = (torch.autograd.grad(v.norm(), factors) for v in (y, outer_sum(factors)))
        assert error(torch.cat(found), torch.cat(expected)) < 1e-9


def _tail(array: Tensor, rows: int, rank: int) -> float:
    """The relative error of the best matrix of this rank, with the modes in `rows` as its rows."""
    modes = [k for k in range(array.ndim) if rows >> k & 1]
    moved = array.movedim(modes, list(range(len(modes))))
    values = torch.linalg.svdvals(moved.flatten(0, len(modes) - 1).flatten(1))
    return float(values[rank:].norm() / values.norm())
