"""Crosses of steps, kinks and smooth functions on digits, beside teneva's and "tt-cross".

teneva starts at rank 1, may add a rank in each sweep, and stops when its iterates agree to the same
tolerance. Each column has the worst of the seeds, and the seconds are their median. A method
that has taken 20 s gets no further seed.
"""

import argparse
import math
import warnings

import numpy as np
import teneva
import torch

import torchlr as lr
from benchmarks.toolbox.examples import ising_integral, position, random_indices
from benchmarks.toolbox.timing import show, timed


def ours(f, shape, seed, **options):
    found = lr.cross(lambda index: f(index.numpy()), shape, seed=seed, **options)
    return found.x, found.evaluations


def tt_cross(f, shape, seed, **options):
    return ours(f, shape, seed, solver="tt-cross", **options)


def peer(f, shape, seed, rtol=1e-8):
    info, start = {}, teneva.rand(list(shape), 1, seed=seed)
    cores = teneva.cross(f, start, m=10**6, e=rtol, nswp=50, info=info, cache={})
    return lr.TT(teneva.truncate(cores, rtol)), info["m"]


def on_all_digits(f, digits):
    """The error of a tensor with these binary modes, on all its entries."""
    exact = f(np.column_stack(np.unravel_index(np.arange(2**digits), (2,) * digits)))
    return lambda x: np.linalg.norm(x.to_dense().numpy().ravel() - exact) / np.linalg.norm(exact)


def on_samples(f, shape):
    indices = random_indices(shape, 10_000)
    exact = f(indices.numpy()).astype(float)
    return lambda x: np.linalg.norm(x.entries(indices).numpy() - exact) / np.linalg.norm(exact)


def examples():
    """The name, the function, its shape, the error of a tensor, and the methods with options."""

    def step(index):
        return 1.0 * (position(index) > 1 / 3)

    def two_pieces(index):
        x = position(index)
        return np.exp(np.where(x < 0.3, x, 2 * x))

    def sine(index):
        return np.sin(10 * position(index))

    def sine_on_one_mode(index):
        return np.sin(10 * index[:, 0] / 2**40)

    def single(index):
        return 1 / (1 + index.sum(1, dtype=np.float32) / 10)

    integrand, integral = ising_integral(64)
    nodes, weights = np.polynomial.legendre.leggauss(17)
    rule = lr.from_factors([weights[:, None] / 2] * 63)

    def ising(index):
        return integrand((nodes[index] + 1) / 2)

    every, binary = [(ours, {}), (tt_cross, {}), (peer, {})], (2,) * 20
    yield "a step, 2²⁰", step, binary, on_all_digits(step, 20), every
    yield "eˣ and e²ˣ, 2²⁰", two_pieces, binary, on_all_digits(two_pieces, 20), every
    error = on_samples(sine_on_one_mode, (2**40,))
    yield "a sine, 2⁴⁰, as QTT", sine_on_one_mode, (2**40,), error, [(ours, {"format": "qtt"})]
    yield "a sine, 40 modes", sine, (2,) * 40, on_samples(sine, (2,) * 40), every
    methods = [(ours, {}), (ours, {"rtol": 1e-6}), (peer, {})]
    yield (
        "Ising's C₆₄",
        ising,
        (17,) * 63,
        lambda x: abs(float(x.dot(rule)) / integral - 1),
        methods,
    )
    methods = [(ours, {}), (peer, {"rtol": 1e-5})]
    yield "float32", single, (10,) * 8, on_samples(single, (10,) * 8), methods


def compare(seeds):
    rows, names = [], {ours: "default", tt_cross: "tt-cross", peer: "teneva"}
    for name, f, shape, error, methods in examples():
        for method, options in methods:
            runs = []
            while len(runs) < seeds and sum(seconds for _, seconds in runs) < 20:
                runs.append(timed(method, f, shape, len(runs), repeats=1, **options))
            figures = [(error(x), count, max(x.ranks, default=1)) for (x, count), _ in runs]
            worst, entries, rank = np.max(figures, 0)
            label = names[method] + (f", rtol={options['rtol']:g}" if "rtol" in options else "")
            seconds = np.median([seconds for _, seconds in runs])
            rows.append([name, label, f"{worst:.0e}", f"{entries:,.0f}", f"{rank:.0f}"])
            rows[-1].append(f"{seconds:.3f}")
    show("Crosses", ["function", "method", "error", "entries", "rank", "seconds"], rows, text=2)


def exact_step(digits, place):
    """The indicator of i ≥ place. Its channels say that the digits are equal so far, or larger."""
    cores = np.zeros((digits, 2, 2, 2))
    for core, digit in zip(cores, map(int, f"{place:0{digits}b}"), strict=True):
        core[1, :, 1] = core[0, digit, 0] = core[0, digit + 1 :, 1] = 1
    return lr.TT([cores[0][:1], *cores[1:-1], cores[-1].sum(2, keepdims=True)])


def steps(count):
    rows = []
    for kind in ("qtt", "binary modes"):
        generator, runs = np.random.default_rng(0), []
        for seed in range(count):
            digits = int(generator.integers(10, 31))
            place = int(generator.integers(1, 2**digits))
            shape = (2**digits,) if kind == "qtt" else (2,) * digits
            strides = torch.tensor([math.prod(shape[k + 1 :]) for k in range(len(shape))])
            found = lr.cross(
                lambda index, at=place, by=strides: (index @ by >= at).double(),
                shape,
                format="qtt" if kind == "qtt" else "tt",
                seed=seed,
            )
            exact = exact_step(digits, place)
            error = (found.x.reshape((2,) * digits).convert("tt") - exact).norm() / exact.norm()
            runs.append([found.converged, found.converged and error > 1e-8, found.evaluations])
        converged, false, entries = np.array(runs, dtype=int).T
        rows.append([kind, *map(str, (converged.sum(), false.sum(), int(np.median(entries))))])
        rows[-1].append(str(entries.max()))
    header = ["modes", "converged", "falsely", "median entries", "most"]
    show(f"{count} steps at random places, on 2¹⁰ to 2³⁰ points", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--steps", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # The tables have the errors.
    if options.seeds:
        compare(options.seeds)
    if options.steps:
        steps(options.steps)


if __name__ == "__main__":
    main()
