"""The cross by principal components of sampled fibres, on a train or on any tree."""

from torchlr.solvers.approximation.pca_cross.solver import PCACross

__all__ = ["PCACross"]
