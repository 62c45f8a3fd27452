"""AMEn for block systems, such as saddle points."""

from torchlr.solvers.linear.block_amen.solver import BlockAMEn

__all__ = ["BlockAMEn"]
