"""Independent answers: the same operators and problems as plain arrays."""

import functools
import math

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr


def relative(found, expected):
    found, expected = (array(value) for value in (found, expected))
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / (np.linalg.norm(expected) or 1.0)


def array(value):
    if isinstance(value, lr.LowRankTensor):
        value = value.to_dense()
    if scipy.sparse.issparse(value):
        return value.toarray()
    return (
        lr.toolkit.linalg.to_numpy(value) if isinstance(value, torch.Tensor) else np.asarray(value)
    )


def matrix_of(terms, shape):
    def factor(term, mode):
        value = array(term.get(mode, np.ones(shape[mode])))
        return np.diag(value) if value.ndim == 1 else value

    modes = range(len(shape))
    return sum(functools.reduce(np.kron, [factor(term, k) for k in modes]) for term in terms)


def stencil(n, lower=-1.0, middle=2.0, upper=-1.0):
    return scipy.sparse.diags_array([lower, middle, upper], offsets=[-1, 0, 1], shape=(n, n))


def laplacian(shape):
    return [{k: stencil(n)} for k, n in enumerate(shape)]


def stiffness(coefficient):
    """Of −(a y′)′ on (0, 1) with zero ends, for one value of a on each cell."""
    cells = len(coefficient)
    difference = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(cells, cells - 1))
    return cells * (difference.T @ scipy.sparse.diags_array(coefficient) @ difference)


def diffusion(unknowns=12, parameters=3, nodes=3, spread=0.5):
    """The terms and the grid of a diffusion with one uncertain coefficient on each interval."""
    grid = lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * parameters, nodes=nodes)
    owner = np.arange(unknowns + 1) * parameters // (unknowns + 1)
    terms = [{0: stiffness(np.ones(unknowns + 1))}]
    for k, points in enumerate(grid.nodes):
        terms.append({0: stiffness(spread * (owner == k)), k + 1: points.numpy()})
    return terms, grid


def fibre_matrices(terms, grid):
    """For every point of the grid: its index, its probability and its dense matrix."""
    for index in np.ndindex(*grid.shape):
        weight = np.prod([float(w[i]) for w, i in zip(grid.weights, index, strict=True)])
        scales = [np.prod([term[k][index[k - 1]] for k in term if k]) for term in terms]
        yield index, weight, sum(s * array(t[0]) for s, t in zip(scales, terms, strict=True))


class Enumerated:
    """A `LinearControl` with every point of its grid: the cost is ½ ‖rows u − values‖²."""

    def __init__(self, terms, given):
        def at(field, index):
            return array(field[:, *index] if isinstance(field, lr.LowRankTensor) else field)

        control_mass = array(given["control_mass"])
        control_mass = np.diag(control_mass) if control_mass.ndim == 1 else control_mass
        self.lumped, self.regularization = control_mass.sum(1), given["regularization"]
        rows = [np.linalg.cholesky(self.regularization * control_mass).T]
        values, root = [np.zeros(len(control_mass))], np.linalg.cholesky(given["mass"]).T
        for index, weight, matrix in fibre_matrices(terms, given["grid"]):
            free = np.linalg.solve(matrix, at(given.get("load", np.zeros(len(matrix))), index))
            rows.append(weight**0.5 * root @ np.linalg.solve(matrix, given["control_matrix"]))
            values.append(weight**0.5 * root @ (at(given["target"], index) - free))
        self.rows, self.values = np.vstack(rows), np.concatenate(values)
        lower, upper = given["bounds"] or (None, None)
        self.bounds = (-np.inf if lower is None else lower, np.inf if upper is None else upper)
        found = scipy.optimize.lsq_linear(self.rows, self.values, self.bounds, "bvls", tol=1e-14)
        self.control, self.objective = found.x, found.cost

    def optimality(self, control):
        u = array(control)
        gradient = self.rows.T @ (self.rows @ u - self.values) / self.lumped / self.regularization
        return math.sqrt(self.lumped @ (u - np.clip(u - gradient, *self.bounds)) ** 2)
