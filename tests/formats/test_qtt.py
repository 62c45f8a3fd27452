"""The quantised train keeps its advantage, and the kit notices a format that does not."""

import pytest
import torch

import torchlr as lr
from torchlr.testing import FormatTests
from torchlr.testing.base import error


def wave(index):
    return (index.sum(1).double() / 300).sin() + (index[:, 0].double() / 500).exp()


@pytest.mark.parametrize("weighted", [False, True])
def test_a_cross_has_the_ranks_of_the_digits(weighted):
    exact = wave(torch.cartesian_prod(*[torch.arange(1024)] * 2)).reshape(1024, 1024)
    found = lr.cross(wave, exact.shape, format="qtt", rtol=1e-7).x
    if weighted:
        weights = {1: 1 + torch.rand(1024, generator=torch.Generator().manual_seed(0))}
        found = lr.apply(torch.neg, -found, rtol=1e-7, weights=weights)
    assert error(found, exact) < 2e-7
    assert max(found.ranks) == 3


def test_fibres_of_any_size_keep_their_digits():
    x = torch.linspace(1, 2, 64, dtype=torch.float64)
    factors = [torch.stack([1e-20 * x, x.sin()], 1), torch.stack([1e20 * x.sqrt(), x], 1)]
    assert error(lr.from_factors(factors, format="qtt"), factors[0] @ factors[1].T) < 1e-13


@pytest.mark.parametrize("hook", ["_ones_of", "_scaled", "_slice_at"])
def test_the_kit_names_a_missing_hook(monkeypatch, hook):
    monkeypatch.delattr(lr.QTT, hook)
    kit = type("Kit", (FormatTests,), {"format": "qtt"})()
    with pytest.raises(AssertionError, match=f"override {hook}"):
        kit.test_compressed_modes_stay_compressed()
