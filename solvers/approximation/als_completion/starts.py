"""Where the sweeps start. From a random tensor, they would often fit only a few large entries."""

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from torchlr import LowRankTensor
from torchlr.toolkit import KnownEntries, Truncation, converted, from_cores, rounded, trees
from torchlr.toolkit.linalg import Array, Indices

_PASSES = 5
_MOST_DENSE = 200


def additive(known: KnownEntries) -> LowRankTensor:
    """A sum of one function of each index, by backfitting. Its ranks are 2."""
    tree, mean = known.tree, known.values.mean()
    if tree is not None:
        leaves = [torch.ones(n, 1, dtype=torch.float64, device="cpu") for n in known.shape]
        ones = trees.from_nodes(tree, [*leaves, *[leaves[0][:1]] * len(tree.inner)])
        if 2**tree.arity > len(known.values):  # One node would have more unknowns than entries.
            constant: complex = mean.item()
            return ones * constant
    residuals = known.values - mean
    effects = [np.zeros(n, residuals.dtype) for n in known.shape]
    for _ in range(_PASSES):
        for effect, index in zip(effects, known.indices.T, strict=True):
            sums = np.zeros_like(effect)
            np.add.at(sums, index, residuals)
            change = sums / np.bincount(index, minlength=len(effect)).clip(1)
            effect += change
            residuals -= change[index]
    effects[0] += mean
    cores = [np.stack([[e**0, e], [0 * e, e**0]]).transpose(0, 2, 1) for e in effects]
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][:, :, 1:]
    train = from_cores([torch.from_numpy(core.copy()) for core in cores])
    if tree is None:
        return train
    return rounded(converted(train, ones.to(train.dtype)), Truncation())


def spectral_directions(
    rows: Array, index: Indices, length: int, columns: Indices, start: Array
) -> Array:
    """Estimate the leading left singular vectors of a matrix from a sample of its terms.

    Term s adds `rows[s]` to block `index[s]` of the column `columns[s]`. The product of a term with
    itself would dominate the Gram matrix and tells nothing, so only pairs of terms count. After
    Montanari and Sun, "Spectral algorithms for tensor completion".

    Args:
        length: the number of blocks.
        start: random vectors, as many as are wanted. They are returned if there are no pairs.
    """
    _, columns, counts = np.unique(columns, return_inverse=True, return_counts=True)
    paired = (counts[columns] > 1) & rows.any(1)
    if not paired.any() or not start.size:
        return start
    rows, index, columns = rows[paired], index[paired], columns[paired]
    (count, width), (size, wanted) = rows.shape, start.shape
    places = (index[:, None] * width + np.arange(width)).ravel()
    terms = scipy.sparse.csr_array(
        (rows.ravel(), places, np.arange(count + 1) * width), shape=(count, size)
    )
    sums = scipy.sparse.csr_array((np.ones(count), (columns, np.arange(count)))) @ terms
    if size <= max(_MOST_DENSE, 2 * wanted):
        gram = (sums.T @ sums.conj() - terms.T @ terms.conj()).toarray()
        return np.asarray(np.linalg.eigh(gram)[1][:, -wanted:])
    both, signed = scipy.sparse.vstack([sums, terms]).T, scipy.sparse.vstack([sums, -terms]).conj()
    gram = LinearOperator((size, size), lambda v: both @ (signed @ v), dtype=rows.dtype)
    try:
        return np.asarray(eigsh(gram, wanted, which="LA", v0=start[:, 0], tol=1e-2, maxiter=20)[1])
    except ArpackError:
        return start
