"""These tests run on the device that TORCHLR_DEVICE names, and by default on a mock of one."""

import os

import pytest
import torch

from tests.devices import mock

# The mock is slow, so the kits meet it only when it is asked for by name.
collect_ignore = [] if "TORCHLR_DEVICE" in os.environ else ["test_kits.py"]


@pytest.fixture
def mock_device(monkeypatch):
    monkeypatch.setattr(torch, "Generator", mock.generator)
    with mock.MockDevice() as mode:
        yield mode


@pytest.fixture
def device(request):
    if (name := os.environ.get("TORCHLR_DEVICE", "mock")) == "mock":
        request.getfixturevalue("mock_device")
        return mock.DEVICE
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (AssertionError, RuntimeError, TypeError) as error:
        pytest.skip(f"there is no device {name} with double precision: {error}")
