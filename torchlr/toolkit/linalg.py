"""Matrices and TT cores as plain arrays, for solvers that work below the tensor interface."""

from torchlr.linalg.arrays import Array, Indices, double, to_numpy
from torchlr.linalg.channels import Stage
from torchlr.linalg.cores import advance, flip, orthogonalize
from torchlr.linalg.factorization import Refactorization, factorize
from torchlr.linalg.factors import Diagonal, Factor, Matrix, as_matrix
from torchlr.linalg.inverses import spatial_inverse
from torchlr.linalg.krylov import conjugate_gradients, gmres
from torchlr.linalg.propagation import Signal, SmallODE
from torchlr.linalg.saddle import saddle_inverse
from torchlr.linalg.scaling import normalize
from torchlr.linalg.threads import map_threads
from torchlr.linalg.truncation import choose_rank, left_singular, roundoff, tightened
from torchlr.linalg.unfoldings import Unfolding, unfold_core, unfold_operator
from torchlr.models.fields import lumped
from torchlr.operators.fibres import FibreSystems, fibre_systems

__all__ = [
    "Array",
    "Diagonal",
    "Factor",
    "FibreSystems",
    "Indices",
    "Matrix",
    "Refactorization",
    "Signal",
    "SmallODE",
    "Stage",
    "Unfolding",
    "advance",
    "as_matrix",
    "choose_rank",
    "conjugate_gradients",
    "double",
    "factorize",
    "fibre_systems",
    "flip",
    "gmres",
    "left_singular",
    "lumped",
    "map_threads",
    "normalize",
    "orthogonalize",
    "roundoff",
    "saddle_inverse",
    "spatial_inverse",
    "tightened",
    "to_numpy",
    "unfold_core",
    "unfold_operator",
]
