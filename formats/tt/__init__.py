"""The tensor train format (Oseledets, "Tensor-train decomposition")."""

from torchlr.formats.tt.tensor import TT

__all__ = ["TT"]
