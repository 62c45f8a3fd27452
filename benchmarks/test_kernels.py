"""The TT kernels against tntorch, teneva and torchtt, each in its fastest way that we know."""

import functools
import operator
import os

import numpy as np
import pytest
import torch

import torchlr as lr

RTOL = 1e-8
DEVICE = os.environ.get("TORCHLR_DEVICE", "cpu")
pytestmark = pytest.mark.filterwarnings("ignore")  # Those of the peers.


@pytest.fixture(autouse=True)
def float64():
    """tntorch makes its arrays in the default dtype."""
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def native(module, x):
    make = {
        "torchlr": lambda: x.to(DEVICE),
        "tntorch": lambda: module.Tensor([core.contiguous() for core in x.cores]),
        "teneva": lambda: [core.contiguous().numpy() for core in x.cores],
        "torchtt": lambda: module.TT([core.contiguous() for core in x.cores]),
    }
    return make[module.__name__]()


def as_train(result):
    return lr.TT(getattr(result, "cores", result)).to("cpu")


def against(exact):
    def judge(result):
        x = as_train(result)
        return float((x - exact).norm() / exact.norm()), max(x.ranks)

    return judge


def disguised(x, rank, seed=0):
    """x in cores of a higher rank, with no zeros or repeats to show it."""
    generator, cores = torch.Generator().manual_seed(seed), list(x.cores)
    for k in range(len(cores) - 1):
        turn = torch.linalg.qr(torch.randn(rank, rank, generator=generator)).Q
        r, n, q = cores[k].shape
        junk = torch.randn(r, n, rank - q, generator=generator) * cores[k].std()
        cores[k] = torch.cat([cores[k], junk], dim=2) @ turn
        cores[k + 1] = torch.tensordot(turn[:q].T, cores[k + 1], dims=1)
    return lr.TT(cores)


ROUNDINGS = {
    "torchlr": lambda m, x: x.round(rtol=RTOL),
    "tntorch": lambda m, x: m.round_tt(x, eps=RTOL),
    "tntorch eig": lambda m, x: m.round_tt(x, eps=RTOL, algorithm="eig"),
    "teneva": lambda m, x: m.truncate(x, RTOL),
    "torchtt": lambda m, x: x.round(RTOL),
}
LIBRARIES = ["torchlr", "tntorch", "teneva", "torchtt"]


def add(module, terms):
    return functools.reduce(module.add if module.__name__ == "teneva" else operator.add, terms)


@functools.cache
def rounding_case(shape, rank, formed):
    exact = lr.randn(shape, rank)
    return exact, disguised(exact, formed)


@pytest.mark.parametrize("name", ROUNDINGS)
@pytest.mark.parametrize(
    ("case", "shape", "rank", "formed"),
    [
        ("round 400 → 50", (16,) * 20, 50, 400),
        ("round 300 → 60, large mode", (10_000, *(9,) * 14), 60, 300),
        ("round 16 → 8", (16,) * 20, 8, 16),
    ],
    ids=["400", "large", "16"],
)
def test_round(measure, name, case, shape, rank, formed):
    exact, x = rounding_case(shape, rank, formed)
    prepare = lambda m: functools.partial(ROUNDINGS[name], m, native(m, x))  # noqa: E731
    measure(case, name, prepare, against(exact), RTOL)


@pytest.mark.parametrize("name", ROUNDINGS)
def test_sum(measure, name):
    x = lr.randn((16,) * 20, 50)
    terms = [disguised(x, 50, seed) for seed in range(8)]

    def prepare(module):
        given = [native(module, term) for term in terms]
        if name == "torchlr":
            return lambda: lr.combine([1] * 8, given, rtol=RTOL)
        return lambda: ROUNDINGS[name](module, add(module, given))

    measure("rounded sum of 8", name, prepare, against(8 * x), RTOL)


@functools.cache
def smooth(seed):
    """1 / (1 + |point − centre|²) in 12 dimensions, cut to rank 20, as a sum of exponentials."""
    t = np.linspace(0, 1, 16)[:, None] - np.random.default_rng(seed).random(12)
    rates = np.exp(np.arange(-24, 4, 0.3))
    factors = [np.exp(-40 * column[:, None] ** 2 * rates) for column in t.T]
    factors[0] = factors[0] * 0.3 * rates * np.exp(-rates)
    return lr.from_factors(factors).round(rtol=0, max_rank=20)


@pytest.mark.parametrize("name", [*ROUNDINGS, "torchtt dmrg"])
def test_product(measure, name):
    x, y = smooth(0), smooth(1)
    assert max(x.ranks) == max(y.ranks) == 20

    def prepare(module):
        a, b = native(module, x), native(module, y)
        if name == "torchlr":
            return lambda: lr.multiply(a, b, rtol=RTOL)
        if name == "torchtt dmrg":
            return lambda: module.dmrg_hadamard(a, b, eps=RTOL)
        product = module.mul if module.__name__ == "teneva" else operator.mul
        return lambda: ROUNDINGS[name](module, product(a, b))

    measure("rounded product", name, prepare, against(x * y), RTOL)


@pytest.mark.parametrize("name", LIBRARIES)
def test_entries(measure, name):
    x = lr.randn((16,) * 20, 30)
    indices = torch.from_numpy(np.random.default_rng(0).integers(16, size=(100_000, 20)))
    slices = [[core[:, i] for core, i in zip(x.cores, row, strict=True)] for row in indices[::1000]]
    exact = torch.cat([functools.reduce(torch.matmul, row)[0] for row in slices])
    on_device = indices.to(DEVICE)
    calls = {
        "torchlr": lambda m, x: x.entries(on_device),
        "tntorch": lambda m, x: x[indices].torch(),
        "teneva": lambda m, x: m.get_many(x, indices.numpy()),
        "torchtt": lambda m, x: x.apply_mask(indices),
    }

    def judge(values):
        return float((torch.as_tensor(values)[::1000].cpu() - exact).norm() / exact.norm()), None

    prepare = lambda m: functools.partial(calls[name], m, native(m, x))  # noqa: E731
    measure("100,000 entries", name, prepare, judge, 1e-12)


@pytest.mark.parametrize("name", ["torchlr", "tntorch eig", "teneva", "torchtt"])
def test_decomposition(measure, name):
    # tntorch's default asks for a square matrix of 8⁶ rows, which no memory holds.
    array = torch.from_numpy(1 / (1 + np.indices((8,) * 7).sum(0)))
    size, on_device = float(array.norm()), array.to(DEVICE)
    calls = {
        "torchlr": lambda m: lr.from_dense(on_device, rtol=RTOL),
        "tntorch eig": lambda m: m.Tensor(
            array, eps=RTOL, algorithm="eig"
        ).decompress_tucker_factors(),
        "teneva": lambda m: m.svd(array.numpy(), RTOL * size / 6**0.5),
        "torchtt": lambda m: m.TT(array, eps=RTOL),
    }

    def judge(result):
        x = as_train(result)
        return float((x.to_dense() - array).norm()) / size, max(x.ranks)

    measure("TT-SVD of 8⁷", name, lambda m: functools.partial(calls[name], m), judge, RTOL)


@pytest.mark.parametrize("name", ["torchlr", "tntorch", "torchtt"])
def test_inner_product(measure, name):
    # teneva forms the cores of the product, of 1.6 billion entries each.
    x = lr.randn((16,) * 20, 100)
    y, exact = disguised(x, 100), float(x.norm()) ** 2

    def prepare(module):
        dot = lr.TT.dot if name == "torchlr" else module.dot
        return functools.partial(dot, native(module, x), native(module, y))

    measure("inner product", name, prepare, lambda v: (abs(float(v) / exact - 1), None), 1e-12)


@pytest.mark.parametrize("name", ["torchlr", "torchtt"])
def test_amen(measure, name):
    identity = torch.eye(32)
    K = 33**2 * (3 * identity - torch.ones(32, 32).triu(-1).tril(1))
    A, b = lr.KroneckerOperator([{k: K} for k in range(16)], (32,) * 16), lr.ones((32,) * 16)

    def prepare(module):
        if name == "torchlr":
            return lambda: lr.solve(A, b.to(DEVICE), solver="amen", rtol=RTOL).x
        core = torch.zeros(2, 32, 32, 2)
        core[0, :, :, 0], core[0, :, :, 1], core[1, :, :, 1] = identity, K, identity
        matrix = module.TT([core[:1], *[core] * 14, core[..., 1:]])
        return lambda: module.solvers.amen_solve(matrix, native(module, b), eps=RTOL)

    def judge(result):
        x = as_train(result)
        return float((A @ x - b).norm() / b.norm()), max(x.ranks)

    measure("AMEn, Laplacian 32¹⁶", name, prepare, judge, RTOL)


@pytest.mark.parametrize("name", ["torchlr", "teneva"])
def test_cross(measure, name):
    shape, counts = (32,) * 20, []
    indices = np.random.default_rng(0).integers(32, size=(10_000, 20))

    def f(index):
        counts.append(len(index))
        return 1 / (1 + np.asarray(index).sum(1) / 31)

    def prepare(module):
        if name == "torchlr":
            return lambda: lr.cross(f, shape, rtol=RTOL).x
        # teneva stops soonest when it is given entries to check against.
        held = {"I_vld": indices[:256], "y_vld": f(indices[:256]), "e_vld": RTOL / 2}
        return lambda: module.cross(f, module.rand(shape, 1, seed=0), dr_min=1, dr_max=2, **held)

    def judge(result):
        x, evaluations, exact = as_train(result), sum(counts), f(indices)
        error = np.linalg.norm(x.entries(indices).numpy() - exact) / np.linalg.norm(exact)
        return error, f"{max(x.ranks)}, from {evaluations:,} entries"

    measure("cross of 1 / (1 + Σx)", name, prepare, judge, RTOL)
