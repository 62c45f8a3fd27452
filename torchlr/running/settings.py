"""A problem from its name and from settings given as text."""

import ast
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from torchlr import checks
from torchlr.registry import PROBLEMS
from torchlr.running.problem import Problem

_TRUTHS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def split_assignment(flag: str, text: str) -> tuple[str, str]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise ValueError(f"{flag} takes KEY=VALUE, got {text!r}")
    return key.replace("-", "_"), value


def parse_settings(name: str, assignments: Sequence[str]) -> dict[str, Any]:
    """The values of `--set`, each of the type of its setting. The last one for a key wins."""
    pairs = [split_assignment("--set", text) for text in assignments]
    return {key: parse_value(name, key, text) for key, text in pairs}


def parse_options(name: str, assignments: Sequence[str]) -> dict[str, Any]:
    """The values of `--option`: numbers, None, truths, or else the text as it is."""
    found: dict[str, Any] = {}
    for key, text in (split_assignment("--option", text) for text in assignments):
        if key in [entry.name for entry in dataclasses.fields(PROBLEMS.get(name))]:
            raise ValueError(f"{key} is a setting of {name}: give it with --set")
        found[key] = literal(text)
    return found


def literal(text: str) -> Any:
    try:
        value = ast.literal_eval(text.capitalize() if text.isalpha() else text)
    except (ValueError, SyntaxError, MemoryError, RecursionError):
        return text
    whole = isinstance(value, float) and "e" in text.lower() and value.is_integer()
    return int(value) if whole else value


def parse_value(name: str, key: str, text: str) -> Any:
    default = _default(name, key)
    try:
        if isinstance(default, bool):
            return _TRUTHS[text.lower()]
        if isinstance(default, int):
            return (
                int(float(text)) if "e" in text.lower() and float(text).is_integer() else int(text)
            )
        return float(text) if isinstance(default, float) else text
    except (KeyError, ValueError):
        kinds = {bool: "true or false", int: "an integer", float: "a number"}
        kind = next(words for cls, words in kinds.items() if isinstance(default, cls))
        raise ValueError(f"{key} must be {kind}, got {text!r}") from None


def make_problem(name: str, settings: Mapping[str, Any], *, small: bool) -> Problem:
    cls: type[Problem] = PROBLEMS.get(name)
    for key in settings:
        _default(name, key)
    defaults = cls.small if small else {}
    return cls(**{**defaults, **settings})


def _default(name: str, key: str) -> Any:
    defaults = {entry.name: entry.default for entry in dataclasses.fields(PROBLEMS.get(name))}
    if key not in defaults:
        raise ValueError(checks.unknown(f"{name} setting", key, defaults))
    return defaults[key]
