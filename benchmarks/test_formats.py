"""Our kernels against our own plain QR and SVD, and against each other."""

import numpy as np
import pytest
import torch

import torchlr as lr
from torchlr.formats.trees import rounding as trees
from torchlr.formats.tt import rounding, trains
from torchlr.linalg.truncation import Truncation

RTOL = 1e-8


def plain(x):
    """Rounding without sketches."""
    if isinstance(x, lr.TT):
        found = rounding.truncate(rounding.orthogonalize(trains.Plain(x.cores)), Truncation(RTOL))
        return lr.TT._of(trains.flip(found.scaled()))
    return x._of(trees.truncate(trees.orthogonalize(x._formed), Truncation(RTOL)).scaled())


def against(exact):
    return lambda x: (float((x - exact).norm() / exact.norm()), max(x.ranks))


@pytest.mark.parametrize("name", ["torchlr plain", "torchlr"])
@pytest.mark.parametrize("rank", [60, 200])
def test_nothing_to_truncate(measure, name, rank):
    x = lr.randn((16,) * 12, rank)
    call = (lambda: plain(x)) if "plain" in name else lambda: x.round(rtol=RTOL)
    measure(f"round {rank} → {rank}", name, lambda m: call, against(x), RTOL)


@pytest.mark.parametrize("format", ["tt", "ht-linear"])
@pytest.mark.parametrize("rank", [25, 60])
def test_plain_rounding_on_the_linear_tree(measure, format, rank):
    half = lr.randn((16,) * 20, rank)
    x = type(lr.ones((1,), format=format))._from_train(half + half)
    case = f"plain round {2 * rank} → {rank}"
    measure(case, f"torchlr {format}", lambda m: lambda: plain(x), against(2 * half), RTOL)


@pytest.mark.parametrize("order", [20, 200])
@pytest.mark.parametrize("format", ["tt", "ht", "ht-linear"])
def test_time_is_linear_in_the_order(measure, format, order):
    x = lr.randn((8,) * order, 8, format=format)
    indices = np.random.default_rng(0).integers(8, size=(1000, order))

    def call():
        y = lr.combine([1, 1], [(x + x).round(), lr.multiply(x, x._ones())])
        return y, y.dot(x), y.norm(), y.entries(indices), y[0]

    judge = lambda results: against(3 * x)(results[0])  # noqa: E731
    measure(f"{format}: eight operations", f"torchlr order {order}", lambda m: call, judge, RTOL)


@pytest.mark.parametrize("name", ["torchlr", "torchlr plain"])
@pytest.mark.parametrize("kind", ["sum", "product"])
@pytest.mark.parametrize(
    ("format", "shape", "rank"),
    [("ht", (32,) * 8, 8), ("ht", (32,) * 8, 14), ("tucker", (100,) * 4, 8)],
    ids=str,
)
def test_sketches_on_trees(measure, format, shape, rank, kind, name):
    rates = torch.linspace(0, 7, rank, dtype=torch.float64)
    factors = [
        (torch.linspace(0, 3, n, dtype=torch.float64)[:, None] * (rates - 3.5)).exp() for n in shape
    ]
    x = lr.from_factors([factor / factor.norm(dim=0) for factor in factors], format=format)
    exact = 8 * x if kind == "sum" else plain(x * x)
    calls = {
        ("sum", "torchlr"): lambda: lr.combine([1] * 8, [x] * 8),
        ("sum", "torchlr plain"): lambda: plain(sum([x] * 7, x)),
        ("product", "torchlr"): lambda: lr.multiply(x, x),
        ("product", "torchlr plain"): lambda: plain(x * x),
    }
    measure(
        f"{format}, rank {rank}: rounded {kind}",
        name,
        lambda m: calls[kind, name],
        against(exact),
        2 * RTOL,
    )


@pytest.mark.parametrize("method", ["solve", "cross", "newton-schulz"])
@pytest.mark.parametrize("shape", [(16,) * 10, (2000, 9, 9, 9, 9, 9)], ids=["order", "mode"])
def test_reciprocal(measure, shape, method):
    x = lr.from_factors([np.exp(np.outer(np.linspace(0, 1, n), [0, 0.5, -0.3])) for n in shape])
    ones = lr.ones(shape)

    def judge(found):
        return float((x * found - ones).norm() / ones.norm()), max(found.ranks)

    call = lambda: lr.reciprocal(x, method=method, rtol=1e-6)  # noqa: E731
    measure(f"reciprocal, order {len(shape)}", f"torchlr {method}", lambda m: call, judge, 1.01e-6)
