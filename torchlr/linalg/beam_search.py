"""A beam search for the least entries of a train."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchlr.linalg.arrays import Array, Indices, to_numpy

_EQUAL = 1e-9  # Two paths whose futures differ by less than this share are taken to have the same.
_CHUNK_ENTRIES = 2**22


def lowest_paths(cores: Sequence[Tensor], width: int) -> Indices:
    """Indices of low entries of a real train, found one mode at a time.

    A path of leading indices stands for all entries that continue it, whose mean and deviation are
    known. The beam keeps `width` paths of the least mean, and as many for which the mean, less some
    deviations, is least. Of paths whose entries differ only by a constant it keeps the lowest. So
    where the beam has room for all the others, this is dynamic programming, and is exact.
    """
    arrays = [to_numpy(core) for core in cores]
    width = max(1, min(width, _CHUNK_ENTRIES // max(core[0].size for core in arrays)))
    vectors, paths = np.ones((1, 1)), np.zeros((1, 0), np.int64)
    generator = np.random.default_rng(0)
    for k, (mean, spread) in enumerate(_futures(arrays)):
        options = (vectors @ arrays[k].reshape(len(arrays[k]), -1)).reshape(-1, len(mean))
        options /= np.abs(options).max() or 1.0
        means, futures = options @ mean, options @ spread
        deviations = np.linalg.norm(futures, axis=1)
        labels = futures @ generator.standard_normal(spread.shape[1]) / (deviations.max() or 1.0)
        ranked = np.argsort(means)
        kept = ranked[np.unique((labels[ranked] / _EQUAL).round(), return_index=True)[1]]
        if len(kept) > width:
            # The least of N normal numbers lies about √(2 log N) deviations below their mean.
            reach = math.sqrt(2 * sum(math.log(core.shape[1]) for core in arrays[k + 1 :]))
            scores = (means[kept] - share * reach * deviations[kept] for share in (0, 0.5, 2))
            kept = kept[np.unique([np.argpartition(score, width)[:width] for score in scores])]
        rows, index = np.divmod(kept, arrays[k].shape[1])
        vectors, paths = options[kept], np.column_stack([paths[rows], index])
    return paths


def _futures(cores: Sequence[Array]) -> list[tuple[Array, Array]]:
    """After each core, the mean of the later ones' product and a root of its covariance.

    Each pair has a scale of its own.
    """
    found = [(np.ones(1), np.zeros((1, 1)))]
    for core in cores[:0:-1]:
        mean, spread = found[-1]
        means = core @ mean
        columns = np.hstack([means - means.mean(1, keepdims=True), *(core @ spread).swapaxes(0, 1)])
        root = np.asarray(np.linalg.qr(columns.T, "r")).T
        mean, spread = means.mean(1), root / math.sqrt(core.shape[1])
        scale = max(np.abs(mean).max(), np.abs(spread).max()) or 1.0
        found.append((mean / scale, spread / scale))
    return found[::-1]
