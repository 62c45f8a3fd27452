"""What a tree is worth.

    python benchmarks/trees.py [order] [coupled] [formats]

`order` finds the tree of three functions whose parameters are shuffled. `coupled` solves a system
that no train holds well. `formats` has a case that TT wins, and one that Tucker wins.
"""

import sys
import warnings

import numpy as np
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr

ORDER = 16


def neighbours(p):
    left, right = p[:, :-1], p[:, 1:]
    return (2.5 + (left + 0.3) * right).reciprocal().sum(1)


def groups(p):
    if p.shape[1] == 1:
        return p[:, 0]
    a, b = map(groups, p.chunk(2, dim=1))
    return 4 / ((2 + a) * (2 + b) + 2) - 0.7


def pairs(p):
    return p.unflatten(1, (-1, 2)).prod(2).mean(1).mul(ORDER / 4).exp()


def order():
    laws = [scipy.stats.uniform(-1, 2)] * ORDER
    grid, shuffle = lr.ParameterGrid(laws, nodes=7), np.random.default_rng(0).permutation(ORDER)
    for f in (neighbours, groups, pairs):

        def shuffled(p, f=f):
            return f(p[:, shuffle])

        for name, parameters, rtol, tree in (
            ("grid", grid, 1e-5, "auto"),
            ("law", laws, 1e-4, None),
        ):
            best = lr.surrogate(f, parameters, rtol=rtol, format="tt")
            found = lr.surrogate(shuffled, parameters, rtol=rtol, tree=tree, time_limit=120)
            print(
                f"{f.__name__} on the {name}: {best.evaluations} runs in the best order, and "
                f"{found.evaluations} shuffled ({found.status}): "
                f"{found.evaluations / best.evaluations:.2f} times"
            )


def laplacian(shape):
    lines = [
        scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) for n in shape
    ]
    return lr.KroneckerOperator([{k: line} for k, line in enumerate(lines)], shape)


def coupled_system(order=14, size=8):
    """The right-hand side is a product of matrices of rank 2, between modes k and k + order / 2."""
    half, x = order // 2, torch.linspace(0, 1, size, dtype=torch.float64)
    b = pair = lr.from_dense((3 * (x[:, None] - x)).cos(), format="ht")
    for _ in range(half - 1):
        b = lr.outer(b, pair)
    b = b.permute([*range(0, order, 2), *range(1, order, 2)])
    return laplacian(b.shape), b


def coupled():
    print(lr.compare(coupled_system(), formats=["tt", "ht"], solvers=["amen"], rtol=1e-4))


def formats():
    print("Neighbours interact")
    grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * ORDER, nodes=7)
    print(lr.compare((neighbours, grid), formats=["tt", "ht"], rtol=1e-5))
    print("Four long modes that all interact")
    b = lr.randn((400,) * 4, 8, format="tucker")
    line = scipy.sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(400, 400))
    A = lr.KroneckerOperator([dict.fromkeys(range(4), line)], b.shape)
    print(lr.compare((A, b), formats=["tt", "ht", "tucker"], rtol=1e-6))


if __name__ == "__main__":
    warnings.simplefilter("ignore", lr.ConvergenceWarning)
    for name in sys.argv[1:] or ("order", "coupled", "formats"):
        {"order": order, "coupled": coupled, "formats": formats}[name]()
