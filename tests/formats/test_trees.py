"""HT on any tree, Tucker, and the moves between trees."""

import itertools
import math

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, matrix_of, relative
from tests.operators.test_operators import operators
from torchlr.formats.trees import rounding

seeds, tolerances = st.integers(0, 1000), st.sampled_from([0.1, 1e-3, 1e-7, 1e-11])
shapes = st.lists(st.integers(1, 4), min_size=1, max_size=7).map(tuple)
FORMATS = ["tt", "ht", "ht-linear", "tucker"]


def random_tree(order, seed):
    rng = np.random.default_rng(seed)
    trees = list(range(order))
    while len(trees) > 1:
        trees.append(tuple(trees.pop(rng.integers(len(trees))) for _ in range(2)))
    return trees[0]


def on_random_tree(shape, seed):
    """A random tensor in HT, and its array."""
    x = lr.randn(shape, 3, seed=seed)
    return x.convert("ht").with_tree(random_tree(len(shape), seed)), array(x)


def decaying(shape, terms, format, seed):
    rng = np.random.default_rng(seed)
    factors = [rng.normal(size=(n, terms)) for n in shape]
    return lr.from_factors([factors[0] * 0.2 ** np.arange(terms), *factors[1:]], format=format)


@given(shapes, seeds)
def test_operations_work_on_and_across_any_trees(shape, seed):
    (x, a), (y, b) = on_random_tree(shape, seed), on_random_tree(shape, seed + 1)
    assert x.tree == (x + y).tree == random_tree(len(shape), seed)
    assert relative(lr.HT(x.leaves, x.transfers, tree=x.tree), a) < 1e-11
    assert relative(lr.combine([1, 2], [x, y], rtol=1e-12), a + 2 * b) < 1e-10
    assert relative(lr.multiply(x, y, rtol=1e-12), a * b) < 1e-10
    assert relative(x[..., 0], a[..., 0]) < 1e-10
    indices = np.random.default_rng(seed).integers(shape, size=(9, len(shape)))
    assert relative(x.entries(indices), a[*indices.T]) < 1e-10
    fibres = np.array([a[:, *index] for index in indices[:, 1:]])
    assert relative(x._fibres(torch.from_numpy(indices[:, 1:])), fibres) < 1e-10
    for format in FORMATS:
        assert relative(x.convert(format), a) < 1e-10


@given(shapes, seeds, st.data())
def test_the_variance_on_any_tree(shape, seed, data):
    (x, a), physical = on_random_tree(shape, seed), data.draw(st.integers(0, len(shape) - 1))
    grid = lr.ParameterGrid([scipy.stats.norm()] * (len(shape) - physical), nodes=shape[physical:])
    weights = array(lr.from_factors(grid.weights)).ravel()
    values = a.reshape(*shape[:physical], -1)
    expected = (values - (values @ weights)[..., None]) ** 2 @ weights
    assert np.abs(array(grid.variance(x)) - expected).max() < 1e-10 * np.abs(a).max() ** 2


@given(operators(), seeds)
def test_operators_apply_on_any_tree(drawn, seed):
    (terms, shape), (x, a) = drawn, on_random_tree(drawn[1], seed)
    A, expected = lr.KroneckerOperator(terms, shape), matrix_of(terms, shape) @ a.ravel()
    for y in (x, x.convert("tucker")):
        assert relative(array(A @ y).ravel(), expected) < 1e-10
        assert relative(array(A.apply(y, rtol=1e-11)).ravel(), expected) < 1e-10


@given(shapes, st.sampled_from(FORMATS), seeds, st.data())
def test_any_permutation_and_contraction(shape, format, seed, data):
    x, modes = lr.randn(shape, 2, format=format, seed=seed), range(len(shape))
    order = data.draw(st.permutations(modes))
    assert relative(x.permute(order), array(x).transpose(order)) < 1e-10
    own = data.draw(st.lists(st.sampled_from(modes), unique=True))
    sizes = [shape[mode] for mode in own] + data.draw(st.sampled_from([[2], [3, 2]]))
    mixed = data.draw(st.permutations(range(len(sizes))))
    y = lr.randn([sizes[k] for k in mixed], 2, seed=seed + 1)
    pairs = (own, [mixed.index(k) for k in range(len(own))])
    assert relative(lr.tensordot(x, y, pairs), np.tensordot(array(x), array(y), pairs)) < 1e-10


@given(st.sampled_from(FORMATS[1:]), tolerances, seeds)
@settings(max_examples=10)  # Each forms 14 arrays of 40⁴ entries.
def test_sketched_sums_and_products_meet_the_tolerance(format, rtol, seed):
    terms = [0.1**k * decaying((40,) * 4, 4, format, seed + k) for k in range(12)]
    x, y = (decaying((40,) * 4, 7, format, seed + k) for k in range(2))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounding, "_sketch_pays", lambda network: True)
        total, product = lr.combine([1] * 12, terms, rtol=rtol), lr.multiply(x, y, rtol=rtol)
    assert relative(total, sum(map(array, terms))) <= rtol
    assert relative(product, array(x) * array(y)) <= rtol


def test_a_tucker_sum_never_forms_the_core_of_all_terms():
    x = lr.randn((100,) * 6, 4, format="tucker")
    total = lr.combine([1] * 20, [x] * 20)  # That core would have 80⁶ entries.
    assert total.ranks == x.ranks
    assert float((total - 20 * x).norm() / total.norm()) < 1e-12


def test_trains_and_linear_trees_convert_exactly():
    x = lr.randn((50, 3, 40, 4, 2), 3)
    tree = x.convert("ht-linear", rtol=0)
    assert tree.tree == ((((0, 1), 2), 3), 4)
    assert tree.convert("tt", rtol=0).ranks == x.ranks
    assert relative(tree.convert("tt", rtol=0), x) < 1e-14


def test_conversions_of_a_high_order_need_no_dense_step():
    x = decaying((4,) * 60, 2, "tt", 0)
    for source, target in itertools.permutations(["tt", "ht", "ht-linear", "tntorch"], 2):
        y = x.convert(source).convert(target)
        assert max(y.ranks) == 2
        assert float((x - y).norm() / x.norm()) < 1e-10


def test_a_tucker_tensor_of_rank_one_may_have_any_order(tmp_path):
    lr.save(tmp_path / "x", lr.ones((10,) * 700).convert("tucker").round())
    x = lr.load(tmp_path / "x")
    assert x.ranks == (1,) * 700
    assert float(x.convert("ht")[(3,) * 700]) == pytest.approx(1)
    x = lr.ones((2,) * 90, format="tucker")
    assert float(x.dot(x)) == 2.0**90


@pytest.mark.parametrize(
    "call",
    [
        lambda: lr.randn((10,) * 20, 3, format="tucker"),
        lambda: lr.from_factors([np.eye(10)[:, :3]] * 20, format="tucker"),
        lambda: lr.randn((10,) * 20, 3).convert("tucker"),
        lambda: lr.ones((3,) * 40, format="tucker") + 1,
    ],
)
def test_a_tucker_core_that_is_too_large_is_refused(call):
    with pytest.raises(MemoryError, match=r'a Tucker core would have .* GiB.*format="tt"'):
        call()


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ((0, 1, 2), "tree must be binary, but a node has 3 children"),
        (((0,), (1, 2)), "tree must be binary"),
        ((0, 1), r"tree lacks the modes \[2\]"),
        ((0, (1, 1)), "tree has mode 1 twice"),
        ((1, (2, 3)), "a leaf of tree is 3, but .* modes 0 to 2"),
        ((0, (1, 2.5)), "a leaf of tree must be an integer"),
        ("balance", "Did you mean 'balanced'"),
    ],
)
def test_an_invalid_tree_is_named(tree, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lr.ones((2, 2, 2), format="ht").with_tree(tree)


LEAVES, X = [np.ones((4, 2))] * 2, lr.ones((2, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lr.HT(LEAVES, []), "transfers has 0 arrays"),
        (lambda: lr.HT(LEAVES, [np.ones((2, 3))]), r"transfers\[0\] has shape \(2, 3, 1\)"),
        (lambda: lr.HT(LEAVES, [np.ones((2, 2, 2))]), "root of the tree must have rank 1"),
        (lambda: lr.HT([np.ones(4)], []), r"leaves\[0\] has shape"),
        (lambda: lr.Tucker(np.ones((2, 3)), LEAVES), r"core has shape \(2, 3\)"),
        (lambda: lr.Tucker(np.full((2, 2), math.nan), LEAVES), "core contains NaN"),
        (lambda: X.permute([0]), "must list all 2 modes"),
        (lambda: X.permute([1, -1]), "one mode twice"),
        (
            lambda: lr.tensordot(X, X, ([0], [1])),
            r"pairs the sizes \[2\] of x with the sizes \[3\]",
        ),
    ],
)
def test_parts_that_do_not_fit_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
