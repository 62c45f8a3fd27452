import torchlr as lr
from torchlr.testing import FormatTests


class TestLowRankMatrix(FormatTests):
    format = "matrix"
    max_order = 5


def test_richardson_solves_in_every_format():
    A = lr.KroneckerOperator([{0: [2.0, 3.0, 4.0]}, {1: [-0.5, 0.5]}], (3, 2))
    for format in lr.available("formats"):
        b = lr.ones(A.shape, format=format)
        x = lr.solve(A, b, solver="richardson", preconditioner="mean").x
        assert (A @ x - b).norm() <= 1e-8 * b.norm()
