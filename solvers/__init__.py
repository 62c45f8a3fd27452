"""The built-in solvers. Pass an instance in place of a name to set its options."""

from importlib.metadata import entry_points
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torchlr.solvers.approximation.als_completion import ALSCompletion
    from torchlr.solvers.approximation.pca_cross import PCACross
    from torchlr.solvers.approximation.regression import Regression
    from torchlr.solvers.approximation.tt_cross import TTCross
    from torchlr.solvers.eigen.dmrg import DMRG
    from torchlr.solvers.eigen.lobpcg import LOBPCG
    from torchlr.solvers.evolution.sdirk import SDIRK
    from torchlr.solvers.evolution.tamen import TAMEn
    from torchlr.solvers.linear.als_cross import ALSCross
    from torchlr.solvers.linear.amen import AMEn
    from torchlr.solvers.linear.block_amen import BlockAMEn
    from torchlr.solvers.linear.gmres import GMRES
    from torchlr.solvers.linear.minres import MINRES
    from torchlr.solvers.linear.pcg import PCG
    from torchlr.solvers.optimization.all_at_once import AllAtOnce
    from torchlr.solvers.optimization.interior_point import CrossOfExactSolves, InteriorPoint
    from torchlr.solvers.optimization.moreau_yosida import MoreauYosida
    from torchlr.solvers.optimization.projected_gradient import ProjectedGradient
    from torchlr.solvers.optimization.reduced_basis import ReducedBasis
    from torchlr.solvers.optimization.reweighted_newton import ReweightedNewton
    from torchlr.solvers.optimization.risk import FullSpace, ReducedNewton
    from torchlr.solvers.optimization.sampled_sqp import SampledSQP
    from torchlr.solvers.optimization.semismooth_newton import SemismoothNewton
    from torchlr.solvers.optimization.stand_in import StandIn

__all__ = [
    "DMRG",
    "GMRES",
    "LOBPCG",
    "MINRES",
    "PCG",
    "SDIRK",
    "ALSCompletion",
    "ALSCross",
    "AMEn",
    "AllAtOnce",
    "BlockAMEn",
    "CrossOfExactSolves",
    "FullSpace",
    "InteriorPoint",
    "MoreauYosida",
    "PCACross",
    "ProjectedGradient",
    "ReducedBasis",
    "ReducedNewton",
    "Regression",
    "ReweightedNewton",
    "SampledSQP",
    "SemismoothNewton",
    "StandIn",
    "TAMEn",
    "TTCross",
]


def __getattr__(name: str) -> object:
    """A solver is loaded when it is first used, so that no call waits for all the others."""
    for entry in entry_points(group="torchlr.solvers") if name in __all__ else ():
        if entry.attr == name and entry.module.startswith(f"{__name__}."):
            globals()[name] = entry.load()
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
