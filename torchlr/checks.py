"""Checks of scalar arguments and names. Each error names the argument and the cause."""

import difflib
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from torchlr import limits


class Default(float):
    """The default of an option, which a solver can tell from the same number given by the
    caller."""


class DefaultName(str):
    """As `Default`, for a name."""


def integer(name: str, value: Any, *, minimum: int | None = 1, maximum: int | None = None) -> int:
    """Check an integer.

    Args:
        name: that of the argument, for errors.
        value: what the caller gave.
        minimum, maximum: its limits, each of which may be None.

    Returns:
        The int.

    Raises:
        TypeError, ValueError: if it is no integer, or is out of that range.
    """
    if isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    try:
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if minimum is not None and result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {result}")
    if maximum is not None and result > maximum:
        raise ValueError(f"{name} must be at most {maximum:,}, got {result:,}")
    return result


def number(name: str, value: Any, *, allow_zero: bool = False) -> float:
    """Check a finite, positive number.

    Args:
        name: that of the argument, for errors.
        value: what the caller gave.
        allow_zero: whether it may be zero.

    Returns:
        The float.

    Raises:
        TypeError, ValueError: if it is no number, or is out of that range.
    """
    if isinstance(value, bool | complex) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    result = float(value)
    if not math.isfinite(result) or result < 0 or (result == 0 and not allow_zero):
        kind = "non-negative" if allow_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, got {result}")
    return result


def fraction(name: str, value: Any) -> float:
    """Check a number that must lie strictly between 0 and 1.

    Args:
        name: that of the argument, for errors.
        value: what the caller gave.

    Returns:
        The float.

    Raises:
        TypeError, ValueError: if it is no number, or is out of that range.
    """
    if hasattr(value, "__float__") and not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value}")
    return number(name, value)


def shape(name: str, value: Any, largest: int | None = None) -> tuple[int, ...]:
    """Return `value` as the mode sizes of a tensor."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must be a sequence of mode sizes, such as (4, 5), got {value!r}")
    sizes = tuple(integer(f"{name}[{k}]", size, maximum=largest) for k, size in enumerate(value))
    if not sizes:
        raise ValueError(f"{name} must have at least one mode")
    if len(sizes) > limits.MODES:
        raise ValueError(f"{name} must have at most {limits.MODES:,} modes, got {len(sizes):,}")
    return sizes


def mode(name: str, value: Any, order: int) -> int:
    """Return `value` as a mode of a tensor; a negative one counts from the end."""
    result = integer(name, value, minimum=None)
    if not -order <= result < order:
        raise ValueError(
            f"{name} is {result}, but a tensor of order {order} has modes 0 to {order - 1} "
            "(they start at 0)"
        )
    return result % order


def modes(name: str, value: Any, order: int) -> list[int]:
    """Return `value` as a list of distinct modes. A single mode is such a list too."""
    items = value if isinstance(value, Iterable) else [value]
    found = [mode(f"a mode in {name}", item, order) for item in items]
    if len(set(found)) < len(found):
        raise ValueError(f"{name} names one mode twice: {found}")
    return found


def grid_shape(of_operator: tuple[int, ...], of_grid: tuple[int, ...]) -> None:
    """Check that a grid describes all modes but the first of an operator."""
    if of_operator[1:] != of_grid:
        raise ValueError(
            f"operator has shape {of_operator}, but one spatial mode and then the grid's shape "
            f"{of_grid} is needed"
        )


def choice(name: str, value: object, known: Iterable[str | None]) -> None:
    """Check a name.

    Args:
        name: that of the argument, for errors.
        value: what the caller gave.
        known: the names that are allowed.

    Raises:
        ValueError: for any other, with the nearest known one.
    """
    if value not in (names := list(known)):
        raise ValueError(unknown(name, value, filter(None, names)))


_BUDGETS = ("max_runs", "max_evaluations")  # Calls differ in their name for the most runs.


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """The message for a name that is not known: the nearest one, then all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1)
    if name in _BUDGETS:
        nearest = [other for other in _BUDGETS if other in names] or nearest
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return f"unknown {kind} {name!r}.{hint} Known: {', '.join(names)}"


def transposed(shape: Sequence[int], axis: int, size: int) -> str:
    """The end of a message about a matrix that lacks `size` along `axis`."""
    return "; is it transposed?" if len(shape) == 2 and shape[1 - axis] == size else ""
