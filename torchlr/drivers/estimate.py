"""A sampled quantity."""

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """A number or a torch tensor, and the standard error of each entry."""

    value: Any
    error: Any = 0.0

    def part(self, key: Any) -> "Estimate":
        """The entries `key` of the value, with their errors."""
        return Estimate(self.value[key], self.error[key])

    def plus(self, exact: Any) -> "Estimate":
        """The sum with something that has no error."""
        return Estimate(self.value + exact, self.error)
