import os
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.dense import array, relative
from torchlr.problems.epidemic import EpidemicConstraints
from torchlr.problems.epidemic.dynamics import MEANS
from torchlr.problems.epidemic.model import UPPER
from torchlr.problems.obstacle_control import ObstacleControl
from torchlr.problems.poisson import BoundedPoisson
from torchlr.problems.poisson.equation import Poisson


@pytest.mark.parametrize("dimension", [1, 2])
def test_the_state_solves_the_difference_equation(dimension):
    equation, xi = Poisson(dimension, 8, 2), np.array([0.3, -0.5, 0.9, -0.2, 0.4, 0.7])
    u, x = np.cos(np.arange(7.0**dimension)), np.linspace(0, 1, 9)
    inner = equation.state(torch.tensor(u)[None], torch.tensor(xi[None, : 2 + 2 * dimension]))
    y = np.pad(array(inner).reshape((7,) * dimension), 1)
    b1, b2, b3, b4 = -np.add(xi[2:], [1e3, 2, 1e3, 2]) / 1e3
    if dimension == 1:
        y[[0, -1]] = b1, b2
        laplacian = np.diff(y, 2)
    else:
        y[0], y[-1] = b1 + (b2 - b1) * x, b4 + (b3 - b4) * x
        y[:, 0], y[:, -1] = b1 + (b4 - b1) * x, b2 + (b3 - b2) * x
        laplacian = np.diff(y, 2, 0)[:, 1:-1] + np.diff(y, 2, 1)[1:-1]
    assert relative(10 ** (xi[0] - 2) * 64 * laplacian.ravel(), xi[1] / 100 + u) < 1e-10


def test_the_penalised_cost_is_that_of_the_full_grid():
    """The reference is a minimisation on all 33⁴ points, without tensors."""
    report = BoundedPoisson(penalty=100.0).run()
    assert report.figures["penalized"] == pytest.approx(0.357250, rel=2e-4)
    assert report.figures["violation"] == pytest.approx(0.0095, rel=0.1)


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("kind", [BoundedPoisson, EpidemicConstraints])
def test_the_small_problems_converge_and_plot(kind):
    report = kind(**kind.small).run()
    assert report.figures["penalized"] > report.figures["objective"]
    assert report.figures["violation"] < 0.05
    assert all(plot().axes for plot in report.plots.values())


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_the_membranes_variance_is_that_of_plain_sampling():
    problem = ObstacleControl(**ObstacleControl.small)
    report, points = problem.run(), np.random.default_rng(0).uniform(-1, 1, (2000, 3))
    states = problem.states(report.solution.x, points)
    assert relative(report.fields["state_std"], states.std(0)) < 0.1
    assert states.max() < 1e-4


@pytest.mark.parametrize(
    ("problem", "control", "point"),
    [
        (
            replace(ObstacleControl(**ObstacleControl.small), smoothing=1e-2),
            np.zeros(121),
            np.full(3, 0.5),
        ),
        (EpidemicConstraints(), 0.8 * UPPER, MEANS),
    ],
    ids=["obstacle", "epidemic"],
)
def test_the_adjoints_match_finite_differences(problem, control, point):
    model, direction = problem.statement().model, torch.arange(len(control)).double().cos()
    u, p = torch.tensor(control), torch.tensor(point)[None]
    costs, states, vjp = model.run_adjoint(u, p)
    up, down = (model.run_forward(u + h * direction, p) for h in (1e-5, -1e-5))
    of_cost, of_state = vjp(1 + 0 * costs, 0 * states), vjp(0 * costs, 1 + 0 * states)
    assert float(of_cost @ direction) == pytest.approx(float(up[0] - down[0]) / 2e-5, rel=1e-4)
    assert float(of_state @ direction) == pytest.approx(
        float((up[1] - down[1]).sum()) / 2e-5, rel=1e-4
    )


@pytest.mark.skipif(not os.getenv("TORCHLR_ENGLAND"), reason="it names the folder of the data")
def test_the_bound_brings_englands_reproduction_number_below_one():
    free, bounded = (
        EpidemicConstraints(data=os.environ["TORCHLR_ENGLAND"], bound=bound).run()
        for bound in (np.inf, 1.0)
    )
    assert free.figures["reproduction_number"] == pytest.approx(1.49, abs=0.01)
    assert bounded.figures["reproduction_number"] < 1
