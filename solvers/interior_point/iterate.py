"""What both methods yield."""

from typing import NamedTuple

from torchlr.tensors.interface import LowRankTensor


class Iterate(NamedTuple):
    y: LowRankTensor
    barrier: float
    bound: float = float("inf")
    """On the relative error in the energy norm, from the duality gap."""
