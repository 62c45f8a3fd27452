"""Random small solves, crosses, roundings and completions, each against a dense answer.

A case is made from its number alone. It returns an `Outcome`.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import torch

import torchlr as lr
from tests.dense import array, matrix_of

FORMATS = lr.available("formats")
RESIDUAL_SLACK = 1.01  # A residual is measured to half a percent.


class Outcome(NamedTuple):
    """`excess` is the true error over the one allowed. A case that was `refused` has none. `bar` is
    the true error of a statistic, and its error bar."""

    kind: str
    settings: str
    status: str
    excess: float = 0.0
    bar: tuple | None = None

    @property
    def wrong(self):
        return self.status in ("converged", "right") and not self.excess <= 1


def pick(random, items):
    return items[random.integers(len(items))]


def some_shape(random, most):
    while True:
        shape = tuple(random.integers(1, 9, size=random.integers(1, 6)).tolist())
        if np.prod(shape) <= most:
            return shape


def some_scale(random):
    return 10.0 ** pick(random, [0, 0, random.uniform(-12, 12), random.uniform(-100, 100)])


def norm(values):
    largest = np.abs(values).max() or 1.0
    return largest * np.linalg.norm(values / largest)


def some_matrix(random, size, condition, kind):
    basis = np.linalg.qr(random.normal(size=(size, size))).Q
    values = condition ** random.permutation(np.linspace(0, 1, size))
    if kind == "indefinite":
        values *= random.choice([-1, 1], size)
    matrix = basis * values @ basis.T
    skew = random.normal(size=(size, size)) * (kind == "unsymmetric")
    return (matrix + matrix.T) / 2 + skew - skew.T


def solve(random):
    solver = pick(random, ["amen", "amen", "pcg", "minres", "gmres", "als-cross"])
    kinds = {"pcg": 1, "minres": 2}.get(solver, 3)
    kind = pick(random, ["definite", "indefinite", "unsymmetric"][:kinds])
    shape, format = some_shape(random, 400), pick(random, FORMATS)
    condition, rtol = 10.0 ** random.uniform(0, 9), 10.0 ** random.uniform(-10, -2)
    scale, of_load = some_scale(random), some_scale(random)
    first = scale * some_matrix(random, shape[0], condition, kind)
    terms = [{0: first}]
    parametric = solver == "als-cross" or random.random() < 0.5
    for mode, size in enumerate(shape[1:], start=1):
        if parametric:
            weights = np.diag(random.uniform(0, 3, size))
            terms.append({0: scale * some_matrix(random, shape[0], 10, "definite"), mode: weights})
        else:
            terms.append({mode: scale * some_matrix(random, size, condition**0.5, "definite")})
    b = of_load * lr.randn(shape, pick(random, [1, 3]), format=format, seed=random.integers(99))
    options = {"solver": solver, "rtol": rtol, "max_rank": pick(random, [None, None, None, 3])}
    if solver in ("pcg", "gmres"):
        options["preconditioner"] = pick(random, [None, "mean"])
    settings = f"{shape} {format} {kind} {condition=:.0e} {scale=:.0e} {of_load=:.0e} {options}"

    def judged():
        found = lr.solve(lr.KroneckerOperator(terms, shape), b, max_iterations=40, **options)
        A, x, rhs = matrix_of(terms, shape), array(found.x).ravel(), array(b).ravel()
        noise = 1e-15 * norm(np.abs(A) @ np.abs(x))  # Of this dense product itself.
        return found.status, norm(A @ x - rhs) / (RESIDUAL_SLACK * rtol * norm(rhs) + noise)

    return settings, judged


def some_array(random, shape):
    """Smooth, kinked, peaked, oscillating, of low rank with noise, or random."""
    axes = np.meshgrid(*[np.linspace(0, 1, n) for n in shape], indexing="ij")
    weights = random.uniform(0.1, 3, len(shape))
    total = sum(w * axis for w, axis in zip(weights, axes, strict=True))
    distance = sum((axis - random.random()) ** 2 for axis in axes)
    product = functools.reduce(np.multiply.outer, [random.normal(size=n) for n in shape])
    arrays = {
        "smooth": 1 / (0.1 + total),
        "offset": 1e6 + np.sqrt(1 + total),
        "kink": np.abs(total - 0.4 * weights.sum()),
        "step": 1.0 + (total > 0.5 * weights.sum()),
        "peak": 1 / (0.01 + distance),
        "wave": np.cos(5 * distance),
        "noisy": product + 10.0 ** random.uniform(-10, -2) * random.normal(size=shape),
        "random": random.normal(size=shape),
    }
    name = pick(random, list(arrays))
    return name, arrays[name]


def cross(random):
    shape, format = some_shape(random, 20_000), pick(random, FORMATS)
    (name, exact), scale = some_array(random, shape), some_scale(random)
    rtol, seed = 10.0 ** random.uniform(-10, -1), int(random.integers(1000))
    options = {"solver": pick(random, ["pca-cross", "tt-cross"]), "rtol": rtol, "seed": seed}
    options["max_rank"] = pick(random, [None, None, None, 3])
    settings = f"{shape} {format} {name} {scale=:.0e} {options}"

    def judged():
        table = torch.from_numpy(scale * exact)
        found = lr.cross(lambda index: table[*index.T], shape, format=format, **options)
        error = norm(array(found.x) / scale - exact)
        return found.status, error / (rtol * norm(exact))

    return settings, judged


def rounding(random):
    shape, format = some_shape(random, 3000), pick(random, FORMATS)
    (name, exact), scale = some_array(random, shape), some_scale(random)
    rtol, way = (
        10.0 ** random.uniform(-11, -0.5),
        pick(random, ["round", "sum", "product", "convert"]),
    )
    other_format, seed = pick(random, FORMATS), int(random.integers(1000))
    settings = f"{shape} {format} {name} {way} {scale=:.0e} {rtol=:.0e} {seed=}"

    def judged():
        x = lr.from_dense(scale * exact, format=format, rtol=0)
        y = lr.randn(shape, 2, format=format, seed=seed)
        a, b = array(x), array(y)
        found, wanted = {
            "round": lambda: ((x + x).round(rtol=rtol, seed=seed), 2 * a),
            "sum": lambda: (lr.combine([1, scale], [x, y], rtol=rtol, seed=seed), a + scale * b),
            "product": lambda: (lr.multiply(x, y, rtol=rtol, seed=seed), a * b),
            "convert": lambda: (x.convert(other_format, rtol=rtol), a),
        }[way]()
        return "converged", norm(array(found) - wanted) / ((rtol + 1e-13) * norm(wanted))

    return settings, judged


def completion(random):
    """No check can see a peak that no known entry touches. So the worst entry is left out, and any
    fibre through it that holds no known entry."""
    shape, format = some_shape(random, 20_000), pick(random, FORMATS)
    (name, exact), scale = some_array(random, shape), some_scale(random)
    rtol, share = 10.0 ** random.uniform(-6, -1), random.uniform(0.1, 2)
    indices = random.integers(shape, size=(int(share * exact.size) + 1, len(shape)))
    settings = f"{shape} {format} {name} {scale=:.0e} {rtol=:.0e} {share=:.2f}"

    def judged():
        options = {"format": format, "rtol": rtol, "max_iterations": 30}
        found = lr.complete(indices, scale * exact[*indices.T], shape, **options)
        errors, known = np.abs(array(found.x) / scale - exact), np.zeros(shape, bool)
        known[*indices.T] = True
        errors[worst := np.unravel_index(errors.argmax(), shape)] = 0
        for k in range(len(shape)):
            fibre = (*worst[:k], slice(None), *worst[k + 1 :])
            errors[fibre] *= known[fibre].any()
        return found.status, norm(errors) / (rtol * norm(exact))

    return settings, judged


def run(number):
    make = completion if number % 12 == 11 else (solve, cross, rounding)[number % 3]
    settings, judged = make(np.random.default_rng(number))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", lr.ConvergenceWarning)
        try:
            status, excess = judged()
        except ValueError as error:
            return Outcome(make.__name__, f"{settings}: {error}", "refused")
    return Outcome(make.__name__, settings, str(status), float(excess))
