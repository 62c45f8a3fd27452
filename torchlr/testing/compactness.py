"""A format that compresses its modes too must not lose that to the defaults of the hooks."""

from collections.abc import Callable
from typing import Any, TypeVar

import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchlr as lr
from torchlr.tensors.interface import LowRankTensor
from torchlr.testing.base import Kit, error

T = TypeVar("T")

_SIZE, _HUGE = 2**10, 2**44


class CompactnessTests(Kit):
    def smooth(self) -> LowRankTensor:
        """Of rank one, also over the digits of its indices."""
        return self.build([torch.linspace(0, 1, _SIZE, dtype=torch.float64).exp()] * 2).round(
            rtol=1e-12
        )

    def test_a_multiple_is_no_larger(self) -> None:
        x = self.smooth()
        for y in (2 * x, -x, x / 3):
            assert y.nbytes <= x.nbytes, (
                f"a multiple of a tensor of {x.nbytes} bytes has {y.nbytes}. By default it goes "
                "through _map_mode, which raises this format's ranks: override _scaled"
            )

    def test_a_cross_returns_no_needless_rank(self) -> None:
        x = self.smooth()
        found = lr.cross(x.entries, x.shape, format=self.format, rtol=1e-6).x
        assert error(found, x) < 1e-5
        assert not self.quasi_optimal or found.nbytes <= 4 * x.nbytes, (
            f"a cross takes {found.nbytes} bytes where {x.nbytes} suffice: _round leaves ranks "
            "that its tolerance does not need"
        )

    def test_compressed_modes_stay_compressed(self) -> None:
        if self.smooth().nbytes >= 8 * _SIZE:
            pytest.skip("the format stores its modes densely")
        x = _unexpanded("lr.ones", "_ones_of", lambda: lr.ones((_HUGE,) * 2, format=self.format))
        calls: list[tuple[str, str, Callable[[], torch.Tensor], float]] = [
            ("x.sum()", "_dot", x.sum, _HUGE**2),
            ("2 * x", "_scaled", lambda: (2 * x).sum(), 2 * _HUGE**2),
            ("x.norm()", "_norm", x.norm, _HUGE),
            ("x * x", "_hadamard", lambda: (x * x).sum(), _HUGE**2),
            ("x.entries", "_entries", lambda: x.entries([[_HUGE - 1, 5]])[0], 1),
            ("x[5]", "_slice_at and _squeeze", lambda: x[5].sum(), _HUGE),
        ]
        for name, hooks, call, expected in calls:
            assert error(_unexpanded(name, hooks, call), float(expected)) < 1e-12


def _unexpanded(name: str, hooks: str, call: Callable[[], T]) -> T:
    try:
        with _NoLargeArrays():
            return call()
    except (MemoryError, RuntimeError) as cause:
        raise AssertionError(
            f"{name} expands a mode, which this format stores compressed: override {hooks}"
        ) from cause


class _NoLargeArrays(TorchFunctionMode):
    """Stops a mode that is expanded step by step, before it fills the memory."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        found = func(*args, **(kwargs or {}))
        if isinstance(found, torch.Tensor) and found.numel() > 2**20:
            raise MemoryError(f"an array of {found.numel()} entries")
        return found
