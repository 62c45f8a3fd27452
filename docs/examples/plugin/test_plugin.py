from torchlr.testing import FormatTests, LinearSolverTests


class TestTernary(FormatTests):
    format = "ternary"


class TestLowRankMatrix(FormatTests):
    format = "matrix"
    max_order = 5


class TestRichardson(LinearSolverTests):
    solver = "richardson"
    options = {"preconditioner": "mean"}  # noqa: RUF012
    systems = ("parametric",)
