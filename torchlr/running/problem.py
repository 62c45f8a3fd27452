"""What a problem plugin implements, and how it declares its settings."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from torchlr import checks
from torchlr.limits import MAGNITUDE
from torchlr.running.report import Report

Value = TypeVar("Value", int, float, str, bool)


def setting(
    default: Value,
    help: str,
    *,
    least: float | None = None,
    above: float | None = None,
    below: float | None = None,
    most: float | Mapping[int, float] | None = None,
    infinite: bool = False,
    by_dimension: Mapping[int, Value] | None = None,
) -> Value:
    """Declare a setting of a `Problem`.

    Args:
        default: its value, whose type the setting takes.
        help: what `torchlr list` says about it.
        least, most: the smallest and the largest value. `most` may map each value of the setting
            `dimension` to a limit of its own.
        above, below: limits that are not allowed themselves.
        infinite: whether a number may be infinite.
        by_dimension: other defaults, by the value of the setting `dimension`.

    Returns:
        A field of the dataclass.
    """
    limits = {"least": least, "above": above, "below": below, "most": most, "infinite": infinite}
    given: Any = default
    if by_dimension:
        given = _UnsetInt(default) if isinstance(default, int) else _UnsetFloat(default)
        help += "".join(f"; {value:.4g} in {k}D" for k, value in by_dimension.items())
    metadata = {"help": help, "by_dimension": by_dimension, **limits}
    found: Value = field(default=given, metadata=metadata)
    return found


class _UnsetInt(int):
    """A default that can be told from the same number given by the user."""


class _UnsetFloat(float):
    """Likewise."""


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """A ready-made problem: a frozen dataclass whose fields are its settings.

    The first line of the docstring is what `torchlr list` shows.

    Attributes:
        small: for the class, the settings of an instance that takes a few seconds.
        headline: the figures that the table of `compare` shows.
        baselines: methods without tensors, for `compare`. Each is a function of the problem, and
            returns its answer, or a dict that has that as "x" beside any figures.
        resumable: whether `run` takes a `checkpoint`, as it does if it passes its choices to
            `minimize`.
    """

    small: ClassVar[dict[str, Any]] = {}
    headline: ClassVar[tuple[str, ...]] = ()
    baselines: ClassVar[Mapping[str, Callable[[Any], Any]]] = {}
    resumable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for entry in dataclasses.fields(self):
            if isinstance(value := getattr(self, entry.name), _UnsetInt | _UnsetFloat):
                other = entry.metadata["by_dimension"].get(vars(self)["dimension"], value)
                object.__setattr__(self, entry.name, other)
            if isinstance(entry.default, int | float) and not isinstance(entry.default, bool):
                _check_setting(entry, getattr(self, entry.name), vars(self).get("dimension"))

    @abstractmethod
    def run(self, **choices: Any) -> Report:
        """Solve the problem.

        Args:
            **choices: `progress`, and whichever of `format`, `solver`, `linear_solver`,
                `cross_solver`, `executor`, `checkpoint` and other options of the solver the user
                has given.

        Returns:
            A `Report`.
        """


def _check_setting(entry: dataclasses.Field[Any], value: Any, dimension: Any) -> None:
    name, limits = entry.name, entry.metadata
    if isinstance(entry.default, int):
        checks.integer(name, value, minimum=None)
    elif isinstance(value, bool) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, got {value!r}")
    elif math.isnan(value) or (math.isinf(value) and not limits.get("infinite")):
        raise ValueError(f"{name} must be a finite number, got {value}")
    elif not (name.endswith("tol") or limits.get("infinite") or _has_usual_size(value)):
        sizes = f"from {1 / MAGNITUDE:g} to {MAGNITUDE:g}"
        raise ValueError(f"{name} must be of a size {sizes}, got {value:g}")
    if limits.get("least") is not None and value < limits["least"]:
        raise ValueError(f"{name} must be at least {limits['least']}, got {value}")
    if limits.get("above") is not None and value <= limits["above"]:
        raise ValueError(f"{name} must be above {limits['above']}, got {value}")
    if limits.get("below") is not None and value >= limits["below"]:
        raise ValueError(f"{name} must be below {limits['below']}, got {value}")
    most, where = limits.get("most"), ""
    if isinstance(most, Mapping):
        most, where = most.get(dimension), f" in {dimension}D"
    if most is not None and value > most:
        raise ValueError(f"{name} must be at most {most:,}{where}, got {value:,}")


def _has_usual_size(value: float) -> bool:
    return value == 0 or 1 / MAGNITUDE <= abs(value) <= MAGNITUDE


def describe_range(entry: dataclasses.Field[Any]) -> str:
    """The limits of a setting, such as "≥ 2, ≤ 1,000"."""
    parts = []
    for key, sign in {"least": "≥", "above": ">", "most": "≤", "below": "<"}.items():
        if isinstance(limit := entry.metadata.get(key), Mapping):
            parts += [f"{sign} {value:,} in {k}D" for k, value in limit.items()]
        elif limit is not None:
            parts.append(f"{sign} {limit:,}")
    return ", ".join(parts)
