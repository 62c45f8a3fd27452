"""Low-rank tensor solvers for PDE and ODE models with many uncertain parameters."""

from pkgutil import extend_path

# In a checkout this folder would otherwise hide the installed formats, solvers and problems.
__path__ = extend_path(__path__, __name__)
__version__ = "0.3.0"

from importlib import import_module
from typing import TYPE_CHECKING

from torchlr.exports import loaded as _loaded

if TYPE_CHECKING:
    from torchlr import plots, solvers, toolkit
    from torchlr.calibration.calls import calibrate
    from torchlr.calibration.posterior import Posterior
    from torchlr.comparing.calls import compare
    from torchlr.comparing.comparison import Comparison
    from torchlr.drivers.approximate import apply, cross
    from torchlr.drivers.base import (
        CompletionSolver,
        CrossSolver,
        EigenSolver,
        EvolutionSolver,
        LinearSolver,
        RegressionSolver,
    )
    from torchlr.drivers.checkpoint import Checkpoint
    from torchlr.drivers.completion import complete
    from torchlr.drivers.eigen_run import Eigenpairs
    from torchlr.drivers.eigsh import eigsh
    from torchlr.drivers.evolution_run import Trajectory
    from torchlr.drivers.minimize import minimize
    from torchlr.drivers.optimizer import Optimizer
    from torchlr.drivers.solution import Solution, Status, Step
    from torchlr.errors import ConvergenceWarning, ModelError
    from torchlr.files import load, save
    from torchlr.formats.ht import HT
    from torchlr.formats.qtt import QTT
    from torchlr.formats.tntorch import from_tntorch, to_tntorch
    from torchlr.formats.trees.tensor import TreeTensor
    from torchlr.formats.tt import TT
    from torchlr.formats.tucker import Tucker
    from torchlr.models.equation import EquationModel
    from torchlr.models.model import Model
    from torchlr.models.simulator import Simulator
    from torchlr.models.um_bridge import UMBridge
    from torchlr.operators.algebra import kron
    from torchlr.operators.blocks import BlockOperator, BlockPreconditioner
    from torchlr.operators.laplacian import laplacian
    from torchlr.operators.operator import KroneckerOperator, Operator
    from torchlr.operators.preconditioners import (
        ChebyshevPreconditioner,
        MeanPreconditioner,
        RichardsonPreconditioner,
        UllmannPreconditioner,
    )
    from torchlr.operators.tensor_valued import ElementwiseOperator, StiffnessOperator
    from torchlr.operators.tt_matrix import TTMatrix
    from torchlr.parameters.chaos import PolynomialChaos
    from torchlr.parameters.empirical import Empirical
    from torchlr.parameters.grid import ParameterGrid
    from torchlr.parameters.joint import Correlated
    from torchlr.parameters.parametric import Parametric
    from torchlr.parameters.random_fields import KarhunenLoeve
    from torchlr.pdes.evolve import evolve
    from torchlr.pdes.solve import solve
    from torchlr.registry import available, register_format, register_solver
    from torchlr.running.problem import Problem, setting
    from torchlr.running.report import Report
    from torchlr.solvers.optimization.risk.correction import corrected_cvar
    from torchlr.solvers.reciprocal import reciprocal
    from torchlr.statements.constraints import ChanceConstraint, RiskConstraint
    from torchlr.statements.galerkin_control import GalerkinControl
    from torchlr.statements.linear_control import LinearControl
    from torchlr.statements.obstacle import Obstacle
    from torchlr.statements.risk import RiskControl
    from torchlr.statements.risk_measures import (
        CVaR,
        CVaRMixture,
        Entropic,
        Expectation,
        MeanSemideviation,
        MeanStd,
        RiskMeasure,
    )
    from torchlr.statements.sparsity import RandomDesign, SharedSparsity, SparseControl
    from torchlr.statements.state_constraints import StateConstraints
    from torchlr.surrogates.calls import fit, surrogate
    from torchlr.surrogates.surrogate import Surrogate
    from torchlr.tensors.arithmetic import combine, concatenate, multiply, outer, tensordot
    from torchlr.tensors.blocks import BlockTensor
    from torchlr.tensors.creation import from_dense, from_factors, ones, randn, zeros
    from torchlr.tensors.densities import sample
    from torchlr.tensors.extremes import largest, smallest
    from torchlr.tensors.interface import LowRankTensor

# Names load on first use, so that the command line can answer without importing torch.
_SUBMODULES = ("plots", "solvers", "toolkit")
_EXPORTS = {
    "calibration.calls": ("calibrate",),
    "calibration.posterior": ("Posterior",),
    "comparing.calls": ("compare",),
    "comparing.comparison": ("Comparison",),
    "drivers.approximate": ("apply", "cross"),
    "drivers.base": (
        "CompletionSolver",
        "CrossSolver",
        "LinearSolver",
        "RegressionSolver",
        "EigenSolver",
        "EvolutionSolver",
    ),
    "drivers.checkpoint": ("Checkpoint",),
    "drivers.completion": ("complete",),
    "drivers.eigen_run": ("Eigenpairs",),
    "drivers.eigsh": ("eigsh",),
    "drivers.evolution_run": ("Trajectory",),
    "drivers.minimize": ("minimize",),
    "drivers.optimizer": ("Optimizer",),
    "drivers.solution": ("Solution", "Status", "Step"),
    "errors": ("ConvergenceWarning", "ModelError"),
    "files": ("load", "save"),
    "formats.ht": ("HT",),
    "formats.qtt": ("QTT",),
    "formats.tntorch": ("from_tntorch", "to_tntorch"),
    "formats.trees.tensor": ("TreeTensor",),
    "formats.tt": ("TT",),
    "formats.tucker": ("Tucker",),
    "models.equation": ("EquationModel",),
    "models.model": ("Model",),
    "models.simulator": ("Simulator",),
    "models.um_bridge": ("UMBridge",),
    "operators.algebra": ("kron",),
    "operators.blocks": ("BlockOperator", "BlockPreconditioner"),
    "operators.laplacian": ("laplacian",),
    "operators.operator": ("KroneckerOperator", "Operator"),
    "operators.preconditioners": (
        "ChebyshevPreconditioner",
        "MeanPreconditioner",
        "RichardsonPreconditioner",
        "UllmannPreconditioner",
    ),
    "operators.tensor_valued": ("ElementwiseOperator", "StiffnessOperator"),
    "operators.tt_matrix": ("TTMatrix",),
    "parameters.chaos": ("PolynomialChaos",),
    "parameters.empirical": ("Empirical",),
    "parameters.grid": ("ParameterGrid",),
    "parameters.joint": ("Correlated",),
    "parameters.parametric": ("Parametric",),
    "parameters.random_fields": ("KarhunenLoeve",),
    "pdes.evolve": ("evolve",),
    "pdes.solve": ("solve",),
    "registry": ("available", "register_format", "register_solver"),
    "running.problem": ("Problem", "setting"),
    "running.report": ("Report",),
    "solvers.optimization.risk.correction": ("corrected_cvar",),
    "solvers.reciprocal": ("reciprocal",),
    "statements.constraints": ("ChanceConstraint", "RiskConstraint"),
    "statements.galerkin_control": ("GalerkinControl",),
    "statements.linear_control": ("LinearControl",),
    "statements.obstacle": ("Obstacle",),
    "statements.risk": ("RiskControl",),
    "statements.risk_measures": (
        "CVaR",
        "CVaRMixture",
        "Entropic",
        "Expectation",
        "MeanSemideviation",
        "MeanStd",
        "RiskMeasure",
    ),
    "statements.sparsity": ("RandomDesign", "SharedSparsity", "SparseControl"),
    "statements.state_constraints": ("StateConstraints",),
    "surrogates.calls": ("fit", "surrogate"),
    "surrogates.surrogate": ("Surrogate",),
    "tensors.arithmetic": ("combine", "concatenate", "multiply", "outer", "tensordot"),
    "tensors.blocks": ("BlockTensor",),
    "tensors.creation": ("from_dense", "from_factors", "ones", "randn", "zeros"),
    "tensors.densities": ("sample",),
    "tensors.extremes": ("largest", "smallest"),
    "tensors.interface": ("LowRankTensor",),
}

__all__ = [
    "HT",
    "QTT",
    "TT",
    "BlockOperator",
    "BlockPreconditioner",
    "BlockTensor",
    "CVaR",
    "CVaRMixture",
    "ChanceConstraint",
    "ChebyshevPreconditioner",
    "Checkpoint",
    "Comparison",
    "CompletionSolver",
    "ConvergenceWarning",
    "Correlated",
    "CrossSolver",
    "EigenSolver",
    "Eigenpairs",
    "ElementwiseOperator",
    "Empirical",
    "Entropic",
    "EquationModel",
    "EvolutionSolver",
    "Expectation",
    "GalerkinControl",
    "KarhunenLoeve",
    "KroneckerOperator",
    "LinearControl",
    "LinearSolver",
    "LowRankTensor",
    "MeanPreconditioner",
    "MeanSemideviation",
    "MeanStd",
    "Model",
    "ModelError",
    "Obstacle",
    "Operator",
    "Optimizer",
    "ParameterGrid",
    "Parametric",
    "PolynomialChaos",
    "Posterior",
    "Problem",
    "RandomDesign",
    "RegressionSolver",
    "Report",
    "RichardsonPreconditioner",
    "RiskConstraint",
    "RiskControl",
    "RiskMeasure",
    "SharedSparsity",
    "Simulator",
    "Solution",
    "SparseControl",
    "StateConstraints",
    "Status",
    "Step",
    "StiffnessOperator",
    "Surrogate",
    "TTMatrix",
    "Trajectory",
    "TreeTensor",
    "Tucker",
    "UMBridge",
    "UllmannPreconditioner",
    "apply",
    "available",
    "calibrate",
    "combine",
    "compare",
    "complete",
    "concatenate",
    "corrected_cvar",
    "cross",
    "eigsh",
    "evolve",
    "fit",
    "from_dense",
    "from_factors",
    "from_tntorch",
    "kron",
    "laplacian",
    "largest",
    "load",
    "minimize",
    "multiply",
    "ones",
    "outer",
    "plots",
    "randn",
    "reciprocal",
    "register_format",
    "register_solver",
    "sample",
    "save",
    "setting",
    "smallest",
    "solve",
    "solvers",
    "surrogate",
    "tensordot",
    "to_tntorch",
    "toolkit",
    "zeros",
]


def __getattr__(name: str) -> object:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    return _loaded(globals(), _EXPORTS, name)


def __dir__() -> list[str]:
    return list(__all__)
