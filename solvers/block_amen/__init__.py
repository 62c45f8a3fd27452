"""AMEn for block systems, such as saddle points."""

from torchlr.solvers.block_amen.solver import BlockAMEn

__all__ = ["BlockAMEn"]
