"""A split of the law into cases, so that each rare value of a switch gets samples of its own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchlr.parameters.discrete import Discrete, switches
from torchlr.parameters.quadrature import Rule

_MOST_STRATA = 32


class Stratum(NamedTuple):
    """A case with its probability, and rules whose laws are conditioned on it."""

    mass: float
    rules: tuple[Rule, ...]


def strata(rules: Sequence[Rule], rare: float) -> list[Stratum]:
    """The likeliest case is split first, until none has a value of a probability below `rare`."""
    found, columns = [Stratum(1.0, tuple(rules))], switches([r.distribution for r in rules])
    while len(found) < _MOST_STRATA:
        splits = [
            (place, k)
            for place, stratum in enumerate(found)
            for k in columns
            if stratum.rules[k].distribution.masses.min() < rare
        ]
        if not splits:
            break
        place, k = splits[0]
        whole = found.pop(place)
        seldom = whole.rules[k].distribution.masses < rare
        cases = [*np.eye(len(seldom), dtype=bool)[seldom], ~seldom]
        found += [_given(whole, k, case) for case in cases if case.any()]
        found.sort(key=lambda stratum: -stratum.mass)
    return found


def _given(whole: Stratum, k: int, case: NDArray[np.bool_]) -> Stratum:
    rules, law = list(whole.rules), whole.rules[k].distribution
    conditioned = Discrete(law.values[case], law.masses[case])
    rules[k] = replace(rules[k], variable=replace(rules[k].variable, distribution=conditioned))
    return Stratum(whole.mass * float(law.masses[case].sum()), tuple(rules))
