"""AMEn, for any square operator."""

from torchlr.solvers.amen.solver import AMEn

__all__ = ["AMEn"]
