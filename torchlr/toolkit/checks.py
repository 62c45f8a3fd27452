"""Checks of a solver's options and arguments. Each error names the argument and the cause."""

from torchlr.checks import choice, fraction, integer, number
from torchlr.limits import ENRICHMENT as MOST_ENRICHMENT
from torchlr.limits import SAMPLES as MOST_SAMPLES
from torchlr.linalg.arrays import as_vector as vector
from torchlr.linalg.arrays import check_allocation as allocation
from torchlr.operators.fibres import check_decoupled as decoupled
from torchlr.tensors.interface import check_tensor as tensor
from torchlr.workers import check_executor as executor

__all__ = [
    "MOST_ENRICHMENT",
    "MOST_SAMPLES",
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
