"""Factorisations of many matrices at once, against dense solves."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from torchlr.operators.batches import MatrixBatch


def plates(rows, columns):
    """Three matrices that are not symmetric, of half-width `columns`."""
    lines = [
        sp.diags_array([-1.3, 2.1, -0.7], offsets=[-1, 0, 1], shape=(n, n)) for n in (columns, rows)
    ]
    matrix = sp.csr_array(sp.kronsum(*lines)).sorted_indices()
    return MatrixBatch.of([scale * matrix for scale in (1, 2, 3)])


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize(("solves", "banded"), [(2, True), (200, False)])
def test_a_wide_band_gives_way_to_sparse_factors_if_it_is_read_often(solves, banded, transpose):
    batch = plates(12, 12)
    assert batch.sparsity.suits_band(solves) == banded
    loads = np.random.default_rng(0).normal(size=(3, 144))
    found = batch.factorized(str, solves=solves).solve(torch.from_numpy(loads), transpose)
    for k, load in enumerate(loads):
        dense = batch.matrix(k).toarray()
        assert found[k].numpy() == pytest.approx(
            np.linalg.solve(dense.T if transpose else dense, load)
        )


def test_a_thin_band_is_kept_at_any_length():
    assert plates(10_000, 3).sparsity.suits_band(1000)
