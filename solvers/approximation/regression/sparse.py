"""Least squares on few products of polynomials, each named by its row of d degrees.

A kernel gives at most half the digits of the values, and needs an N × N matrix. This gives all the
digits of a sparse polynomial, and takes any number of runs.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.toolkit.linalg import Array, Indices

# A candidate term is usable only if this share of its squared norm lies outside the span of the
# chosen terms.
_INDEPENDENT = 1e-10


class Terms(NamedTuple):
    """M × d degrees, their M × q coefficients, and the N × q errors of leaving each run out."""

    degrees: Indices
    coefficients: Tensor
    left_out: Tensor


def likeliest_degrees(logs: Array, count: int) -> Indices:
    """Return the degrees of the `count` terms of largest prior variance, from the d × P log λ."""
    totals, choices = np.zeros(1), []
    for row in logs:
        sums = (totals[:, None] + np.r_[0, row]).ravel()
        best = np.argpartition(-sums, min(count, len(sums)) - 1)[:count]
        totals = sums[best]
        choices.append(np.divmod(best, len(row) + 1))
    rows, columns = np.argsort(-totals), []
    for parents, degrees in reversed(choices):
        columns.append(degrees[rows])
        rows = parents[rows]
    return np.column_stack(columns[::-1])


def with_neighbours(degrees: Indices, largest: int) -> Indices:
    """Return the rows of `degrees`, and all that differ from one by up to 2 in one parameter."""
    steps = np.vstack([k * np.eye(degrees.shape[1], dtype=int) for k in (-2, -1, 0, 1, 2)])
    found = (degrees[:, None] + steps).reshape(-1, degrees.shape[1])
    return np.unique(found.clip(0, largest), axis=0)


def estimable(degrees: Indices, features: Tensor, aliased: Indices) -> Indices:
    """The distinct terms that neither vanish at all runs, nor are multiples of an `aliased` one."""
    degrees = np.unique(degrees, axis=0)
    present = np.c_[np.ones(len(features), bool), features.any(1).numpy()]
    degrees = degrees[present[np.arange(len(features)), degrees].all(1)]
    for term in aliased:
        degrees = degrees[(degrees[:, term > 0] < term[term > 0]).any(1)]
    return np.asarray(degrees)


def design_matrix(features: Tensor, degrees: Indices) -> Tensor:
    """Return the N × M values of the terms, from the d × N × P polynomials of degree 1 to P."""
    found = features.new_ones(len(degrees), features.shape[1])
    for polynomials, column in zip(features.mT.contiguous(), degrees.T, strict=True):
        rows = torch.from_numpy(np.flatnonzero(column))
        found[rows] *= polynomials[torch.from_numpy(column)[rows] - 1]
    return found.T


def pursuit(
    features: Tensor, values: Tensor, roots: Tensor, candidates: Indices, most: int
) -> Terms:
    """Choose terms greedily by orthogonal least squares, with the runs weighted by `roots`².

    It keeps as many terms as give the least error of leaving one run out.
    """
    matrix = (roots[:, None] * design_matrix(features, candidates)).numpy()
    residual, count = (roots[:, None] * values).numpy(), len(values)
    sizes, size = np.square(matrix).sum(0), np.square(residual).sum()
    outside, overlaps = sizes.copy(), matrix.T @ residual
    basis, leverages, chosen = np.zeros((most, count)), np.zeros(count), []
    simplicity = 1 - 1e-6 * candidates.sum(1)  # It only breaks the ties of a planned design.
    best, least, left_out, errors = 0, np.inf, residual, residual
    for k in range(min(most, count - 1)):
        usable = outside > _INDEPENDENT * sizes
        if not usable.any() or np.square(residual).sum() < 1e-30 * size:
            break
        scores = usable * np.square(overlaps).sum(1) / np.maximum(outside, 1e-300)
        chosen.append(int((scores * simplicity).argmax()))
        vector = matrix[:, chosen[-1]]
        for _ in range(2):
            vector = vector - basis[:k] @ vector @ basis[:k]
        basis[k] = vector / (np.linalg.norm(vector) or 1.0)
        along, shares = basis[k] @ residual, basis[k] @ matrix
        residual, leverages = residual - np.outer(basis[k], along), leverages + basis[k] ** 2
        outside, overlaps = outside - shares**2, overlaps - np.outer(shares, along)
        # Recompute now and then, since the updates lose the digits of a small residual.
        if k % 8 == 7:
            overlaps = matrix.T @ residual
        # Each term was chosen for its fit to these very runs, so their errors are too optimistic.
        # The best of M useless terms lowers the squared residual about 2 log M times as much as an
        # average one.
        flattery = (1 - (k + 1) / count) ** np.log(len(candidates))
        # A run that has a term to itself is fitted exactly, and would be missed as it was before.
        free = 1 - leverages[:, None]
        errors = np.where(free > 1e-8, residual / free.clip(1e-8) / flattery, errors)
        if (error := np.square(errors).sum()) < least:
            best, least, left_out = k + 1, error, errors
    columns = torch.from_numpy(matrix[:, chosen[:best]])
    found = torch.linalg.lstsq(columns, roots[:, None] * values, driver="gels").solution
    return Terms(candidates[chosen[:best]], found, torch.from_numpy(left_out) / roots[:, None])


def least_squares(features: Tensor, values: Tensor, degrees: Indices) -> Terms:
    """Fit all of these terms. The errors are those of generalised cross-validation, since a design
    may need each of some runs, as it does its only centre."""
    matrix = design_matrix(features, degrees)
    found = torch.linalg.lstsq(matrix, values, driver="gelsd").solution
    return Terms(degrees, found, (values - matrix @ found) / (1 - len(degrees) / len(values)))


def ridge(
    features: Tensor, values: Tensor, roots: Tensor, degrees: Indices, penalties: Tensor
) -> Terms:
    """Fit all of these terms by least squares, with a penalty on each squared coefficient."""
    chunks = torch.arange(len(values), device="cpu").split(max(256, 2**22 // len(degrees)))

    def rows(chunk: Tensor) -> Tensor:
        return roots[chunk, None] * design_matrix(features[:, chunk], degrees)

    gram, overlaps = penalties.diag(), values.new_zeros(len(degrees), values.shape[1])
    for chunk in chunks:
        matrix = rows(chunk)
        gram.addmm_(matrix.T, matrix)
        overlaps.addmm_(matrix.T, roots[chunk, None] * values[chunk])
    gram.diagonal().mul_(1 + 1e-13)
    root = torch.linalg.cholesky(gram)
    coefficients = torch.cholesky_solve(overlaps, root)
    errors = []
    for chunk in chunks:
        matrix, leverages = rows(chunk), values.new_tensor(len(degrees) / len(values))
        # With more runs, all leverages are small and their mean will do.
        if len(values) < 8 * len(degrees):
            leverages = torch.linalg.solve_triangular(root, matrix.T, upper=False).square().sum(0)
        residual = values[chunk] - matrix @ coefficients / roots[chunk, None]
        errors.append(residual / (1 - leverages).clamp(min=1e-8).reshape(-1, 1))
    return Terms(degrees, coefficients, torch.cat(errors))
