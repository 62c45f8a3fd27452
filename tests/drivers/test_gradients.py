"""Gradients through `solve`, against autograd of a dense solve and against finite differences."""

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, relative, stencil

SHAPE = (40, 4, 5, 3)
GRID = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * 3, nodes=SHAPE[1:])
PATTERN = torch.tensor(array(stencil(40))).nonzero().T
LOSSES = {
    "mean": lambda x: GRID.mean(x).square().sum(),
    "variance": lambda x: GRID.variance(x).sum() + x.sum(),
    "norm": lambda x: x.norm(),
    "entries": lambda x: x.entries([[3, 0, 1, 2], [30, 3, 4, 0]]).exp().sum(),
}


def leaves(spread=0.3, skew=0.0):
    values = torch.tensor(array(stencil(40, -1 - skew, 3.0, -1 + skew)))[*PATTERN]
    arrays = [values, *(spread * nodes for nodes in GRID.nodes), torch.linspace(1, 2, 40).double()]
    return [a.clone().requires_grad_() for a in [*arrays, torch.ones(5).double()]]


def system(arrays, format="tt"):
    values, *diagonals, load, profile = arrays
    K = torch.sparse_coo_tensor(PATTERN, values, (40, 40), check_invariants=True)
    terms = [
        {0: K},
        *({0: torch.arange(40).double().mul(k).cos(), k: d} for k, d in enumerate(diagonals, 1)),
    ]
    return terms, lr.from_factors([load, np.ones(4), profile, np.ones(3)], format=format)


def by_fibres(arrays, loss):
    terms, b = system(arrays)
    shifts = sum(t[0] * t[k].reshape(-1, *[1] * (4 - k)) for k, t in enumerate(terms[1:], 1))
    x = torch.linalg.solve(
        terms[0][0].to_dense() + shifts.diag_embed(), b.to_dense().movedim(0, -1)[..., None]
    )
    # A train that holds every entry in one core, so that no direction is lost.
    cores = [
        torch.eye(40)[None],
        x[..., 0].movedim(-1, 0).flatten(2),
        torch.eye(15).reshape(15, 5, 3),
        torch.eye(3)[:, :, None],
    ]
    return torch.autograd.grad(loss(lr.TT(cores)), arrays)


def by_solve(arrays, loss, format="tt", **options):
    terms, b = system(arrays, format)
    x = lr.solve(lr.KroneckerOperator(terms, SHAPE), b, rtol=1e-9, **options).x
    assert type(x) is type(b)
    return torch.autograd.grad(loss(x), arrays)


def assert_close(found, exact, error=1e-6):
    assert relative(torch.cat(found), torch.cat(exact)) < error


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("format", lr.available("formats"))
@pytest.mark.parametrize("spread", [0.3, 0.0], ids=["varied", "of rank one"])
def test_every_format_gives_the_gradient_of_a_dense_solve(spread, format, loss):
    arrays = leaves(spread)
    assert_close(by_solve(arrays, LOSSES[loss], format), by_fibres(arrays, LOSSES[loss]))


@pytest.mark.parametrize(
    ("solver", "skew"),
    [("amen", 0.5), ("gmres", 0.5), ("als-cross", 0.5), ("pcg", 0), ("minres", 0)],
)
def test_every_solver_solves_the_transposed_system(solver, skew):
    arrays = leaves(skew=skew)
    found = by_solve(arrays, LOSSES["variance"], solver=solver, preconditioner="mean")
    assert_close(found, by_fibres(arrays, LOSSES["variance"]))


@given(st.integers(0, 1000), st.integers(1, 4), st.floats(-30, 30))
def test_dense_factors_match_finite_differences_at_any_scale(seed, order, exponent):
    generator, shape = torch.Generator().manual_seed(seed), (3,) * order
    K, step = torch.randn(2, 3, 3, generator=generator, dtype=torch.float64) / 4
    b, weights = 10**exponent * lr.randn(shape, 2, seed=seed), lr.randn(shape, 2, seed=seed + 1)

    def loss(K):
        A = lr.KroneckerOperator([{k: K + 2 * torch.eye(3)} for k in range(order)], shape)
        return lr.solve(A, b, rtol=1e-12).x.dot(weights) / b.norm() / weights.norm()

    differences = (loss(K + 1e-4 * step) - loss(K - 1e-4 * step)) / 2e-4
    found = torch.autograd.grad(loss(K.requires_grad_()), K)[0]
    assert float((found * step).sum()) == pytest.approx(float(differences), abs=1e-7)


@pytest.mark.parametrize("solver", ["gmres", "block-amen"])
def test_blocks_and_elementwise_operators_pass_gradients(solver):
    def loss(t):
        K = lr.ElementwiseOperator(lr.from_factors([t[:3], [1.0, 2.0]]) + 1)
        A = lr.BlockOperator([[K, [{0: t[:3, None] ** 2}]], [[{0: [[1.0, 2.0, 1.0]]}], None]])
        b = lr.BlockTensor([t[3] * lr.ones((3, 2)), lr.ones((1, 2))])
        return lr.solve(A, b, solver=solver, rtol=1e-11).x.blocks[0].norm()

    t = torch.tensor([1.0, 0.5, 2.0, 3.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, [t], eps=1e-4, atol=1e-6)


@pytest.mark.parametrize("format", ["tt", "ht", "tucker"])
def test_a_derivative_of_high_rank_gives_the_gradient_at_fixed_ranks_and_says_so(format):
    noise, arrays = torch.from_numpy(np.random.default_rng(0).normal(size=SHAPE)), leaves(0.01)
    t = torch.ones((), dtype=torch.float64, requires_grad=True)

    def loss(t):
        terms, b = system([arrays[0].detach(), *(t * a.detach() for a in arrays[1:])], format)
        return (
            lr.solve(lr.KroneckerOperator(terms, SHAPE), b, rtol=1e-7).x.to_dense() * noise
        ).sum()

    with pytest.warns(lr.ConvergenceWarning, match="that at fixed ranks"):
        loss(t).backward()
    assert float(t.grad) == pytest.approx(float(loss(1.01) - loss(0.99)) / 0.02, rel=1e-3)


def test_float32_and_a_right_hand_side_of_zero_have_gradients():
    load = torch.zeros(6, requires_grad=True)
    A = lr.KroneckerOperator([{0: stencil(6)}], (6, 2))
    lr.solve(A, lr.from_factors([load, torch.ones(2)]), rtol=1e-4).x.sum().backward()
    assert relative(load.grad, 2 * np.linalg.solve(array(stencil(6)), np.ones(6))) < 1e-3
