import pytest
import tntorch
import torch

import torchlr as lr
from tests.dense import relative
from torchlr.testing.base import gaussian

HYBRIDS = {
    "tt": ([(1, 3, 2), (2, 4, 3), (3, 5, 1)], [None] * 3),
    "cp": ([(3, 2), (4, 2), (5, 2)], [None] * 3),
    "tt-tucker": ([(1, 2, 2), (2, 4, 3), (3, 2, 1)], [(6, 2), None, (5, 2)]),
    "all three": ([(2, 3), (3, 4, 2), (5, 2), (2, 2)], [(6, 2), None, None, (4, 2)]),
    "order 1": ([(4, 3)], [None]),
    "open ends": ([(2, 3, 2), (2, 4, 3)], [None] * 2),
}


@pytest.mark.parametrize("format", lr.available("formats"))
@pytest.mark.parametrize("name", HYBRIDS)
def test_hybrid_tensors_go_both_ways(name, format):
    cores, factors = ([s and gaussian(*s, seed=k) for k, s in enumerate(p)] for p in HYBRIDS[name])
    theirs = tntorch.Tensor(cores, Us=factors)
    x = lr.from_tntorch(theirs, format=format)
    assert relative(x, theirs.torch()) < 1e-13
    assert relative(lr.to_tntorch(x).torch(), theirs.torch()) < 1e-13


def test_our_rounding_finds_the_ranks_that_tntorch_finds():
    x = lr.from_dense(1 / (1 + torch.arange(6.0**5).double().reshape((6,) * 5)), rtol=1e-14)
    theirs = lr.to_tntorch(x)
    theirs.round_tt(eps=1e-6)
    assert all(
        0 <= t - r <= 1
        for r, t in zip(x.round(rtol=1e-6).ranks, theirs.ranks_tt[1:-1], strict=True)
    )


def test_the_exported_tensor_may_be_changed_in_place():
    x = lr.ones((3, 4))
    lr.to_tntorch(x).cores[0].zero_()
    assert float(x.sum()) == 12


def test_what_is_no_single_tensor_is_refused():
    with pytest.raises(TypeError, match=r"must be a tntorch\.Tensor"):
        lr.from_tntorch(torch.ones(3))
    with pytest.raises(ValueError, match="is a batch"):
        lr.from_tntorch(tntorch.Tensor([torch.ones(2, 1, 3, 1)], batch=True))
