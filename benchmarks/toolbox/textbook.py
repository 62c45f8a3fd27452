"""Short numpy codes of the standard methods on trains, with dense local problems."""

import numpy as np


def carried(interface, test, matrix, trial):
    """Carry an interface p × a × q over one mode."""
    found = np.tensordot(np.tensordot(interface, trial, 1), matrix, [(1, 2), (0, 2)])
    return np.tensordot(test, found, [(0, 1), (0, 2)]).transpose(0, 2, 1)


def projected(left, matrix, trial, right):
    """A core of the product of a matrix and a vector, between two interfaces."""
    found = np.tensordot(np.tensordot(left, trial, 1), matrix, [(1, 2), (0, 2)])
    return np.tensordot(found, right, [(3, 1), (1, 2)])


def local_matrix(left, matrix, right):
    found = np.tensordot(np.tensordot(left, matrix, (1, 0)), right, (4, 1))
    found = found.transpose(0, 2, 4, 1, 3, 5)
    return found.reshape(np.prod(found.shape[:3]), -1)


def random_train(sizes, rank, generator):
    """Its cores are orthogonal from the right."""
    cores, right = [], 1
    for k in reversed(range(len(sizes))):
        left = min(rank, sizes[k] * right) if k else 1
        basis = np.linalg.qr(generator.standard_normal((sizes[k] * right, left)))[0]
        cores.insert(0, basis.T.reshape(left, sizes[k], right))
        right = left
    return cores


def amen(matrix, load, rtol, enrichment=4):
    """Yield the cores after each sweep of AMEn, after Dolgov and Savostyanov.

    The load is treated as a matrix of one column, so that both have the same kind of interface.
    """
    generator, sizes = np.random.default_rng(0), [core.shape[1] for core in load]
    x, z = (random_train(sizes, rank, generator) for rank in (2, enrichment))
    load, one, order = [core[:, :, None] for core in load], np.ones((1, 1, 1)), len(sizes)
    faces = {name: [(one, one)] * (order + 1) for name in "xz"}

    def advance(k):
        for name, test in (("x", x[k]), ("z", z[k])):
            of_matrix, of_load = faces[name][k]
            faces[name][k + 1] = (
                carried(of_matrix, test, matrix[k], x[k]),
                carried(of_load, test, load[k], one),
            )

    def turn():
        for train in (x, z):
            train[:] = [core.T for core in reversed(train)]
        for name in faces:
            faces[name].reverse()
        return ([core.swapaxes(0, 3) for core in reversed(train)] for train in (matrix, load))

    def residual(k, before, after):
        (A, b), (C, d) = faces[before][k], faces[after][k + 1]
        return projected(b, load[k], one, d) - projected(A, matrix[k], x[k], C)

    matrix, load = turn()
    for k in range(order - 1):
        advance(k)
    matrix, load = turn()
    forwards = True
    while True:
        for k in range(order):
            (A, b), (C, d) = faces["x"][k : k + 2]
            rhs = projected(b, load[k], one, d)
            x[k] = np.linalg.solve(local_matrix(A, matrix[k], C), rhs.ravel()).reshape(rhs.shape)
            if k == order - 1:
                break
            rows = rhs.shape[:2]
            U, s, V = np.linalg.svd(x[k].reshape(-1, rhs.shape[2]), full_matrices=False)
            kept = s > rtol * s[0]
            U, V = U[:, kept], s[kept, None] * V[kept]
            x[k] = (U @ V).reshape(rhs.shape)
            sketch, extra = residual(k, "z", "z"), residual(k, "x", "z")
            Q = np.linalg.qr(sketch.reshape(-1, sketch.shape[2]))[0]
            z[k] = Q.reshape(*sketch.shape[:2], -1)
            Q, R = np.linalg.qr(np.hstack([U, extra.reshape(len(U), -1)]))
            x[k], x[k + 1] = Q.reshape(*rows, -1), np.tensordot(R[:, : len(V)] @ V, x[k + 1], 1)
            advance(k)
        yield list(x) if forwards else [core.T for core in reversed(x)]
        (matrix, load), forwards = turn(), not forwards
