"""The exact surrogate of a model whose parameters take only a few values in all."""

import math
from collections.abc import Callable

import numpy as np

from torchlr.linalg.truncation import Truncation
from torchlr.parameters.quadrature import Rule
from torchlr.sampling.grids import ProductMeasure
from torchlr.surrogates.design import Design
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.runs import Runs, Scales
from torchlr.surrogates.sampling import Pool
from torchlr.surrogates.validator import Candidate, HeldOut, checked
from torchlr.tensors.creation import from_dense

# Discrete parameters with at most this many combinations are enumerated, since a regression and its
# checks would run most of them anyway.
_FEW_VALUES = 128


def enumerated(design: Design, answer: Callable[[Expansion], Expansion]) -> Candidate | None:
    """Run the model at all values, if they are few and none fails."""
    variables = design.sampler.variables
    rules = [Rule.gauss(variable, _FEW_VALUES) for variable in variables if variable.discrete]
    shape = [len(rule.weights) for rule in rules]
    whole = len(rules) == len(variables) and all(rule.complete for rule in rules)
    if not whole or math.prod(shape) > min(_FEW_VALUES, design.left):
        return None
    indices, weights = ProductMeasure([rule.weights for rule in rules]).enumerate(len(rules))
    points = np.column_stack([rule.nodes[i] for rule, i in zip(rules, indices.T, strict=True)])
    runs = Runs(points, design.model(points).numpy(), weights)
    if design.model.failed:
        return None
    scales = Scales.of(runs)
    values = from_dense(scales.standard(runs.values).T.reshape(-1, *shape), rtol=1e-14)
    expansion = answer(Expansion.of_values(rules, values._to_cores(Truncation()), scales))
    check = checked(expansion, runs, runs, Pool(points, runs.shares))
    check = check._replace(error=0.0, bound=check.value)
    return Candidate(expansion, "enumeration", check, points, HeldOut.of(expansion, runs))
