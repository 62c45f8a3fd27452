"""Short descriptions of a run's inputs, which tell whether a checkpoint belongs to it."""

import hashlib
import math
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers.base import Solver
from torchlr.linalg.arrays import Array
from torchlr.linalg.factors import Matrix
from torchlr.models.model import Model
from torchlr.models.state_equation import StateEquation
from torchlr.operators.operator import Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor

# These may change in a resumed run, as a solver's options that start with max_ may.
_FREE = ("callback", "progress", "executor", "time_limit")
DETAILS = "[]"  # After a name: the keys of a dict, the length of a list, or more on an array.
LIST = "a list"  # This stands for a list or a tuple, whose items follow.

Pairs = Iterator[tuple[str, Any]]


def describe(name: str, value: Any, *, limits: bool = False) -> Pairs:
    """Yield pairs of a name and a plain value that describe a statement, a solver or an option.

    An array is described by a list of its shape and a weighted sum of its entries. Functions are
    left out, and so are a solver's options that only limit a run, unless `limits` is set.

    Objects gain and lose attributes, from release to release and as they keep what they compute. So
    a name that only one of two descriptions has is no difference, and each dict and list has a pair
    that says which items it holds.
    """
    return iter(()) if name in _FREE else _Walk(limits=limits).pairs(name, value, 3)


def describe_setting(name: str, value: Any) -> Pairs:
    """Like `describe`, for a value that a user gave to be compared: all names, at any depth."""
    return _Walk(limits=True, thorough=True).pairs(name, value, math.inf)


def digest(pairs: Iterable[tuple[str, Any]]) -> str:
    """A short text for a description. It seldom differs by the rounding errors of a machine."""

    def rounded(value: Any) -> Any:
        if isinstance(value, list):
            return [rounded(item) for item in value]
        return f"{value:.8e}" if isinstance(value, float) else value

    text = repr([(name, rounded(value)) for name, value in pairs])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


@dataclass(frozen=True)
class _Walk:
    """A place in the walk through a value and all that it holds.

    Attributes:
        limits, thorough: as in `describe`, and whether this is `describe_setting`.
        private: whether the value is in a private attribute, whose dicts and lists may be caches.
        owners: the ids of the objects that hold the value.
    """

    limits: bool
    thorough: bool = False
    private: bool = False
    owners: tuple[int, ...] = ()

    def pairs(self, name: str, value: Any, depth: float) -> Pairs:
        if id(value) in self.owners or isinstance(value, StateEquation):
            return  # Its owner has all that it holds.
        value = value.item() if isinstance(value, np.generic) else value
        inner = replace(self, owners=(*self.owners, id(value)))
        if value is None or isinstance(value, str | int | float):
            yield name, value
        elif isinstance(value, os.PathLike):
            yield name, os.fsdecode(value)
        elif isinstance(value, Tensor | np.ndarray):
            yield from self._array(name, value)
        elif isinstance(value, Matrix | LowRankTensor | Operator):
            yield name, [*value.shape, weighted_sum(value)]
        elif isinstance(value, ParameterGrid):
            yield from _grid(name, value)
        elif isinstance(value, Parametric):
            yield name, [*value.shape, weighted_sum(value._fingerprint())]
            yield from _grid(f"{name}.laws", ParameterGrid(value.parameters, nodes=3))
        elif isinstance(value, list | tuple):
            if not self.private:
                yield from [(name, LIST), (name + DETAILS, len(value))]
            for k, item in enumerate(value):
                yield from inner.pairs(f"{name}[{k}]", item, depth)
        elif isinstance(value, Mapping | Set):
            yield from () if self.private else inner._collection(name, value, depth)
        elif self.thorough and not self.private:
            yield from inner._anything(name, value)
        elif depth and hasattr(value, "__dict__") and not callable(value):
            yield name, type(value).__name__
            yield from inner._attributes(name, value, vars(value), depth - 1)

    def _collection(self, name: str, value: Mapping[Any, Any] | Set[Any], depth: float) -> Pairs:
        yield name, type(value).__name__
        yield name + DETAILS, {"keys": sorted(map(_text, value))}
        for key, item in value.items() if isinstance(value, Mapping) else ():
            yield from self.pairs(f"{name}[{_text(key)}]", item, depth)

    def _attributes(self, name: str, owner: Any, items: Mapping[str, Any], depth: float) -> Pairs:
        for key, item in items.items():
            last = key.lstrip("_")
            is_limit = isinstance(owner, Solver) and last.startswith("max_")
            if isinstance(owner, Model) and key == "_runs":
                continue
            if (last in _FREE and not self.thorough) or (is_limit and not self.limits):
                continue
            walk = replace(self, private=True) if last != key else self
            yield from walk.pairs(f"{name}.{last}", item, min(depth, 3) if walk.private else depth)

    def _anything(self, name: str, value: Any) -> Pairs:
        """Any other object: by its attributes, or else by its name or its text."""
        if isinstance(getattr(value, "__qualname__", None), str):
            yield name, value.__qualname__
            return
        if isinstance(value, ModuleType):
            yield name, value.__name__
            return
        attributes = dict(getattr(value, "__dict__", {}))
        yield name, type(value).__name__
        if isinstance(value, partial):
            attributes |= {"func": value.func, "args": value.args, "keywords": value.keywords}
        elif isinstance(value, torch.nn.Module):
            attributes = {"state": dict(value.state_dict())}
        elif hasattr(value, "dist") and hasattr(value, "kwds"):  # A frozen distribution of scipy.
            attributes = {"dist": value.dist.name, "args": value.args, "kwds": value.kwds}
        elif hasattr(value, "to_numpy") and hasattr(value, "keys"):  # A table of pandas.
            attributes = {"keys": list(value.keys()), "values": value.to_numpy()}
        elif isinstance(state := object.__getstate__(value), tuple):
            attributes |= state[1]  # Its slots.
        elif not attributes and " at 0x" not in (text := repr(value)):
            yield name + DETAILS, text
        yield from self._attributes(name, value, attributes, math.inf)

    def _array(self, name: str, value: Tensor | Array) -> Pairs:
        if isinstance(value, np.ndarray) and value.dtype.kind not in "biufc":
            yield from self.pairs(name, value.tolist(), 3)
            return
        given = value.detach() if isinstance(value, Tensor) else torch.from_numpy(value.copy())
        given = given if given.layout is torch.strided else given.to_dense()
        yield name, [*value.shape, weighted_sum(given.real)]
        if given.is_complex():
            given = torch.stack([given.real, given.imag])
        if self.thorough:
            # A sum hides the small entries among large ones. Nine digits of each are compared.
            fractions, powers = np.frexp(given.to("cpu", torch.float64).numpy())
            rounded = np.ldexp(np.round(fractions * 2**30), powers - 30) + 0.0
            yield name + DETAILS, [zlib.crc32(rounded.astype("<f8").tobytes())]
        else:  # The sum takes an infinite bound for 1.
            yield name + DETAILS, [weighted_sum(~given.isfinite())]


def _grid(name: str, grid: ParameterGrid) -> Pairs:
    # Each by itself, since one that is large would hide the others in a sum.
    for k, nodes in enumerate(grid.independent.nodes):
        yield from describe(f"{name}[{grid.distributions._label(k)}]", nodes)
    # Older checkpoints identify a grid by its mapped rules, and must still resume.
    mapped = ParameterGrid(grid.distributions, nodes=grid.shape, rules="mapped")
    yield from describe(name, torch.cat([*mapped.independent.nodes, *mapped.weights]))
    yield from describe(f"{name}.rules", torch.cat([*grid.independent.nodes, *grid.weights]))
    yield from describe(f"{name}.corner", grid.points(np.zeros((1, len(grid.shape)), int)))
    for k, (_, joint) in enumerate(grid.distributions._joints):
        for j, law in enumerate(joint.marginals):
            yield f"{name}.joints[{k}][{j}]", [1, float(law.mean() + law.std() / 3)]
    yield from describe(f"{name}.correlation", grid.distributions._root)


def _text(key: Any) -> str:
    """The same text for equal keys, in every process."""
    if isinstance(key, frozenset):
        return f"{{{', '.join(sorted(map(_text, key)))}}}"
    if isinstance(key, tuple):
        return f"({', '.join(map(_text, key))})"
    key = key.item() if isinstance(key, np.generic) else key
    return re.sub(" at 0x[0-9a-fA-F]+", "", repr(os.fspath(key) if isinstance(key, Path) else key))


def agree(a: Any, b: Any, rtol: float = 1e-8) -> bool:
    """Compare two descriptions, allowing for rounding errors that differ between machines."""
    if isinstance(a, list) and isinstance(b, list) and a and b and isinstance(a[-1], float):
        return a[:-1] == b[:-1] and math.isclose(a[-1], b[-1], rel_tol=rtol)
    return bool(a == b or (a != a and b != b))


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
