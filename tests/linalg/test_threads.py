"""The threads of numpy and scipy, during a call and after it."""

import numpy as np
import pytest
import scipy.stats

import torchlr as lr
from torchlr.linalg.threads import _pools, torch_alone

A = lr.laplacian((4, 4))


@pytest.fixture
def threads():
    """A function for the counts of the pools, which start at two."""
    pools = _pools().select(user_api="blas")
    if not pools.info():
        pytest.skip("this BLAS has no pool that can be set")
    with pools.limit(limits=2):
        yield lambda: {info["num_threads"] for info in pools.info()}


@pytest.mark.parametrize(
    "call",
    [lambda **k: lr.evolve(-A, lr.ones(A.shape), [0, 0.1], **k), lambda **k: lr.eigsh(A, **k)],
)
def test_a_call_holds_them_to_one_and_gives_them_back(call, threads):
    seen = set()
    call(callback=lambda _: seen.update(threads()))
    assert (seen, threads()) == ({1}, {2})


def test_a_solve_under_a_law_does_too(threads):
    seen = set()

    def load(p):
        seen.update(threads())
        return np.full(3, np.exp(p[0]))

    b = lr.Parametric([scipy.stats.uniform()], load)
    seen.clear()
    assert lr.solve(np.eye(3), b).converged
    assert (1 in seen, threads()) == (True, {2})


def test_calls_may_end_in_any_order(threads):
    first, second = torch_alone(), torch_alone()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}
