"""The conformance kit for formats. It needs pytest."""

import pytest

pytest.register_assert_rewrite(
    *(f"{__name__}.{name}" for name in ("base", "values", "rounding", "robustness", "services"))
)

from torchlr.testing.robustness import RobustnessTests  # noqa: E402
from torchlr.testing.rounding import RoundingTests  # noqa: E402
from torchlr.testing.services import ServiceTests  # noqa: E402
from torchlr.testing.values import ValueTests  # noqa: E402

__all__ = ["FormatTests"]


class FormatTests(ValueTests, RoundingTests, RobustnessTests, ServiceTests):
    """All tests of a format. Subclass it in a test file, with the format's registered name:

        class TestMyFormat(FormatTests):
            format = "my-format"

    Attributes:
        max_order: the largest order that the format is meant for, at least 4. Tests of higher
            orders are run at this one.
        quasi_optimal: False if rounding may keep far higher ranks than needed, as in CP. The
            error of a rounding is still checked, but not its ranks.
    """
