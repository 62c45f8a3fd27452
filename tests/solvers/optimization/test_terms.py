"""The terms of a sampled programme, on grids that are small enough to work out by hand."""

import pytest
import scipy.stats as st

import torchlr as lr
from torchlr.sampling.samples import Samples
from torchlr.solvers.optimization.sampled_sqp.terms import Chance, Output


@pytest.mark.parametrize(("tol", "leeway"), [(1e-3, 0), (1.5e-2, 1), (3.5e-2, 2)])
def test_the_leeway_of_a_chance_constraint_ends_at_an_atom(tol, leeway):
    """Of 20 equally likely values, two lie above the quantile at 0.12. A third one is too many
    beside a tight tolerance, and each further step of 0.05 takes a looser one."""
    samples = Samples(lr.ParameterGrid([st.randint(0, 20)], nodes=20), 64)
    assert samples.whole
    values = samples.points[:, 0]
    term = Chance(Output(), samples, (values, values[:, None]), 0.12)
    assert term.value == pytest.approx(17)
    assert term.leeway(tol) == pytest.approx(leeway)
