"""The exact surrogate of a model whose parameters take only a few values in all."""

import math
from collections.abc import Callable

import numpy as np
import torch

from torchlr.linalg.truncation import Truncation
from torchlr.parameters.quadrature import Rule
from torchlr.sampling.grids import ProductMeasure
from torchlr.surrogates.design import Design
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.runs import Runs, Scales
from torchlr.surrogates.validator import Candidate, on_all_points
from torchlr.tensors.creation import from_cores, from_dense

# Discrete parameters with at most this many combinations are enumerated, since a regression and its
# checks would run most of them anyway.
_FEW_VALUES = 128
_COUNTS = 2, 4, 8, 12  # Of each parameter's polynomials. More would swing wildly between rows.
_DECAY, _EXACT = 1e-2, 1e-11  # The first is the weight of the highest degree.


def enumerated(
    design: Design, answer: Callable[[Expansion], Expansion], smooth: Callable[[Runs], Expansion]
) -> Candidate | None:
    """Run the model at all values, if they are few and none fails.

    Args:
        smooth: fits some runs, and so gives the values between the rows of a table.
    """
    parameters, most = design.sampler.parameters, min(_FEW_VALUES, design.left)
    rules = [Rule.gauss(v, _FEW_VALUES) for v in design.sampler.variables if v.discrete]
    shape = [len(rule.weights) for rule in rules]
    whole = len(rules) == len(parameters) and all(rule.complete for rule in rules)
    if (table := parameters._table) is not None and len(table.points) <= most:
        points, weights = table.points, table.weights
    elif whole and not parameters._joints and math.prod(shape) <= most:
        indices, weights = ProductMeasure([rule.weights for rule in rules]).enumerate(len(rules))
        points = np.column_stack([rule.nodes[i] for rule, i in zip(rules, indices.T, strict=True)])
    else:
        return None
    runs = Runs(points, design.model(points).numpy(), weights)
    if design.model.failed:
        return None
    scales = Scales.of(runs, design.norm(runs.values.shape[1]))
    if table is not None:
        expansion, exact = _through(runs, smooth(runs._replace(weights=len(points) * weights)))
    if table is None or (not exact and whole and max(shape) == math.prod(shape)):
        # The rows of a table in which one column varies are a grid too.
        rows = slice(None) if table is None else np.unique(points, True, axis=0)[1]
        values = from_dense(scales.standard(runs.values[rows]).T.reshape(-1, *shape), rtol=1e-14)
        expansion = Expansion.of_values(rules, values._to_cores(Truncation()), scales)
    return on_all_points(answer(expansion), "enumeration", runs)


def _through(runs: Runs, fit: Expansion) -> tuple[Expansion, bool]:
    """Add the least polynomial that takes the fit through all runs, and tell whether one does."""
    residuals = fit.scales.standard(runs.values) - fit.at(runs.points)
    for count in _COUNTS:
        rules = [Rule.gauss(r.variable, max(count, len(r.weights))) for r in fit.rules]
        pairs = zip(rules, runs.points.T, strict=True)
        features = [torch.from_numpy(rule.polynomials(column)) for rule, column in pairs]
        factors = [
            f * _DECAY ** (torch.arange(f.shape[1], device="cpu") / f.shape[1]) for f in features
        ]
        kernel = torch.stack([a @ b.T for a, b in zip(features, factors, strict=True)]).prod(0)
        sizes = kernel.diagonal().rsqrt()[:, None]
        loads = sizes * (
            torch.linalg.pinv(sizes * kernel * sizes.T, rtol=_EXACT, hermitian=True)
            @ (sizes * residuals)
        )
        if (kernel @ loads - residuals).abs().max() <= 100 * _EXACT:
            break
    else:
        return fit, False
    terms = Expansion.of_terms(rules, [loads, *factors], fit.scales, _EXACT)
    total = from_cores(fit.on(rules).cores) + from_cores(terms.on(rules).cores)
    return Expansion(rules, total._to_cores(Truncation()), fit.scales).rounded(_EXACT), True
