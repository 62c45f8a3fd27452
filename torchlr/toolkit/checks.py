"""Checks of a solver's options and arguments. Each error names the argument and the cause."""

from torchlr.checks import choice, fraction, integer, number
from torchlr.linalg.arrays import as_vector as vector
from torchlr.linalg.arrays import check_allocation as allocation
from torchlr.operators.fibres import check_decoupled as decoupled
from torchlr.tensors.interface import check_tensor as tensor
from torchlr.workers import check_executor as executor

__all__ = [
    "allocation",
    "choice",
    "decoupled",
    "executor",
    "fraction",
    "integer",
    "number",
    "tensor",
    "vector",
]
