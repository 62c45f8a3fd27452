"""What solvers are made of. The built-in ones use nothing else, and docs/plugins.md shows how."""

from typing import TYPE_CHECKING

from torchlr.checks import Default
from torchlr.drivers.base import CrossRequest, PolynomialFit, choose_solver
from torchlr.drivers.deferred import Deferred
from torchlr.drivers.linear_run import LinearRun
from torchlr.drivers.solution import Restart
from torchlr.drivers.stall import Stall
from torchlr.drivers.system import LinearSystem
from torchlr.drivers.verdict import Stop
from torchlr.errors import warn
from torchlr.exports import loaded as _loaded
from torchlr.linalg.streams import SobolPoints, Stream
from torchlr.linalg.truncation import Truncation
from torchlr.models.budget import OutOfBudget
from torchlr.operators.preconditioners import Preconditioner
from torchlr.sampling.check import Check, sequential_check
from torchlr.sampling.estimates import Estimate, effective_count, resampled
from torchlr.sampling.grids import ProductMeasure
from torchlr.sampling.samples import Samples, corrected_mean
from torchlr.sampling.scores import Focus, Mixture
from torchlr.tensors.creation import from_cores
from torchlr.tensors.sums import LazySum, Summand
from torchlr.toolkit import checks, linalg, trees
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

if TYPE_CHECKING:
    from torchlr.drivers.cross_run import approximate
    from torchlr.drivers.eigenproblem import Eigenproblem
    from torchlr.drivers.initial_values import InitialValueProblem
    from torchlr.drivers.known_entries import KnownEntries
    from torchlr.drivers.optimizer import Iterate
    from torchlr.drivers.pencils import Pencil
    from torchlr.models.dispatch import run_at
    from torchlr.models.elementwise import Elementwise
    from torchlr.models.fields import as_tensor
    from torchlr.models.grid_functions import GridFunction, ModelOnGrid
    from torchlr.models.run_record import RunRecord
    from torchlr.pdes.projected_model import ProjectedModel
    from torchlr.sampling.coarseness import coarse_grid_warning
    from torchlr.statements.constraints import ControlConstraint
    from torchlr.statements.risk_measures import Envelope, RiskMeasure
    from torchlr.tensors.extremes import smallest_by_row
    from torchlr.toolkit.descent import line_search, optimality
    from torchlr.toolkit.quadratic import box_qp

# These are loaded when they are first used, since a linear solve needs none of them.
_LATE = {
    "models.grid_functions": ("GridFunction", "ModelOnGrid"),
    "drivers.pencils": ("Pencil",),
    "drivers.known_entries": ("KnownEntries",),
    "drivers.initial_values": ("InitialValueProblem",),
    "drivers.eigenproblem": ("Eigenproblem",),
    "drivers.cross_run": ("approximate",),
    "drivers.optimizer": ("Iterate",),
    "models.dispatch": ("run_at",),
    "models.elementwise": ("Elementwise",),
    "models.fields": ("as_tensor",),
    "models.run_record": ("RunRecord",),
    "pdes.projected_model": ("ProjectedModel",),
    "sampling.coarseness": ("coarse_grid_warning",),
    "statements.constraints": ("ControlConstraint",),
    "statements.risk_measures": ("Envelope", "RiskMeasure"),
    "tensors.extremes": ("smallest_by_row",),
    "toolkit.descent": ("line_search", "optimality"),
    "toolkit.quadratic": ("box_qp",),
}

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


def __getattr__(name: str) -> object:
    return _loaded(globals(), _LATE, name)


def __dir__() -> list[str]:
    return list(__all__)
