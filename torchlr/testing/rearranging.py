"""Reshaping, partial sums, powers, concatenation and sampling, against dense arrays."""

import pytest
import torch

import torchlr as lr
from torchlr.testing.base import Kit, checks, dense, error, gaussian, outer_sum

Shape = tuple[int, ...]


class RearrangingTests(Kit):
    @pytest.mark.parametrize(
        "shape", [(72,), (12, 6), (3, 2, 2, 6), (4, 3, 6), (1, 9, 1, 8), (2, -1)], ids=str
    )
    @checks("_with_shape, or _to_cores and _from_cores")
    def test_reshaping(self, shape: Shape) -> None:
        x, a = self.sample()
        assert type(x.reshape(shape)) is type(x)
        assert error(x.reshape(shape), a.reshape(shape)) < 1e-11
        assert error(x.reshape(shape).reshape(x.shape), a) < 1e-11

    @checks("_with_shape, and _round")
    def test_reshaping_finds_the_ranks_of_the_new_shape(self) -> None:
        x = lr.from_dense(torch.arange(81.0, dtype=torch.float64), format=self.format)
        self.assert_ranks(x.reshape((3,) * 4), 2)
        assert max(x.reshape((3,) * 4, max_rank=1).ranks) == 1

    @pytest.mark.parametrize("modes", [0, -1, (1, 2), (3, 0, 1), (0, 1, 2, 3)], ids=str)
    @checks("_map_mode and _squeeze")
    def test_sums_over_some_modes(self, modes: int | Shape) -> None:
        x, a = self.sample()
        assert error(x.sum(modes), a.sum(modes)) < 1e-12

    @pytest.mark.parametrize("exponent", [0, 1, 2, 3, 4])
    @checks("_hadamard and _round_product")
    def test_powers(self, exponent: int) -> None:
        x, a = self.sample()
        assert type(x**exponent) is type(x)
        assert error(x**exponent, a**exponent) < 1e-12

    @pytest.mark.parametrize("shape", [(3, 4, 2, 3), (3, 1, 2, 3)], ids=str)
    @checks("_map_mode and _add")
    def test_concatenation(self, shape: Shape) -> None:
        (x, a), (y, b) = self.sample(), self.sample(shape, seed=1)
        joined = lr.concatenate([x, y.convert("tt"), x], 1)
        assert type(joined) is type(x)
        assert error(joined, torch.cat([a, b, a], 1)) < 1e-11

    @checks("_to_cores")
    def test_samples_follow_the_entries(self) -> None:
        factors = [gaussian(n, 2, seed=n) ** 2 for n in (4, 3, 2)]
        indices, array = lr.sample(self.build(factors), 20_000), outer_sum(factors)
        counts = torch.zeros_like(array).index_put_(
            tuple(indices.T.cpu()), array.new_ones(()), True
        )
        expected = len(indices) * array / array.sum()
        assert ((counts - expected).abs() <= 5 * (expected + 1).sqrt()).all()

    @checks("_with_shape, _map_mode and _hadamard")
    def test_gradients_flow_through_rearrangements(self) -> None:
        factors = [gaussian(n, 2, seed=n).requires_grad_() for n in (4, 3, 2)]
        x, a = self.build(factors), outer_sum(factors)
        cases = [
            (x.reshape((2, 4, 3)), a.reshape(2, 4, 3)),
            (x.sum(1), a.sum(1)),
            (x**3, a**3),
            (lr.concatenate([x, x], 0), torch.cat([a, a])),
        ]
        for y, array in cases:
            assert isinstance(y, lr.LowRankTensor)
            weights = gaussian(*array.shape)
            found, expected = (
                torch.autograd.grad((v * weights).sum(), factors, retain_graph=True)
                for v in (dense(y), array)
            )
            assert error(torch.cat(found), torch.cat(expected)) < 1e-9
