"""Public names that a package loads only when they are first used."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any


def loaded(namespace: dict[str, Any], exports: Mapping[str, Sequence[str]], name: str) -> object:
    """Import a name into a package's `namespace`. `exports` has the names of each core module."""
    for module, names in exports.items():
        if name in names:
            namespace[name] = getattr(import_module(f"torchlr.{module}"), name)
            return namespace[name]
    raise AttributeError(f"module {namespace['__name__']!r} has no attribute {name!r}")
