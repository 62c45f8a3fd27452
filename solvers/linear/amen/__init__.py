"""AMEn, for any square operator."""

from torchlr.solvers.linear.amen.solver import AMEn

__all__ = ["AMEn"]
