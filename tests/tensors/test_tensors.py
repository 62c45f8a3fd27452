"""The checks of the interface, which all formats share."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch

import torchlr as lr
from tests.dense import relative

X = lr.randn((3, 4, 5), 2)


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: lr.ones((3, 0)), ValueError, r"shape\[1\] must be at least 1"),
        (lambda: lr.ones(3), TypeError, "shape must be a sequence"),
        (lambda: lr.ones((3, 2.5)), TypeError, r"shape\[1\] must be an integer"),
        (lambda: lr.ones((3,), format="ttt"), ValueError, "Did you mean 'tt'. Known: .*tt"),
        (lambda: lr.ones((3,), dtype=torch.int64), TypeError, "dtype must be"),
        (lambda: lr.randn((3, 3), 0), ValueError, "rank must be at least 1"),
        (lambda: lr.from_dense(3.0), ValueError, "at least one mode"),
        (lambda: lr.from_dense([[1, 2], [3]]), TypeError, "array must be an array of numbers"),
        (lambda: lr.from_dense("abc"), TypeError, "array must be an array of numbers"),
        (lambda: lr.from_dense(np.ma.masked_equal([1.0, 2.0], 2)), ValueError, "NaN"),
        (lambda: lr.from_factors([]), ValueError, "factors is empty"),
        (lambda: lr.from_factors([np.ones((3, 2)), np.ones((2, 3))]), ValueError, "3 columns"),
        (lambda: X.round(rtol=-1), ValueError, "rtol must be finite and non-negative"),
        (lambda: X.round(rtol=math.nan), ValueError, "rtol must be finite"),
        (lambda: X.round(max_rank=0), ValueError, "max_rank must be at least 1"),
        (lambda: X.round(weights={0: [1, 0, 1]}), ValueError, r"weights\[0\] must be positive"),
        (lambda: X.contract({3: [1]}), ValueError, "has modes 0 to 2"),
        (lambda: X.contract({1: [1, 2]}), ValueError, r"vectors\[1\] must be a vector of size 4"),
        (lambda: X.contract({2: [1] * 5, -1: [1] * 5}), ValueError, "one mode twice"),
        (lambda: X.mode_product(np.ones((4, 2)), 1), ValueError, "mode 1 has size 4"),
        (lambda: X.entries([[0, 4, 0]]), IndexError, r"indices\[0, 1\] is 4.*start at 0"),
        (lambda: X.entries([0, 1, 0]), ValueError, r"shape \(N, 3\)"),
        (lambda: X.entries([[0.0, 1.0, 0.0]]), TypeError, "must hold integers"),
        (lambda: X[3], IndexError, "out of range for mode 0"),
        (lambda: X[0, 0, 0, 0], IndexError, "too many indices"),
        (lambda: X[:, 2:2], IndexError, "selects nothing"),
        (lambda: X[[0, 1], [0, 1]], IndexError, "entries"),
        (lambda: X + np.ones((3, 4, 5)), TypeError, "from_dense"),
        (lambda: X * math.inf, ValueError, "is infinity"),
        (lambda: X / 0, ZeroDivisionError, "by zero"),
        (lambda: X.dot(np.ones((3, 4, 5))), TypeError, "must be a low-rank tensor"),
        (lambda: np.asarray(X), TypeError, "to_dense"),
        (lambda: lr.combine([1], [X, X]), ValueError, "1 coefficients for 2 tensors"),
        (lambda: lr.combine([math.nan], [X]), ValueError, r"coefficients\[0\] is NaN"),
    ],
)
def test_bad_input_names_its_cause(call, kind, message):
    with pytest.raises(kind, match=message):
        call()


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        torch.from_numpy,
        scipy.sparse.coo_matrix,
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.uint8),
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.broadcast_to(a, a.shape),
    ],
)
def test_arrays_of_every_kind_are_taken(convert):
    values = np.arange(6.0).reshape(2, 3)
    assert relative(lr.from_dense(convert(values)), values) < 1e-14


def test_mixed_precisions_give_float64():
    assert (X.to(torch.float32) + X).dtype == X.to(torch.float32).dot(X).dtype == torch.float64


def test_tensors_can_be_copied_and_sent_to_other_processes():
    assert relative(copy.deepcopy(X), X) == relative(pickle.loads(pickle.dumps(X)), X) == 0
