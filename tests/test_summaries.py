import pytest
import scipy.stats
import torch

import torchlr as lr
from torchlr.toolkit import Deferred

LAWS = {"a<b": scipy.stats.norm(), "wind": scipy.stats.norm()}


def test_a_surrogate_and_its_indices_show_their_figures():
    s = lr.surrogate(lambda p: 3 + p[:, 0] + 2 * p[:, 1], LAWS)
    assert str(s).splitlines()[:3] == [
        "Surrogate: converged",
        "  mean       3",
        "  deviation  2.236",
    ]
    indices = s.sobol_indices()
    rows = [line.split() for line in str(indices).splitlines()[2:]]
    assert rows == [["wind", "0.800", "0.800"], ["a<b", "0.200", "0.200"]]
    assert str(indices["wind"]).split()[-3:] == rows[0]
    assert "a&lt;b</td>" in indices._repr_html_()


def test_the_indices_of_few_outputs_are_listed_and_those_of_many_show_their_range():
    few, many = (lr.surrogate(lambda p, n=n: p.repeat(1, n), LAWS).sobol_indices() for n in (1, 9))
    assert str(few).splitlines()[0] == "Sobol indices of 2 outputs"
    assert str(few["wind"]).splitlines()[-1].split()[:3] == ["wind", "0.000,", "1.000"]
    assert str(many["wind"]).splitlines()[-1].split()[:4] == ["wind", "0.000", "to", "1.000"]


@pytest.mark.parametrize(
    ("x", "shown"),
    [(torch.arange(100.0), "0, 1, 2, 3, 4, 5, … (100 in all)"), (lr.ones((2, 3)), "TT of shape")],
)
def test_a_solution_shows_itself_without_computing_more(x, shown):
    fields = {"residual": 1.0, "iterations": 3, "history": (), "state": Deferred(lambda: 1 / 0)}
    solution = lr.Solution(x=x, status=lr.Status.MAX_RANK, message="raise max_rank", **fields)
    for text in (str(solution), solution._repr_html_()):
        assert all(part in text for part in ("Solution: max_rank", shown, "raise max_rank"))
