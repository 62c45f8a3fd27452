"""The kit accepts formats that are neither trains nor binary trees."""

import pytest
import torch

import torchlr as lr
from tests.dense import relative
from tests.formats.outsiders import CP, Interleaved, Ring
from torchlr.registry import FORMATS
from torchlr.testing import FormatTests


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for name, cls in (("ring", Ring), ("cp", CP), ("interleaved", Interleaved)):
        monkeypatch.setitem(FORMATS._classes, name, cls)


class TestRing(FormatTests):
    format = "ring"


class TestCP(FormatTests):
    format = "cp"
    max_order = 4
    quasi_optimal = False


class TestInterleaved(FormatTests):
    format = "interleaved"
    max_order = 7


def test_a_ring_of_a_higher_closing_rank_has_its_traces():
    cores = torch.randn(3, 2, 4, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    assert relative(Ring(cores), torch.einsum("aib,bjc,cka->ijk", *cores)) < 1e-14


@pytest.mark.parametrize(
    ("tree", "message"),
    [((0, 1), r"lacks the modes \[2\]"), ((0, (1, 1, 2)), "mode 1 twice"), ("wide", "unknown")],
)
def test_a_wrong_tree_is_blamed_on_its_hook(tree, message):
    class Wrong(lr.TreeTensor):
        _dimension_tree = classmethod(lambda cls, order: tree)

    FORMATS._classes["ring"] = Wrong
    with pytest.raises(ValueError, match=message) as raised:
        lr.ones((2, 3, 4), format="ring")
    assert "Wrong._dimension_tree(3)" in str(raised.value)


def test_nodes_that_do_not_fit_the_tree_are_blamed_on_their_hook():
    x = lr.randn((3,) * 5, 2, format="interleaved")
    with pytest.raises(ValueError, match=r"Interleaved._to_nodes\(\)\[5\] has shape"):
        lr.toolkit.trees.to_nodes(Interleaved(5, [*x.nodes[:5], x.nodes[5][1:], *x.nodes[6:]]))
