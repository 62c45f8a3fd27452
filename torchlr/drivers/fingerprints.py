"""Short descriptions of a run's inputs, which tell whether a checkpoint belongs to it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.arrays import Array
from torchlr.linalg.factors import Matrix
from torchlr.models.state_equation import StateEquation
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor

# These may change in a resumed run, as all options that start with max_ may.
_FREE = ("callback", "progress", "executor", "time_limit")


def describe(
    name: str, value: Any, depth: int = 3, *, limits: bool = False
) -> Iterator[tuple[str, Any]]:
    """Yield pairs of a name and a plain value that describe `value`.

    An array is described by a list of its shape and a weighted sum of its entries.

    The options that only limit a run are left out, unless `limits` is set.
    """
    last = name.rpartition(".")[2]
    if last in _FREE or (last.startswith("max_") and not limits):
        return
    if value is None or isinstance(value, str | int | float | np.number):
        yield name, value.item() if isinstance(value, np.number) else value
    elif isinstance(value, Tensor | np.ndarray | Matrix | LowRankTensor | Operator):
        yield name, [*value.shape, weighted_sum(value)]
    elif isinstance(value, ParameterGrid):
        # Each by itself, since one that is large would hide the others in a sum.
        for k, nodes in enumerate(value.independent.nodes):
            yield from describe(f"{name}[{value.distributions._label(k)}]", nodes)
        # Older checkpoints identify a grid by its mapped rules, and must still resume.
        mapped = ParameterGrid(value.distributions, nodes=value.shape, rules="mapped")
        yield from describe(name, torch.cat([*mapped.independent.nodes, *mapped.weights]))
        yield from describe(f"{name}.rules", torch.cat([*value.independent.nodes, *value.weights]))
        yield from describe(f"{name}.corner", value.points(np.zeros((1, len(value.shape)), int)))
        yield from describe(f"{name}.correlation", value.distributions._root)
    elif isinstance(value, Parametric):
        yield name, [*value.shape, weighted_sum(value._fingerprint())]
        yield from describe(f"{name}.laws", ParameterGrid(value.parameters, nodes=3))
    elif isinstance(value, StateEquation):
        return  # Its owner has all that it holds.
    elif isinstance(value, list | tuple):
        for k, item in enumerate(value):
            yield from describe(f"{name}[{k}]", item, depth, limits=limits)
    elif depth and hasattr(value, "__dict__") and not callable(value):
        if name:
            yield name, type(value).__name__
        for key, item in vars(value).items():
            yield from describe(
                f"{name}.{key.lstrip('_')}".lstrip("."), item, depth - 1, limits=limits
            )


def agree(a: Any, b: Any) -> bool:
    """Compare two descriptions, allowing for rounding errors that differ between machines."""
    if isinstance(a, list) and isinstance(b, list):
        return a[:-1] == b[:-1] and math.isclose(a[-1], b[-1], rel_tol=1e-8)
    return bool(a == b)


def weighted_sum(value: Tensor | Array | Matrix | LowRankTensor | Operator) -> float:
    if isinstance(value, Matrix):
        left, right = (_weights(size).numpy() for size in value.shape)
        return float(left @ (value.to_scipy() @ right))
    if isinstance(value, LowRankTensor):
        return float(_probe(value.shape).dot(value.detach().to("cpu", torch.float64)))
    if isinstance(value, Operator):
        probe = _probe(value.shape)
        return float(probe._bilinear(value, probe).detach())
    flat = torch.as_tensor(value, device="cpu").detach().to("cpu", torch.float64).flatten()
    return float(flat.nan_to_num(nan=0, posinf=1, neginf=-1) @ _weights(len(flat)))


def _weights(size: int) -> Tensor:
    found = 2 + torch.arange(size, dtype=torch.float64, device="cpu").square().cos()
    return found / (float(found.norm()) or 1.0)


def _probe(shape: Sequence[int]) -> LowRankTensor:
    found: LowRankTensor = FORMATS.get("tt")._from_factors([_weights(n)[:, None] for n in shape])
    return found
