"""The conformance kits for formats and solvers. They need pytest."""

import pkgutil

import pytest

pytest.register_assert_rewrite(*(m.name for m in pkgutil.iter_modules(__path__, f"{__name__}.")))

from torchlr.testing.compactness import CompactnessTests  # noqa: E402
from torchlr.testing.completion_solvers import CompletionSolverTests  # noqa: E402
from torchlr.testing.complex_numbers import ComplexTests  # noqa: E402
from torchlr.testing.eigensolvers import EigenSolverTests  # noqa: E402
from torchlr.testing.evolution_solvers import EvolutionSolverTests  # noqa: E402
from torchlr.testing.linear_solvers import LinearSolverTests  # noqa: E402
from torchlr.testing.optimizers import OptimizerTests  # noqa: E402
from torchlr.testing.rearranging import RearrangingTests  # noqa: E402
from torchlr.testing.robustness import RobustnessTests  # noqa: E402
from torchlr.testing.rounding import RoundingTests  # noqa: E402
from torchlr.testing.services import ServiceTests  # noqa: E402
from torchlr.testing.trees import TreeTests  # noqa: E402
from torchlr.testing.values import ValueTests  # noqa: E402

__all__ = [
    "CompletionSolverTests",
    "EigenSolverTests",
    "EvolutionSolverTests",
    "FormatTests",
    "LinearSolverTests",
    "OptimizerTests",
]


class FormatTests(
    ValueTests,
    RearrangingTests,
    RoundingTests,
    RobustnessTests,
    ServiceTests,
    CompactnessTests,
    ComplexTests,
    TreeTests,
):
    """All tests of a format. Subclass it in a test file, with the format's registered name:

        class TestMyFormat(FormatTests):
            format = "my-format"

    Attributes:
        max_order: the largest order that the format is meant for, at least 4. Tests of higher
            orders are run at this one.
        quasi_optimal: False if rounding may keep far higher ranks than needed, as in CP. The
            error of a rounding is still checked, but not its ranks.
    """
