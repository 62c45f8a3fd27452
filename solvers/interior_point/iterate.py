"""What both methods yield."""

from typing import NamedTuple

from torchlr.tensors.interface import LowRankTensor


class Iterate(NamedTuple):
    y: LowRankTensor
    barrier: float
    bound: float = float("inf")
    """On the relative error in the energy norm, from the duality gap."""
    slack: float = float("nan")
    certain: bool = False
    """Whether `slack` is the least of all entries, and not just of a search."""
