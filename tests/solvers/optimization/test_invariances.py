"""No verdict depends on units. The quick part of the gauntlet in benchmarks/."""

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlr as lr
from benchmarks.gauntlet.__main__ import HALVES
from benchmarks.gauntlet.equations import Control
from benchmarks.gauntlet.references import Penalized, Sampled
from benchmarks.gauntlet.variants import VARIANTS, Variant, attempt

POWERS = st.floats(-8, 8).map(lambda exponent: 10**exponent)
DISGUISES = st.builds(
    lambda factor, shift, unit, start, reverse: Variant(
        factor, factor * shift, unit, start, reverse
    ),
    POWERS,
    st.floats(-1e6, 1e6),
    POWERS,
    st.sampled_from(["own", "bound", "optimum"]),
    st.booleans(),
)


def cost(u, p):
    return (u[:, 0] * p[:, 0] - 1) ** 2 + (u[:, 1].exp() - p[:, 1] - u[:, 0]) ** 2


SMALL = {
    "laws": [scipy.stats.uniform(0.5, 1), scipy.stats.norm(1, 0.2)],
    "start": [0, 0],
    "bounds": (-1, 2),
    "samples": 2**12,
}
PROBLEMS = {
    "mean": Sampled(cost=cost, regularization=0.1, **SMALL),
    "mean-std": Sampled(cost=cost, risk=lr.MeanStd(1.0), **SMALL),
    "cvar": Sampled(cost=cost, risk=lr.CVaR(0.75), **SMALL),
    "penalty": Penalized(
        cost=lambda u, p: (cost(u, p), u * p - 0.8), penalty=30.0, smoothing=0.05, **SMALL
    ),
}
ROD = Control(cells=8, count=2, least=0.1, target=lambda x: np.sin(5 * x) / 10, bounds=(-1, 2))


@pytest.mark.parametrize("name", PROBLEMS)
@settings(max_examples=6)
@given(variant=DISGUISES)
def test_a_model_is_solved_in_any_disguise(name, variant):
    assert attempt(PROBLEMS[name], variant).verdict == "right"


@settings(max_examples=6)
@given(variant=DISGUISES, size=POWERS)
def test_a_linear_control_has_the_same_relative_error_in_any_units(variant, size):
    variant = variant._replace(shift=size, start="own")
    solution = attempt(ROD, variant).solution
    assert solution.converged
    error = np.linalg.norm(solution.x.numpy() / ROD.units(variant) - ROD.optimum)
    assert error <= 3e-5 * np.linalg.norm(ROD.optimum)


@pytest.mark.parametrize(
    ("name", "variant"),
    [
        ("farmer", "times 1e8"),
        ("lasso", "other units"),
        ("ridge", "reversed"),
        ("three-limits", "plus 1e6"),
        ("water-filling", "other units"),
        ("string", "times 1e-8"),
        ("devices", "other units"),
        ("random-source", "times 1e-8"),
    ],
)
def test_the_gauntlet(name, variant):
    assert attempt(HALVES["developed"][name], VARIANTS[variant]).verdict == "right"


def test_the_gauntlet_can_tell_a_wrong_answer():
    problem = PROBLEMS["mean"]
    solution = lr.minimize(problem.statement(Variant()))
    wrong = lr.Solution(**(vars(solution) | {"x": solution.x + torch.tensor([0.05, 0])}))
    assert problem.gap(wrong, Variant()) > 1e-3
