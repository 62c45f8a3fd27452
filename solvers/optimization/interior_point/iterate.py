"""What both methods yield."""

import math
from typing import NamedTuple

from torchlr import LowRankTensor


class Candidate(NamedTuple):
    y: LowRankTensor
    barrier: float
    bound: float = math.inf
    """A bound on the relative error in the energy norm, from the duality gap."""
