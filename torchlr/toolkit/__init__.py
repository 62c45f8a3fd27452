"""What solvers are made of. The built-in ones use nothing else, and docs/plugins.md shows how."""

from torchlr.checks import Default
from torchlr.drivers.base import CrossRequest, PolynomialFit, choose_solver
from torchlr.drivers.cross_run import approximate
from torchlr.drivers.deferred import Deferred
from torchlr.drivers.eigenproblem import Eigenproblem
from torchlr.drivers.initial_values import InitialValueProblem
from torchlr.drivers.known_entries import KnownEntries
from torchlr.drivers.linear_run import LinearRun
from torchlr.drivers.optimizer import Iterate
from torchlr.drivers.pencils import Pencil
from torchlr.drivers.solution import Restart
from torchlr.drivers.stall import Stall
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.verdict import Stop
from torchlr.errors import warn
from torchlr.linalg.streams import SobolPoints, Stream
from torchlr.linalg.truncation import Truncation
from torchlr.models.budget import OutOfBudget
from torchlr.models.dispatch import run_at
from torchlr.models.elementwise import Elementwise
from torchlr.models.fields import as_tensor
from torchlr.models.grid_functions import GridFunction, ModelOnGrid
from torchlr.models.run_record import RunRecord
from torchlr.operators.preconditioners import Preconditioner
from torchlr.pdes.projected_model import ProjectedModel
from torchlr.sampling.check import Check, sequential_check
from torchlr.sampling.coarseness import coarse_grid_warning
from torchlr.sampling.estimates import Estimate, effective_count, resampled
from torchlr.sampling.grids import ProductMeasure
from torchlr.sampling.samples import Samples, corrected_mean
from torchlr.sampling.scores import Focus, Mixture
from torchlr.statements.constraints import ControlConstraint
from torchlr.statements.risk_measures import Envelope, RiskMeasure
from torchlr.tensors.creation import from_cores
from torchlr.tensors.extremes import smallest_by_row
from torchlr.tensors.sums import LazySum, Summand
from torchlr.toolkit import checks, linalg, trees
from torchlr.toolkit.descent import line_search, optimality
from torchlr.toolkit.quadratic import box_qp
from torchlr.toolkit.tensors import (
    converted,
    fibres,
    max_rank,
    mode_products,
    ones_like,
    rounded,
    to_cores,
)
from torchlr.watching import heartbeat

__all__ = [
    "Check",
    "ControlConstraint",
    "CrossRequest",
    "Default",
    "Deferred",
    "Eigenproblem",
    "Elementwise",
    "Envelope",
    "Estimate",
    "Focus",
    "GridFunction",
    "InitialValueProblem",
    "Iterate",
    "KnownEntries",
    "LazySum",
    "LinearRun",
    "LinearSystem",
    "Mixture",
    "ModelOnGrid",
    "OutOfBudget",
    "Pencil",
    "PolynomialFit",
    "Preconditioner",
    "ProductMeasure",
    "ProjectedModel",
    "Restart",
    "RiskMeasure",
    "RunRecord",
    "Samples",
    "SobolPoints",
    "Stall",
    "Stop",
    "Stream",
    "Summand",
    "Truncation",
    "approximate",
    "as_tensor",
    "box_qp",
    "checks",
    "choose_solver",
    "coarse_grid_warning",
    "converted",
    "corrected_mean",
    "effective_count",
    "fibres",
    "from_cores",
    "heartbeat",
    "linalg",
    "line_search",
    "max_rank",
    "mode_products",
    "ones_like",
    "optimality",
    "resampled",
    "rounded",
    "run_at",
    "sequential_check",
    "smallest_by_row",
    "to_cores",
    "trees",
    "warn",
]
