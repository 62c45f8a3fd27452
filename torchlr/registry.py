"""The names of formats, solvers and problems.

Built-in and third-party plugins alike come from the entry point groups `torchlr.formats`,
`torchlr.solvers` and `torchlr.problems`, and are imported on first use.
"""

import sys
from functools import cached_property
from importlib import import_module, metadata
from typing import Any

from torchlr import checks


class Registry:
    """The plugins of one kind, all subclasses of the class `base` in `module`."""

    def __init__(self, kind: str, module: str, base: str) -> None:
        self._kind, self._module, self._base = kind, module, base
        self._classes: dict[str, type[Any]] = {}

    @cached_property
    def _entry_points(self) -> dict[str, metadata.EntryPoint]:
        found = metadata.entry_points(group=f"torchlr.{self._kind}s")
        # Built-in plugins go last, so that no other package can take over their names.
        ordered = sorted(found, key=lambda entry: entry.module.startswith("torchlr."))
        return {entry.name: entry for entry in ordered}

    def names(self) -> list[str]:
        return sorted({*self._entry_points, *self._classes})

    def registered(self) -> dict[str, type[Any]]:
        """The plugins that another process would not find."""
        return {name: c for name, c in self._classes.items() if name not in self._entry_points}

    def register(self, name: str, cls: type[Any]) -> None:
        if not isinstance(name, str) or not name:
            raise TypeError(f"name must be a non-empty string, got {name!r}")
        self._check(cls)
        if name in self.names() and _origin(self.get(name)) != _origin(cls):
            raise ValueError(f"the {self._kind} name {name!r} is taken by {self.get(name)}")
        self._classes[name] = cls

    def get(self, name: str) -> type[Any]:
        if not isinstance(name, str):
            raise TypeError(f"{self._kind} must be one of the names {self.names()}, got {name!r}")
        if name not in self._classes:
            if name not in self._entry_points:
                raise ValueError(checks.unknown(self._kind, name, self.names()))
            self._classes[name] = self._load(self._entry_points[name])
        return self._classes[name]

    def name_of(self, cls: type[Any]) -> str:
        """The name under which exactly this class is registered."""
        imported = [
            name
            for name, entry in self._entry_points.items()
            if getattr(sys.modules.get(entry.module), entry.attr, None) is cls
        ]
        names = imported + [name for name, known in self._classes.items() if known is cls]
        if not names:
            raise ValueError(
                f"{cls.__name__} is not a registered {self._kind}: "
                f"call register_{self._kind}(name, {cls.__name__}) first"
            )
        return names[0]

    def label(self, cls: type[Any]) -> str:
        """The name of a class, or its own if it is not registered."""
        try:
            return self.name_of(cls)
        except ValueError:
            return cls.__name__

    def _load(self, entry: metadata.EntryPoint) -> type[Any]:
        try:
            cls: type[Any] = entry.load()
            self._check(cls)
        except Exception as error:
            raise ImportError(
                f"the {self._kind} {entry.name!r} ({entry.value}) failed to load: "
                f"{type(error).__name__}: {error}"
            ) from error
        return cls

    def _check(self, cls: object) -> None:
        base = getattr(import_module(self._module), self._base)
        if not (isinstance(cls, type) and issubclass(cls, base)):
            raise TypeError(f"a {self._kind} must be a subclass of {self._base}, got {cls!r}")
        if missing := sorted(getattr(cls, "__abstractmethods__", ())):
            raise TypeError(f"{cls.__name__} does not implement {', '.join(missing)}")


def _origin(cls: type[Any]) -> tuple[str, str]:
    # A class defined again, as by running a notebook cell twice, may replace itself.
    return cls.__module__, cls.__qualname__


FORMATS = Registry("format", "torchlr.tensors.interface", "LowRankTensor")
SOLVERS = Registry("solver", "torchlr.drivers.base", "Solver")
PROBLEMS = Registry("problem", "torchlr.running.problem", "Problem")
KINDS = {"formats": FORMATS, "solvers": SOLVERS, "problems": PROBLEMS}


def available(kind: str) -> list[str]:
    """List the registered plugins, without importing any.

    Args:
        kind: "formats", "solvers" or "problems".

    Returns:
        Their names.

    >>> "tt" in lr.available("formats")
    True
    """
    checks.choice("kind", kind, KINDS)
    return KINDS[kind].names()


def register_format(name: str, cls: type[Any]) -> None:
    """Make a format available in this process.

    Args:
        name: what callers give as `format`.
        cls: a subclass of `LowRankTensor`.
    """
    FORMATS.register(name, cls)


def register_solver(name: str, cls: type[Any]) -> None:
    """Make a solver available in this process.

    Args:
        name: what callers give as `solver`.
        cls: a subclass of `LinearSolver`, `CrossSolver`, `CompletionSolver`, `RegressionSolver`,
            `EigenSolver`, `EvolutionSolver` or `Optimizer`.
    """
    SOLVERS.register(name, cls)
