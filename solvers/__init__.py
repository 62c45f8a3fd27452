"""The built-in solvers. Pass an instance in place of a name to set its options."""

from torchlr.solvers.all_at_once import AllAtOnce
from torchlr.solvers.als_cross import ALSCross
from torchlr.solvers.amen import AMEn
from torchlr.solvers.block_amen import BlockAMEn
from torchlr.solvers.gmres import GMRES
from torchlr.solvers.interior_point import InteriorPoint
from torchlr.solvers.minres import MINRES
from torchlr.solvers.moreau_yosida import MoreauYosida
from torchlr.solvers.pcg import PCG
from torchlr.solvers.projected_gradient import ProjectedGradient
from torchlr.solvers.reweighted_newton import ReweightedNewton
from torchlr.solvers.risk import FullSpace, ReducedNewton
from torchlr.solvers.semismooth_newton import SemismoothNewton

__all__ = [
    "GMRES",
    "MINRES",
    "PCG",
    "ALSCross",
    "AMEn",
    "AllAtOnce",
    "BlockAMEn",
    "FullSpace",
    "InteriorPoint",
    "MoreauYosida",
    "ProjectedGradient",
    "ReducedNewton",
    "ReweightedNewton",
    "SemismoothNewton",
]
