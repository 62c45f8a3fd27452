"""Control of a PDE on a spatial basis that grows where the risk has its weight."""

from torchlr.solvers.optimization.reduced_basis.solver import ReducedBasis

__all__ = ["ReducedBasis"]
