"""A sampled quantity."""

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """A sampled quantity.

    Attributes:
        value: a number or a torch array.
        error: the standard error of each entry.
    """

    value: Any
    error: Any = 0.0

    def part(self, key: Any) -> "Estimate":
        """Select entries.

        Args:
            key: an index or a slice.

        Returns:
            The `Estimate` of those.
        """
        return Estimate(self.value[key], self.error[key])

    def plus(self, exact: Any) -> "Estimate":
        """Add something that has no error.

        Args:
            exact: a number or an array.

        Returns:
            The `Estimate` of the sum.
        """
        return Estimate(self.value + exact, self.error)
