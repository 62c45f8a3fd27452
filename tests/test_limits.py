"""Sizes that no machine could hold are refused by name, before anything is allocated."""

import dataclasses

import numpy as np
import pytest
import scipy.stats

import torchlr as lr
from torchlr.registry import PROBLEMS
from torchlr.running.settings import make_problem

CAPS = ("max_iterations", "max_rank", "rank_budget", "seed")
LAW, HUGE = scipy.stats.uniform(), 10**9
A = lr.KroneckerOperator([{0: [1.0, 2.0]}], (2, 3))


@pytest.mark.parametrize("name", lr.available("problems"))
def test_every_size_and_number_of_a_problem_has_a_limit(name):
    for setting in dataclasses.fields(PROBLEMS.get(name)):
        unbounded = setting.name in (*CAPS, "tol", "rtol") or setting.metadata["infinite"]
        if isinstance(setting.default, int | float) and not unbounded:
            value = HUGE if isinstance(setting.default, int) else 1e300
            with pytest.raises(ValueError, match=f"^{setting.name} must be (at most|below|of a)"):
                make_problem(name, {setting.name: value}, small=False)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("disk-control", {"nodes": 100_000}, "nodes must be at most 200, got 100,000"),
        ("disk-control", {"parameters": 10_000}, "parameters must be at most 200"),
        ("disk-control", {"cells": 2000, "parameters": 200}, "too large together.* 50,000,000"),
        ("cvar-elliptic", {"cells": 100_000}, "cells must be at most 16,384 in 1D"),
        ("cvar-elliptic", {"cells": 10_000, "dimension": 2}, "cells must be at most 1,024 in 2D"),
    ],
)
def test_a_refusal_names_the_setting_and_its_limit(name, settings, message):
    with pytest.raises(ValueError, match=message):
        make_problem(name, settings, small=False)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("nodes", lambda: lr.ParameterGrid([LAW], nodes=HUGE)),
        ("degree", lambda: lr.PolynomialChaos([LAW], degree=HUGE)),
        ("shape", lambda: lr.ones((2,) * 10**6)),
        ("shape", lambda: lr.cross(sum, (HUGE, HUGE))),
        ("parameters", lambda: lr.surrogate(sum, [LAW] * 30_000)),
        ("mode 0", lambda: lr.KroneckerOperator([{1: [1.0]}], (HUGE, 1)).mean_matrix()),
        ("enrichment", lambda: lr.solve(A, lr.ones((2, 3)), enrichment=HUGE)),
        ("enrichment", lambda: lr.solvers.TTCross(enrichment=HUGE)),
        ("steps", lambda: lr.ChebyshevPreconditioner(A, steps=HUGE)),
        ("checks", lambda: lr.solvers.MoreauYosida(checks=HUGE)),
        ("samples", lambda: lr.ParameterGrid([LAW]).quantile(lr.ones((9,)), 0.5, samples=HUGE)),
        ("landmarks", lambda: lr.KarhunenLoeve(np.arange(10**5), terms=3, landmarks=HUGE)),
    ],
)
def test_an_oversized_argument_is_named(name, call):
    with pytest.raises(ValueError, match=f"{name}.* at most"):
        call()


@pytest.mark.parametrize("format", ["tt", "ht", "tucker"])
def test_a_mode_that_no_array_could_hold_is_refused(format):
    with pytest.raises(MemoryError, match=r"a mode of shape .* limit of 4 GiB"):
        lr.ones((HUGE, HUGE), format=format)
