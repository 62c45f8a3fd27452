"""Reshaping, partial sums, powers and concatenation beyond the kit: any shapes, and huge ones."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import array, relative


@st.composite
def two_shapes(draw):
    """The same factors, in two orders and two groupings."""
    factors = draw(st.lists(st.sampled_from([1, 2, 2, 3, 5]), min_size=1, max_size=6))

    def shape():
        order = draw(st.permutations(factors))
        cuts = sorted(draw(st.sets(st.integers(1, len(order)))) - {len(order)})
        return tuple(int(part.prod()) for part in np.split(np.array(order), cuts))

    return shape(), shape()


@given(
    two_shapes(),
    st.sampled_from(["tt", "ht", "tucker", "qtt"]),
    st.sampled_from([torch.float64, torch.complex128]),
    st.sampled_from([1e-12, 0.1]),
)
def test_reshaping_meets_its_tolerance(shapes, format, dtype, rtol):
    x = lr.randn(shapes[0], 3, format=format, dtype=dtype)
    assert relative(x.reshape(shapes[1], rtol=rtol), array(x).reshape(shapes[1])) <= rtol + 1e-13


def test_huge_modes_are_never_expanded():
    ramp = lr.from_factors([[1, np.exp(1j * 2.0**-k)] for k in range(1, 41)], format="qtt")
    x = ramp.reshape((2**20, 2**20))  # exp(i t) at the 2⁴⁰ points t of [0, 1).
    assert complex(x[2**19, 0]) == pytest.approx(np.exp(0.5j))
    assert float(x.real.sum(1)[2**19]) == pytest.approx(2**20 * math.cos(0.5), rel=1e-6)
    assert complex((x**5)[2**19, 0]) == pytest.approx(np.exp(2.5j))
    joined = lr.concatenate([x, 2 * x, x.conj()], 0)
    assert joined.shape == (3 * 2**20, 2**20)
    assert complex(joined[3 * 2**19, 0]) == pytest.approx(2 * np.exp(0.5j))
    assert complex(joined[5 * 2**19, 0]) == pytest.approx(np.exp(-0.5j))
    with pytest.raises(MemoryError, match="qtt"):
        ramp.convert("tt").reshape((-1,))


def test_a_high_power_has_the_least_ranks():
    x = lr.cross(lambda i: 1 + i.sum(1).double() / 100, (5,) * 10).x
    assert max((x**8).ranks) <= 9
    assert float((x**8)[(4,) * 10]) == pytest.approx(1.4**8, rel=1e-6)


def test_a_tensor_on_a_tree_keeps_it():
    x = lr.randn((2, 3, 4, 5), 2, format="ht", dtype=torch.complex128).with_tree(((0, 2), (1, 3)))
    assert {y.tree for y in (x.real, x.conj(), x**3, lr.concatenate([x, x], 2))} == {x.tree}


def test_blocks_are_rearranged_too():
    x = 1j * lr.BlockTensor([lr.randn((2, 6), 2), lr.randn((3, 6), 2, seed=1)]) + 1
    a = array(x)
    cases = [(x.imag, a.imag), (x.sum(0), a.sum(0)), (x.sum(1), a.sum(1)), (x**3, a**3)]
    cases += [(x.reshape((10, 3)), a.reshape(10, 3)), (lr.concatenate([x, x]), np.vstack([a, a]))]
    for found, expected in cases:
        assert relative(found, expected) < 1e-11


X = lr.ones((4, 6))


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: X.reshape((5, 5)), ValueError, r"shape \(5, 5\) does not hold the 24 entries"),
        (lambda: X.reshape((5, -1)), ValueError, "does not hold the 24 entries"),
        (lambda: X.reshape((0, -1)), ValueError, "does not hold the 24 entries"),
        (lambda: X.reshape((-1, -1)), ValueError, "only one size"),
        (lambda: X.reshape((2.5, 4)), TypeError, r"shape\[0\]"),
        (lambda: X.sum(2), ValueError, "modes"),
        (lambda: X.sum([0, 0]), ValueError, "modes"),
        (lambda: X**0.5, ValueError, "use apply"),
        (lambda: X**-1, ValueError, "reciprocal"),
        (lambda: lr.concatenate([X, lr.ones((4, 5))]), ValueError, "differ only in mode 0"),
        (lambda: lr.concatenate([X, lr.ones((4,))], 1), ValueError, "differ only in mode 1"),
        (lambda: lr.concatenate([]), ValueError, "tensors is empty"),
        (lambda: (1j * X).to(torch.float64), TypeError, r"take its \.real"),
        (lambda: X.round(weights={0: [1j] * 4}), TypeError, r"weights\[0\] is complex"),
    ],
)
def test_bad_input_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
