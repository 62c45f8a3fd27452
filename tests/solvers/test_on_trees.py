"""Solvers on the caller's tree, against dense answers, and trees that are found."""

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlr as lr
from torchlr.testing.base import error, gaussian
from torchlr.testing.systems import laplacian

seeds = st.integers(0, 10**6)


def random_tree(order, rng):
    nodes = list(range(order))
    while len(nodes) > 1:
        nodes.append(tuple(nodes.pop(rng.integers(len(nodes))) for _ in range(2)))
    return nodes[0]


def leaves(tree):
    return [tree] if isinstance(tree, int) else [mode for part in tree for mode in leaves(part)]


def groups(tree):
    return [] if isinstance(tree, int) else [set(leaves(tree)), *groups(tree[0]), *groups(tree[1])]


@pytest.mark.parametrize("solver", ["amen", "als-cross", "block-amen", "pcg", "minres", "gmres"])
@settings(max_examples=3)
@given(seeds)
def test_each_linear_solver_keeps_a_random_tree(solver, seed):
    rng = np.random.default_rng(seed)
    shape = (4, *rng.integers(2, 4, size=rng.integers(2, 5)).tolist())
    K, tree = (
        np.diag(rng.uniform(4, 5, 4)) - np.eye(4, k=1) - np.eye(4, k=-1),
        random_tree(len(shape), rng),
    )
    nodes = [rng.uniform(1, 2, n) for n in shape[1:]]
    A = lr.KroneckerOperator([{0: K}, *({k: x} for k, x in enumerate(nodes, start=1))], shape)
    b = lr.from_dense(gaussian(*shape, seed=seed), format="ht").with_tree(tree)
    found = lr.solve(lr.BlockOperator([[A]]) if solver == "block-amen" else A, b, solver=solver)
    shifts = sum(np.ix_(*nodes))[..., None, None] * np.eye(4)
    exact = np.linalg.solve(K + shifts, b.to_dense().movedim(0, -1).numpy()[..., None])
    assert error(found.x.to_dense().movedim(0, -1), exact[..., 0]) < 1e-7
    assert found.x.tree == tree
    assert found.computed_in == ("tt" if solver == "block-amen" else "ht")


@pytest.mark.parametrize("format", ["ht", "ht-linear", "tucker"])
@settings(max_examples=4)
@given(seeds)
def test_amen_is_native_for_any_operator(format, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 5, size=rng.integers(2, 6)).tolist())
    A, matrix = laplacian(shape)
    drift, diagonal = rng.uniform(0, 0.5, (shape[-1],) * 2), gaussian(*shape, seed=1).abs()
    A = (
        A
        + lr.KroneckerOperator([{-1: drift}], shape)
        + lr.ElementwiseOperator(lr.from_dense(diagonal, rtol=0))
    )
    matrix = matrix + diagonal.flatten().diag()
    matrix += torch.from_numpy(np.kron(np.eye(len(matrix) // shape[-1]), drift))
    b = lr.randn(shape, 2, format=format, seed=seed)
    found = lr.solve(A, b.with_tree(random_tree(len(shape), rng)) if format == "ht" else b)
    assert found.computed_in == format
    assert error(matrix @ found.x.to_dense().flatten(), b.to_dense().flatten()) < 1.1e-8


@pytest.mark.parametrize("solver", ["pca-cross", "tt-cross"])
@settings(max_examples=6)
@given(seeds, st.booleans())
def test_each_cross_keeps_a_random_tree(solver, seed, vector):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 7, size=rng.integers(2, 6)).tolist())
    whole = (3, *shape)[not vector :]
    exact = torch.from_numpy(1 / (2 + sum(np.ix_(*(rng.uniform(0, 1, n) for n in whole)))))
    tree, options = random_tree(len(whole), rng), {"solver": solver, "rtol": 1e-6}

    def f(index):
        return exact[..., *index.T].t()

    found = lr.cross(f, shape, tree=tree, **options)
    assert (found.x.tree, found.computed_in) == (tree, "ht")
    assert error(found.x, exact) < 2e-6
    assert lr.cross(f, shape, tree=tree, x0=found.x.round(rtol=1e-2), **options).converged
    assert error(lr.apply(torch.sqrt, found.x, **options), exact.sqrt()) < 3e-6


@pytest.mark.parametrize("format", ["tt", "ht", "tucker"])
def test_leaves_save_runs_on_long_modes(format):
    def f(index):
        return 1 / (1 + index.sum(1).double() / 300)

    found = lr.cross(f, (300,) * 4, format=format, rtol=1e-6)
    rank, fresh = (
        max(found.x.ranks),
        torch.from_numpy(np.random.default_rng(0).integers(300, size=(99, 4))),
    )
    assert found.computed_in == format
    assert error(found.x.entries(fresh), f(fresh.double())) < 3e-6
    assert found.evaluations < 300 * rank * (rank + 2) * 2


def test_a_tucker_core_that_is_too_large_says_what_ran():
    found = lr.cross(lambda i: i.sum(1).double() ** 2, (4,) * 10, format="tucker", rtol=1e-6)
    assert (type(found.x), found.computed_in, found.converged) == (lr.Tucker, "ht", True)
    assert found.evaluations < 3**10 / 4


PARTNERS = [(0, 5), (1, 3), (2, 7), (4, 6)]


def partners(p):
    """Its 3 × 3 slices all have rank 2, so only larger blocks show the pairs."""
    return sum(p[:, i] * p[:, j] for i, j in PARTNERS) + p[:, 0] + 3


def test_a_tree_is_found_and_the_statistics_keep_the_order_of_the_parameters():
    grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * 8, nodes=[3, 4, 5, 3, 4, 3, 3, 4])
    found = lr.surrogate(partners, grid, tree="auto")
    sides = [side for group in groups(found.x.tree) for side in (group, set(range(8)) - group)]
    assert all(set(pair) in sides for pair in PARTNERS)
    points = gaussian(5, 8).tanh()
    assert error(found(points), partners(points)) < 1e-9
    assert error(grid.evaluate(found.x, points), partners(points)) < 1e-9
    assert error(found.sobol_indices().total, torch.tensor([4.0, *[1.0] * 7]) / 7) < 1e-6
    assert error(grid.sobol_indices(found.x, [[1, 3], [0, 2]]).first, [1 / 7, 3 / 7]) < 1e-9
    assert float(found.pair_indices()[2, 7]) == pytest.approx(1 / 7)
    assert float(grid.covariance(found.x, found.x.convert("tt"))) == pytest.approx(7 / 9)


def test_a_surrogate_under_a_law_takes_a_tree_and_is_stored(tmp_path):
    def f(p):
        return (1.2 + p[:, :3] * p[:, 3:]).reciprocal().prod(1)

    laws, tree = [scipy.stats.uniform(0, 1 + k / 2) for k in range(6)], (((0, 3), (1, 4)), (2, 5))
    lr.save(tmp_path / "s", lr.surrogate(f, laws, rtol=1e-4, tree=tree))
    found, points = lr.load(tmp_path / "s"), gaussian(200, 6).sigmoid()
    assert (found.x.tree, found.method) == (tree, "pca-cross")
    assert error(found(points), f(points)) < 3e-4
    assert error(found.grid.evaluate(found.x, points), f(points)) < 3e-4


def test_a_tensor_finds_its_own_tree():
    x = lr.randn((5,) * 6, 3, format="ht").permute([0, 3, 5, 1, 4, 2])
    found = x.with_tree("linear").with_tree("auto", rtol=1e-8)
    assert error(found, x) < 1e-8
    assert max(found.ranks) == 3


def test_compare_keeps_a_tree_and_says_what_ran():
    tree, pair = ((0, 2), (1, 3)), lr.randn((5, 5), 4, format="ht")
    b = lr.outer(pair, pair).permute([0, 2, 1, 3])
    A = lr.KroneckerOperator([{0: np.arange(1.0, 6)}], b.shape)
    train, own, moved = lr.compare((A, b), formats=["tt", "ht"], trees=[None, "balanced"]).rows
    assert (train["computed_in"], own["computed_in"], b.tree) == ("tt", "ht", tree)
    assert (train["max_rank"], own["max_rank"], moved["max_rank"]) == (16, 4, 16)
    assert own["result_bytes"] < train["result_bytes"] / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tree": "auto", "format": "tt"}, 'needs format="ht"'),
        ({"tree": "linear", "format": "tucker"}, "no tree"),
        ({"tree": (0, 1)}, "does not match the 3 modes.*lacks"),
        ({"tree": ((0, 1), (1, 2))}, "mode 1 twice"),
        ({"tree": ((0, 1), (2, 3))}, "has 4 modes.*3 indices"),
        ({"tree": "atuo"}, "auto"),
    ],
)
def test_a_bad_tree_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        lr.cross(lambda i: i.sum(1), (3, 3, 3), **options)
    with pytest.raises(ValueError, match=message):
        lr.surrogate(lambda p: p.sum(1), [scipy.stats.norm()] * 3, **options)
