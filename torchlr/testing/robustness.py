"""Inputs that break tensor libraries: extreme scales and sizes, odd types, and mistakes."""

import math
from collections.abc import Callable

import numpy as np
import pytest
import torch

import torchlr as lr
from torchlr.tensors.interface import LowRankTensor
from torchlr.testing.base import Kit, checks, error, gaussian


class RobustnessTests(Kit):
    def operations(self) -> list[Callable[[LowRankTensor], LowRankTensor]]:
        """Calls that take and return a tensor of order 4."""
        return [
            lambda x: x + x,
            lambda x: 0.5 * x + 1,
            lambda x: x * x,
            lambda x: x[1:, :, 0],
            lambda x: x.round(rtol=1e-3),
            lambda x: x.round(rtol=1e-3, weights={0: np.arange(1.0, x.shape[0] + 1)}),
            lambda x: x.mode_product(np.ones((2, x.shape[1])), 1),
            lambda x: x.convert("tt").convert(self.format),
            lambda x: x.permute([1, 3, 0, 2]),
            lambda x: lr.combine([1.0, 2.0], [x, x], rtol=1e-3),
            lambda x: lr.multiply(x, x, rtol=1e-3),
            lambda x: lr.KroneckerOperator([{0: np.arange(x.shape[0])}, {}], x.shape).apply(x),
        ]

    @pytest.mark.parametrize("scale", [1e-30, 1e30])
    @checks("absolute thresholds in _round")
    def test_results_do_not_depend_on_the_scale(self, scale: float) -> None:
        x, a = self.decaying()
        calls: list[Callable[[float], LowRankTensor]] = [
            lambda s: (s * x).round(rtol=1e-4),
            lambda s: lr.from_dense(s * a, format=self.format, rtol=1e-4),
            lambda s: lr.combine([s, s], [x, x], rtol=1e-4),
            lambda s: lr.multiply(s * x.round(), x.round(), rtol=1e-4),
        ]
        for name, call in zip(("round", "from_dense", "combine", "multiply"), calls, strict=True):
            assert call(scale).ranks == call(1.0).ranks, name
            # A random sketch may take the two to different tensors within the tolerance.
            assert error(call(scale) / scale, call(1.0)) < 2e-4, name

    @checks("_round, which must rescale as it goes")
    def test_a_norm_beyond_the_range_of_floats_does_not_stop_rounding(self) -> None:
        order = self.order(700)
        y = lr.ones((10,) * order, format=self.format).round()
        self.assert_ranks(y, 1)
        indices = np.random.default_rng(0).integers(10, size=(5, order))
        assert error(y.entries(indices), torch.ones(5)) < 1e-10

    def test_huge_shapes_are_counted_exactly_and_never_made_dense(self) -> None:
        x = lr.ones((10,) * self.order(30), format=self.format)
        assert x.numel() == 10**x.ndim
        assert "shape" in repr(x)
        x = lr.ones((2,) * self.order(90), format=self.format)
        assert float(x.dot(x)) == pytest.approx(2.0**x.ndim, rel=1e-12)

    def test_a_dense_array_that_is_too_large_is_refused(self) -> None:
        with pytest.raises(MemoryError, match="GiB"):
            lr.ones((200,) * 4, format=self.format).to_dense()

    @checks("_from_factors, or else _from_cores, which must not return needless ranks")
    def test_sparse_data(self) -> None:
        order = self.order(20)
        identity = torch.eye(10, dtype=torch.float64)
        factors = [identity[:, [k % 10, (k + 3) % 10, (k + 5) % 10]] for k in range(order)]
        x = self.build([factors[0] * torch.tensor([1.0, 2.0, 2.0]), *factors[1:]])
        self.assert_ranks(x, 3)
        assert float(x.norm()) == pytest.approx(3, rel=1e-12)

    @checks("_norm: the root of _dot loses half the digits")
    def test_the_norm_survives_cancellation(self) -> None:
        x, y = (self.sample(seed=k)[0] for k in range(2))
        x, y = x / x.norm(), y / y.norm()
        assert float(((x + 1e-10 * y) - x).norm()) == pytest.approx(1e-10, rel=1e-4, abs=0)
        assert 0 <= float((x - x).norm()) < 1e-14

    @checks("divisions by the norm in _round")
    def test_zero_rounds_to_rank_one(self) -> None:
        x, a = self.sample()
        zero = 0 * x
        cases = [zero.round(), lr.combine([0, 0], [x, x]), lr.multiply(zero, x)]
        for y in [*cases, lr.from_dense(0 * a, format=self.format)]:
            self.assert_ranks(y, 1)
            assert not y.to_dense().any()
            assert float(y.norm()) == 0

    @checks("writes in place, and draws from a global generator")
    def test_no_call_changes_its_input_or_the_global_random_state(self) -> None:
        x = self.decaying()[0].round()
        before = [part.clone() for part in x._parts()[0].values()]
        state = torch.get_rng_state()
        for operation in self.operations():
            assert torch.equal(operation(x).to_dense(), operation(x).to_dense())
        assert all(map(torch.equal, before, x._parts()[0].values()))
        assert torch.equal(state, torch.get_rng_state())

    @pytest.mark.parametrize("shape", [(3,), (3, 4)], ids=str)
    @checks("_from_dense and _to_dense, which must copy")
    def test_arrays_are_not_shared_with_the_caller(self, shape: tuple[int, ...]) -> None:
        array = gaussian(*shape)
        factors = [torch.ones(n, 1, dtype=torch.float64) for n in shape]
        x, y = lr.from_dense(array, format=self.format), self.build(factors)
        for shared in (array, *factors, x.to_dense(), y.to_dense()):
            shared.zero_()
        assert error(x, gaussian(*shape)) < 1e-13
        assert error(y, torch.ones(shape)) < 1e-14

    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
    @checks("new arrays that take torch's default dtype")
    def test_the_dtype_is_kept_whatever_the_default(self, dtype: torch.dtype) -> None:
        exact = self.sample()[0]
        default = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32 if dtype == torch.float64 else torch.float64)
        try:
            x = lr.from_dense(exact.to_dense().to(dtype), format=self.format)
            assert {x.dtype, x.norm().dtype, x.sum().dtype, exact.to(dtype).dtype} == {dtype}
            for operation in self.operations():
                assert operation(x).dtype == operation(x).to_dense().dtype == dtype
                assert error(operation(x), operation(exact)) < 1e-4
        finally:
            torch.set_default_dtype(default)

    def test_integers_become_floats(self) -> None:
        x = 0.1 * lr.from_dense([1, 2, 3, 4], format=self.format)
        assert x.dtype == torch.float64
        assert error(x, [0.1, 0.2, 0.3, 0.4]) < 1e-15

    def test_nonfinite_input_is_refused(self) -> None:
        with pytest.raises(ValueError, match=r"array contains NaN at index \(0, 1\)"):
            lr.from_dense([[1, math.nan]], format=self.format)
        with pytest.raises(ValueError, match=r"factors\[1\] contains infinity"):
            self.build([[1.0], [math.inf]])

    def test_mismatched_shapes_are_refused(self) -> None:
        x, y = self.sample((3, 4))[0], self.sample((4, 3))[0]
        for call in (x.__add__, x.__mul__, x.dot, lambda y: lr.combine([1, 1], [x, y])):
            with pytest.raises(ValueError, match=r"shape \(4, 3\), but shape \(3, 4\)"):
                call(y)
