"""Short descriptions of a run's inputs, by which a checkpoint knows its own."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.factors import Matrix
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor

_FREE = ("callback", "progress", "executor")


def describe(name: str, value: Any, depth: int = 3) -> Iterator[tuple[str, Any]]:
    """Names with plain values. An array is a list: its shape, and a weighted sum of its entries."""
    last = name.rpartition(".")[2]
    if last in _FREE or last.startswith("max_"):
        return
    if value is None or isinstance(value, str | int | float | np.number):
        yield name, value.item() if isinstance(value, np.number) else value
    elif isinstance(value, Tensor | np.ndarray):
        flat = (
            torch.as_tensor(value).detach().to("cpu", torch.float64).flatten().nan_to_num(0, 1, -1)
        )
        yield name, [*value.shape, float(flat @ _weights(len(flat)))]
    elif isinstance(value, Matrix):
        yield (
            name,
            [
                *value.shape,
                float(
                    _weights(value.shape[0]).numpy()
                    @ (value.to_scipy() @ _weights(value.shape[1]).numpy())
                ),
            ],
        )
    elif isinstance(value, LowRankTensor):
        yield (
            name,
            [*value.shape, float(_probe(value.shape).dot(value.detach().to("cpu", torch.float64)))],
        )
    elif isinstance(value, Operator):
        yield (
            name,
            [
                *value.shape,
                float(_probe(value.shape)._bilinear(value, _probe(value.shape)).detach()),
            ],
        )
    elif isinstance(value, ParameterGrid):
        yield from describe(name, torch.cat([*value.nodes, *value.weights]))
    elif isinstance(value, list | tuple):
        for k, item in enumerate(value):
            yield from describe(f"{name}[{k}]", item, depth)
    elif depth and hasattr(value, "__dict__") and not callable(value):
        if name:
            yield name, type(value).__name__
        for key, item in vars(value).items():
            yield from describe(f"{name}.{key.lstrip('_')}".lstrip("."), item, depth - 1)


def agree(a: Any, b: Any) -> bool:
    """Sums may differ by rounding errors, as they do between machines."""
    if isinstance(a, list) and isinstance(b, list):
        return a[:-1] == b[:-1] and math.isclose(a[-1], b[-1], rel_tol=1e-8)
    return bool(a == b)


def _weights(size: int) -> Tensor:
    found = 2 + torch.arange(size, dtype=torch.float64).square().cos()
    return found / (float(found.norm()) or 1.0)


def _probe(shape: Sequence[int]) -> LowRankTensor:
    found: LowRankTensor = FORMATS.get("tt")._from_factors([_weights(n)[:, None] for n in shape])
    return found
