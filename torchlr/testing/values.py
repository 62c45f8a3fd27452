"""Exact operations, against dense arrays."""

import math
from typing import Any

import numpy as np
import pytest
import scipy.sparse
import torch

import torchlr as lr
from torchlr.registry import FORMATS
from torchlr.testing.base import SHAPES, Kit, checks, dense, error, gaussian, outer_sum

Shape = tuple[int, ...]
on_shapes = pytest.mark.parametrize("shape", SHAPES, ids=str)


class ValueTests(Kit):
    @on_shapes
    @checks("_from_cores, _to_cores and shape")
    def test_constructors_give_their_entries(self, shape: Shape) -> None:
        x, array = self.sample(shape)
        assert type(x) is FORMATS.get(self.format)
        assert (x.shape, x.ndim, x.numel()) == (shape, len(shape), math.prod(shape))
        assert error(x, array) < 1e-13
        assert error(lr.from_dense(gaussian(*shape), format=self.format), gaussian(*shape)) < 1e-13
        assert error(lr.ones(shape, format=self.format), torch.ones(shape)) < 1e-14
        assert not lr.zeros(shape, format=self.format).to_dense().any()

    @checks("ranks, and the cap in _round")
    def test_random_tensors_have_their_rank_and_follow_their_seed(self) -> None:
        x, same, other = (lr.randn((6,) * 4, 3, format=self.format, seed=s) for s in (1, 1, 2))
        assert max(x.ranks) == 3
        assert x.nbytes > 0
        assert torch.equal(x.to_dense(), same.to_dense())
        assert error(x, other) > 0.5
        assert 0.1 < float(x.to_dense().std()) < 10

    @on_shapes
    @checks("_add, _scaled or _map_mode, and _hadamard")
    def test_arithmetic(self, shape: Shape) -> None:
        (x, a), (y, b) = self.sample(shape), self.sample(shape, 3, seed=1)
        cases = [(x + y, a + b), (x - y, a - b), (x * y, a * b), (-x, -a), (x / 4, a / 4)]
        cases += [(2 * x, 2 * a), (x + 1, a + 1), (1 - x, 1 - a), (x * torch.tensor(3), 3 * a)]
        for found, expected in [*cases, (np.float64(2) * x, 2 * a)]:
            assert type(found) is type(x)
            assert error(found, expected) < 1e-13

    @on_shapes
    @checks("_dot and _norm")
    def test_inner_product_norm_and_sum(self, shape: Shape) -> None:
        (x, a), (y, b) = self.sample(shape), self.sample(shape, 3, seed=1)
        assert error(x.dot(y), (a * b).sum()) < 1e-12
        assert error(x.norm(), a.norm()) < 1e-13
        assert error(x.sum(), a.sum()) < 1e-12

    @pytest.mark.parametrize("mode", [0, 1, -1])
    @checks("_map_mode, whose function may change the size of the mode")
    def test_mode_products(self, mode: int) -> None:
        x, a = self.sample()
        matrix, diagonal = gaussian(5, a.shape[mode]), gaussian(a.shape[mode])
        cases = [(matrix, matrix), (scipy.sparse.csr_array(matrix.numpy()), matrix)]
        for given, full in [*cases, (diagonal, diagonal.diag())]:
            expected = (a.movedim(mode, -1) @ full.T).movedim(-1, mode)
            assert error(x.mode_product(given, mode), expected) < 1e-13

    @pytest.mark.parametrize(
        "modes", [(0,), (3,), (1, 2), (0, 2), (0, 1, 3), (0, 1, 2, 3)], ids=str
    )
    @checks("_map_mode and _squeeze")
    def test_contraction_with_vectors(self, modes: Shape) -> None:
        x, expected = self.sample()
        vectors = {mode: gaussian(x.shape[mode], seed=mode) for mode in modes}
        for mode in reversed(modes):
            expected = expected.movedim(mode, -1) @ vectors[mode]
        assert error(x.contract(vectors), expected) < 1e-12

    @pytest.mark.parametrize(
        "key",
        [
            1,
            (2, slice(None), slice(1, 2)),
            (Ellipsis, -1),
            (slice(None), 3, 0, slice(0, 3, 2)),
            (slice(None), [3, 0, 0]),
            (0, 1, slice(None), 2),
            (2, 3, 1, 0),
        ],
        ids=str,
    )
    @checks("_map_mode, _slice_at and _squeeze")
    def test_indexing(self, key: Any) -> None:
        x, a = self.sample()
        assert error(x[key], a[key]) < 1e-13

    @on_shapes
    @checks("_entries or _to_cores")
    def test_entries(self, shape: Shape) -> None:
        x, a = self.sample(shape)
        indices = np.random.default_rng(0).integers(shape, size=(50, len(shape)))
        assert error(x.entries(indices), a[*indices.T]) < 1e-13
        assert x.entries(indices[:0]).shape == (0,)

    @on_shapes
    @checks("_to_cores and _from_cores")
    def test_conversion_to_and_from_trains(self, shape: Shape) -> None:
        x, a = self.sample(shape)
        train = x.convert("tt")
        assert type(train) is FORMATS.get("tt")
        assert error(train, a) < 1e-11
        assert type(train.convert(self.format)) is type(x)
        assert error(train.convert(self.format), a) < 1e-11

    @pytest.mark.parametrize(
        "modes", [(0, 1, 2, 3), (3, 2, 1, 0), (1, 0, 2, 3), (2, 0, 3, 1)], ids=str
    )
    @checks("_to_cores and _from_cores")
    def test_permutation(self, modes: Shape) -> None:
        x, a = self.sample()
        assert type(x.permute(modes)) is type(x)
        assert error(x.permute(modes), a.permute(modes)) < 1e-11

    @pytest.mark.parametrize("shapes", [((3,), (2,)), ((3, 2), (4, 2)), ((2,), (3, 2, 4))], ids=str)
    @checks("_outer, or _to_cores and _from_cores")
    def test_outer_product(self, shapes: tuple[Shape, Shape]) -> None:
        (x, a), (y, b) = self.sample(shapes[0]), self.sample(shapes[1], seed=1)
        assert type(lr.outer(x, y)) is type(x)
        assert error(lr.outer(x, y), torch.tensordot(a, b, dims=0)) < 1e-12

    @pytest.mark.parametrize(
        ("shape", "modes"),
        [
            ((3, 2), ([3], [0])),
            ((4,), ([1], [0])),
            ((2, 5, 3), ([0, 2], [2, 0])),
            ((4, 2, 3, 5), ([1, 2, 3], [0, 1, 2])),
            ((3, 2, 3, 4), ([0, 1, 2, 3], [2, 3, 1, 0])),
        ],
        ids=str,
    )
    @checks("_to_cores and _from_cores")
    def test_contraction_of_two_tensors(self, shape: Shape, modes: Any) -> None:
        (x, a), (y, b) = self.sample(), self.sample(shape, 3, seed=1)
        assert error(lr.tensordot(x, y, modes), torch.tensordot(a, b, modes)) < 1e-11
        assert error(lr.tensordot(y, x, modes[::-1]), torch.tensordot(b, a, modes[::-1])) < 1e-11

    @checks("_to_cores and _from_cores")
    def test_mixed_operands_give_the_left_format(self) -> None:
        x, a = self.sample()
        train = lr.randn(x.shape, 2)
        assert (type(x + train), type(train * x)) == (type(x), type(train))
        assert error(x + train, a + dense(train)) < 1e-12
        assert error(train * x, a * dense(train)) < 1e-12
        assert error(x.dot(train), (a * dense(train)).sum()) < 1e-12

    @checks("any hook that detaches, or that leaves torch")
    def test_gradients_match_those_of_the_dense_array(self) -> None:
        factors = [gaussian(n, 2, seed=n).requires_grad_() for n in (3, 4, 2, 5)]
        x, a = self.build(factors), outer_sum(factors)
        y, b = self.sample(x.shape, seed=1)
        cases = [
            (x.dot(y), (a * b).sum()),
            ((x + y).norm(), (a + b).norm()),
            ((x * x).sum(), (a * a).sum()),
            (x[1].to_dense().square().sum(), a[1].square().sum()),
            (x.entries([[2, 3, 1, 4]])[0], a[2, 3, 1, 4]),
        ]
        for pair in cases:
            found, expected = (torch.autograd.grad(v, factors, retain_graph=True) for v in pair)
            assert error(torch.cat(found), torch.cat(expected)) < 1e-10
