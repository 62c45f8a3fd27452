"""The error of a mean against model runs: cross, Sobol sampling and Monte Carlo.

    python benchmarks/surrogate_against_sampling.py docs/images/mean-error.png

The model is −(a y′)′ = 1 on (0, 1) with zero ends, and log a has 10 Karhunen–Loève terms of a
Matérn field. The reference is a surrogate at 1e-8, checked against 4 million Sobol points.
"""

import sys
import warnings

import numpy as np
import scipy.stats
import torch
from matplotlib.figure import Figure

import torchlr as lr

CELLS, TERMS = 64, 10
MIDDLES = (torch.arange(CELLS, dtype=torch.float64) + 0.5) / CELLS
FIELD = lr.KarhunenLoeve(MIDDLES, "matern", length=0.5, std=0.5, terms=TERMS)


def model(points):
    """The flux is c − x, with the constant c at which the slopes sum to zero."""
    resistance = (-points @ FIELD.modes.T).exp()
    constant = (resistance @ MIDDLES / resistance.sum(1))[:, None]
    return ((constant - MIDDLES) * resistance).cumsum(1)[:, :-1] / CELLS


def by_cross(rtol, nodes, seed=0):
    grid = lr.ParameterGrid([scipy.stats.norm()] * TERMS, nodes=nodes)
    with warnings.catch_warnings(action="ignore"):
        solution = lr.surrogate(model, grid, rtol=rtol, seed=seed)
    return solution.evaluations, grid.mean(solution.x)


def by_sobol(count, seed):
    engine, size = scipy.stats.qmc.Sobol(TERMS, rng=seed), min(count, 2**14)
    batches = (scipy.stats.norm.ppf(engine.random(size) + 2.0**-31) for _ in range(count // size))
    return count, sum(model(torch.from_numpy(batch)).sum(0) for batch in batches) / count


def by_monte_carlo(count, seed):
    return count, model(
        torch.from_numpy(np.random.default_rng(seed).normal(size=(count, TERMS)))
    ).mean(0)


def main():
    reference = by_cross(1e-8, 9)[1]
    print(
        "reference against Sobol: "
        f"{(by_sobol(2**22, 0)[1] - reference).norm() / reference.norm():.1e}"
    )
    counts = [(2**k,) for k in range(5, 18, 2)]
    methods = {
        "cross": (by_cross, [(1e-1, 3), (1e-2, 3), (1e-3, 4), (1e-4, 5), (1e-5, 6), (1e-6, 7)]),
        "Sobol": (by_sobol, counts),
        "Monte Carlo": (by_monte_carlo, counts),
    }
    figure = Figure(figsize=(5.6, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel="model runs", ylabel="relative error of the mean")
    for name, (method, settings) in methods.items():
        curve = []
        for setting in settings:
            runs, means = zip(*(method(*setting, seed=seed) for seed in range(1, 6)), strict=True)
            squares = (torch.stack(means) - reference).square().sum(1)
            curve.append((np.mean(runs), float(squares.mean().sqrt() / reference.norm())))
        axes.loglog(*zip(*curve, strict=True), "o-", label=name)
        print(name, "  ".join(f"{runs:.0f}: {error:.1e}" for runs, error in curve))
    axes.legend()
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1], dpi=110)


if __name__ == "__main__":
    main()
