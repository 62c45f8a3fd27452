"""Small random problems that combine the library's features, each against a brute-force answer.

A problem is made from its number alone. To add a feature, give it a place in `FACTORS`, say in
`applies` what it cannot go with, and use it in `Rod` or in the calls.
"""

import warnings

import numpy as np

import torchlr as lr
from tests.stress.cases import Outcome, pick
from tests.stress.combinations import analyses, statements
from tests.stress.combinations.rod import DESIGNS, LAWS, Rod

CALLS = analyses.CALLS | statements.CALLS
FACTORS = {
    "call": list(CALLS),
    "law": list(LAWS),
    "grid": [False, True],
    "operator": ["symmetric", "convective", "indefinite", "saddle"],
    "boundary": ["eliminated", "identity", "penalty"],
    "design": list(DESIGNS),
    "risk": list(statements.RISKS),
    "constraint": ["none", "bounds", "linear", "chance", "risk"],
    "budget": [None, None, 150],
    "starts": [1, 1, 1, 2],
    "units": [1.0, 1e-9, 2e11],
    "format": lr.available("formats"),
    "arrays": ["torch", "numpy"],
}


def applies(settings):
    """Whether the library offers this combination."""
    call = settings["call"]
    if call == "solve" and settings["grid"] and settings["format"] == "qtt":
        return settings["boundary"] != "penalty"  # The caller's load could not be stored.
    if call == "Obstacle":
        return settings["operator"] == "symmetric" and settings["boundary"] != "identity"
    if call == "GalerkinControl":
        return settings["law"] not in ("correlated", "log-normal")
    return not (settings["law"] == "correlated" and call == "sobol_indices")


def settings_of(number):
    random = np.random.default_rng([number, 0])
    call = FACTORS["call"][number % len(CALLS)]
    while True:
        settings = {name: pick(random, levels) for name, levels in FACTORS.items()} | {"call": call}
        if applies(settings):
            return settings


def run(number):
    settings = settings_of(number)
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", lr.ConvergenceWarning)
        solution, excess, *bar = CALLS[settings["call"]](Rod(number, **settings))
    described = " ".join(map(str, settings.values()))
    return Outcome(settings["call"], described, str(solution.status), excess, *bar)
