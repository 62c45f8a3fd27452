"""A format computes with complex numbers if it says so, and else refuses them by name."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pytest
import torch
from torch import Tensor

import torchlr as lr
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor
from torchlr.testing.base import Kit, checks, error, gaussian, outer_sum

SHAPE = (5, 4, 6, 3)


def complex_gaussian(*sizes: int, seed: int = 0) -> Tensor:
    return torch.complex(gaussian(*sizes, seed=2 * seed), gaussian(*sizes, seed=2 * seed + 1))


class ComplexTests(Kit):
    def complex_factors(self, shape: Sequence[int], terms: int, seed: int) -> list[Tensor]:
        """Those of terms that fall by a factor of 4 each."""
        if not FORMATS.get(self.format)._takes_complex:
            pytest.skip("the format holds real numbers only")
        factors = [complex_gaussian(n, terms, seed=100 * seed + k) for k, n in enumerate(shape)]
        return [factors[0] * 0.25 ** torch.arange(terms), *factors[1:]]

    def complex_sample(self, terms: int = 2, seed: int = 0) -> tuple[LowRankTensor, Tensor]:
        factors = self.complex_factors(SHAPE, terms, seed)
        return self.build(factors), outer_sum(factors)

    def test_a_real_format_refuses_complex_numbers_by_name(self) -> None:
        if FORMATS.get(self.format)._takes_complex:
            pytest.skip("the format holds complex numbers")
        x, train = self.sample(SHAPE)[0], 1j * lr.ones(SHAPE)
        calls: list[Callable[[], Any]] = [
            lambda: lr.from_dense([[1j, 2]], format=self.format),
            lambda: lr.ones(SHAPE, format=self.format, dtype=torch.complex128),
            lambda: train.convert(self.format),
            lambda: x * 1j,
            lambda: x + train,
            lambda: lr.outer(x, train),
            lambda: lr.combine([1j], [x]),
            lambda: x.mode_product([1j] * SHAPE[0], 0),
            lambda: lr.KroneckerOperator([{0: [1j] * SHAPE[0]}], SHAPE) @ x,
        ]
        for call in calls:
            with pytest.raises(TypeError, match=f"complex, and the format '{self.format}'"):
                call()
        assert error(train + x, x.to_dense() + 1j) < 1e-12

    @checks("any hook that makes a real array, and _dot, which conjugates self")
    def test_complex_arithmetic(self) -> None:
        (x, a), (y, b), (z, c) = (
            self.complex_sample(),
            self.complex_sample(3, 1),
            self.sample(SHAPE),
        )
        matrix = complex_gaussian(2, SHAPE[0])
        cases: list[tuple[LowRankTensor | Tensor, Tensor]] = [
            (x + y, a + b),
            (z * x - 2j, c * a - 2j),
            (z / (1 + 1j), c / (1 + 1j)),
            (x.conj(), a.conj()),
            (x.dot(y), (a.conj() * b).sum()),
            (z.dot(y), (c * b).sum()),
            (x.sum(), a.sum()),
            (x.sum(1), a.sum(1)),
            (x[1, :, 2], a[1, :, 2]),
            (x.entries([[4, 3, 2, 1]])[0], a[4, 3, 2, 1]),
            (z.mode_product(matrix, 0), torch.tensordot(matrix, c.to(matrix), 1)),
            (x.contract({0: matrix[0]}), torch.tensordot(matrix[0], a, 1)),
            (x.permute([2, 0, 3, 1]), a.permute(2, 0, 3, 1)),
            (x.reshape((10, 2, 18)), a.reshape(10, 2, 18)),
            (lr.tensordot(x, y, ([0, 2], [0, 2])), torch.tensordot(a, b, ([0, 2], [0, 2]))),
            (lr.tensordot(x, y, ([0, 1, 2, 3],) * 2), (a * b).sum()),
            (x.convert("tt").convert(self.format), a),
        ]
        for found, expected in cases:
            assert found.dtype == torch.complex128
            assert error(found, expected) < 1e-11

    @checks("_norm, and _to_cores and _from_cores")
    def test_parts_and_norms_of_complex_tensors_are_real(self) -> None:
        x, a = self.complex_sample()
        for found, expected in ((x.real, a.real), (x.imag, a.imag), (x.norm(), a.norm())):
            assert found.dtype == torch.float64
            assert error(found, expected) < 1e-12
        assert type(x.real) is type(x)

    @pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
    @checks("_round, whose transposes must be conjugated")
    def test_complex_rounding(self, dtype: torch.dtype) -> None:
        (x, a), (y, b) = self.complex_sample(10), self.complex_sample(10, 1)
        x, y, rtol = x.to(dtype), y.to(dtype), 1e-2
        cases = [
            (x.round(rtol=rtol), a),
            (lr.from_dense(a.to(dtype), format=self.format, rtol=rtol), a),
            (lr.combine([1j, 2], [x, y], rtol=rtol), 1j * a + 2 * b),
            (lr.multiply(x.round(rtol=1e-5), y.round(rtol=1e-5), rtol=rtol), a * b),
        ]
        for found, expected in cases:
            assert found.dtype == dtype
            assert error(found, expected) <= rtol
        self.assert_ranks(lr.combine([1, 1j], [self.complex_sample()[0]] * 2), 2)

    @checks("the gradient of _round and of _norm")
    def test_complex_gradients_match_those_of_the_dense_array(self) -> None:
        factors = [f.requires_grad_() for f in self.complex_factors(SHAPE, 2, 0)]
        x, a = self.build(factors), outer_sum(factors)
        y, b = self.complex_sample(seed=1)
        cases = [
            (x.dot(y).imag, (a.conj() * b).sum().imag),
            ((x + y).norm(), (a + b).norm()),
            (y.dot((x + 1j * x).round()).real, (b.conj() * a * (1 + 1j)).sum().real),
            (y.dot(x.real).imag, (b.conj() * a.real).sum().imag),
        ]
        for pair in cases:
            found, expected = (torch.autograd.grad(v, factors, retain_graph=True) for v in pair)
            assert error(torch.cat(found), torch.cat(expected)) < 1e-8

    @checks("_map_mode, _add and _round")
    def test_complex_operators_apply(self) -> None:
        (x, a), (z, c) = self.complex_sample(), self.sample(SHAPE)
        F = [complex_gaussian(n, n, seed=n) for n in SHAPE]
        A = lr.KroneckerOperator([{0: F[0], 2: F[2]}, {3: F[3].real}], SHAPE)
        for tensor, array in ((x, a), (z, c.to(a))):
            expected = torch.einsum("ia,kc,ajcl->ijkl", F[0], F[2], array)
            expected = expected + array @ F[3].real.T.to(a)
            assert error(A @ tensor, expected) < 1e-12
            assert error(A.apply(tensor, rtol=1e-10), expected) < 1e-10
            assert error(A.bilinear(x, tensor), (a.conj() * expected).sum()) < 1e-11

    @checks("_parts and _from_parts")
    def test_complex_files_open_whole(self, tmp_path: Path) -> None:
        x = self.complex_sample()[0].conj()
        lr.save(tmp_path / "x.safetensors", x)
        assert torch.equal(lr.load(tmp_path / "x.safetensors").to_dense(), x.to_dense())
