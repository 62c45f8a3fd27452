"""`lr.sample` against known laws. The kit of formats compares frequencies with entries."""

import numpy as np
import pytest
import scipy.stats
import torch

import torchlr as lr


def test_a_long_chain_has_its_transition_probability():
    core = torch.zeros(2, 2, 2, dtype=torch.float64)
    core[:, [0, 1], [0, 1]] = 1e-5 * torch.tensor([[4.0, 1.0], [1.0, 4.0]], dtype=torch.float64)
    x = lr.TT([core[:1], *[core] * 100, core.sum(2, keepdim=True)])
    indices = lr.sample(x, 500)
    assert float((indices.diff() != 0).double().mean()) == pytest.approx(0.2, abs=0.01)


def test_a_huge_mode_is_sampled_on_its_digits():
    x = lr.cross(lambda i: torch.exp(i[:, 0].double() * -(5 / 2**40)), (2**40,), format="qtt").x
    positions = lr.sample(x, 2000)[:, 0].numpy() / 2**40
    assert scipy.stats.kstest(5 * positions, scipy.stats.truncexpon(5).cdf).pvalue > 1e-3


def test_a_tree_keeps_the_numbers_of_its_modes():
    array = np.zeros((2, 3, 4, 5))
    array[1, 0, 3, 2] = 1
    x = lr.from_dense(array, format="ht").with_tree(((0, 2), (3, 1)))
    assert lr.sample(x, 3).tolist() == [[1, 0, 3, 2]] * 3


def test_the_seed_fixes_the_samples():
    x = lr.ones((9,) * 4)
    assert torch.equal(lr.sample(x, 9, seed=1), lr.sample(x, 9, seed=1))
    assert not torch.equal(lr.sample(x, 9, seed=1), lr.sample(x, 9, seed=2))
    assert lr.sample(x, 0).shape == (0, 4)


@pytest.mark.parametrize(
    ("x", "kind", "message"),
    [
        (lr.from_dense([[1.0, 2.0], [-0.5, 3.0]]), ValueError, r"x\[1, 0\] is -0.5"),
        (lr.randn((4,) * 20, 2), ValueError, "no density"),
        (lr.zeros((3, 3)), ValueError, "it is zero"),
        (1j * lr.ones((3, 3)), TypeError, "complex"),
    ],
)
def test_what_is_no_density_is_refused(x, kind, message):
    with pytest.raises(kind, match=message):
        lr.sample(x, 10)
