"""`lr.laplacian` against its stencil and its closed-form eigenvectors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchlr as lr
from tests.dense import matrix_of, relative, stencil

ENDS = st.just(("periodic",) * 2) | st.tuples(*[st.sampled_from(["dirichlet", "neumann"])] * 2)


def second_difference(size, ends):
    matrix = stencil(size).toarray()
    for place, end in zip((0, -1), ends, strict=True):
        matrix[place, place] -= end == "neumann"
        matrix[place, -1 - place] -= end == "periodic"
    return matrix


@given(st.lists(st.tuples(st.integers(1, 12), ENDS, st.floats(0.1, 3)), min_size=1, max_size=2))
def test_it_is_the_sum_of_second_differences(axes):
    shape, boundary, spacing = map(list, zip(*axes, strict=True))
    terms = [{k: second_difference(n, ends) / h**2} for k, (n, ends, h) in enumerate(axes)]
    expected = matrix_of(terms, shape)
    for format in (None, "qtt"):
        A = lr.laplacian(shape, format=format, boundary=boundary, spacing=spacing)
        np.testing.assert_allclose(A.to_dense(), expected, atol=1e-11)
        x = lr.randn(shape, 2, format=format or "ht")
        found = (A @ x).to_dense().flatten()
        np.testing.assert_allclose(found, expected @ x.to_dense().flatten().numpy(), atol=1e-9)


@pytest.mark.parametrize(
    ("ends", "points", "wave", "frequency"),
    [
        ("dirichlet", (np.arange(64) + 1) / 65, np.sin, np.pi),
        ("neumann", (np.arange(64) + 0.5) / 64, np.cos, np.pi),
        ("periodic", np.arange(64) / 64, np.sin, 2 * np.pi),
        (("dirichlet", "neumann"), (np.arange(64) + 1) / 64.5, np.sin, np.pi / 2),
        (("neumann", "dirichlet"), (np.arange(64) + 0.5) / 64.5, np.cos, np.pi / 2),
    ],
)
def test_the_default_box_is_the_unit_cube(ends, points, wave, frequency):
    u = wave(frequency * points)
    found = lr.laplacian((64,), boundary=[ends]) @ lr.from_dense(u)
    assert relative(found, frequency**2 * u) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundary": "robin"}, "boundary"),
        ({"boundary": [("periodic", "neumann"), "neumann"]}, "at both ends"),
        ({"boundary": ["neumann"] * 3}, "3 items"),
        ({"spacing": 0}, "spacing"),
        ({"shape": (2**40,)}, 'format="qtt"'),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        lr.laplacian(**{"shape": (4, 4), **options})


def test_a_huge_dense_form_is_refused():
    with pytest.raises(MemoryError):
        lr.laplacian((2**30,), format="qtt").to_dense()
