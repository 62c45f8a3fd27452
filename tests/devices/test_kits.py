"""The conformance kits, with every low-rank tensor that they make moved to the device."""

import sys
from types import SimpleNamespace

import pytest

import torchlr as lr
from tests.formats import test_conformance as formats
from tests.solvers import test_conformance as solvers
from torchlr import testing
from torchlr.drivers import eigsh

KITS = (
    testing.FormatTests,
    testing.LinearSolverTests,
    testing.EigenSolverTests,
    testing.EvolutionSolverTests,
)


@pytest.fixture(autouse=True)
def tensors_on_the_device(device, monkeypatch):
    def moved(make):
        return lambda *args, **kwargs: make(*args, **kwargs).to(device)

    makers = ("from_dense", "from_factors", "ones", "zeros", "randn", "load")
    names = {name: getattr(lr, name) for name in lr.__all__}
    view = SimpleNamespace(**names | {name: moved(names[name]) for name in makers})
    for name, module in list(sys.modules.items()):
        if name.startswith("torchlr.testing.") and hasattr(module, "lr"):
            monkeypatch.setattr(module, "lr", view)
    monkeypatch.setattr(eigsh, "_like", moved(eigsh._like))


globals().update(
    (name, cls)
    for name, cls in (vars(formats) | vars(solvers)).items()
    if name.startswith("Test") and issubclass(cls, KITS)
)
