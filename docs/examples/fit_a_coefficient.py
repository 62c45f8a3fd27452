"""Find the conductivities of a rod from measured mean temperatures, with torch.optim."""

import numpy as np
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr

D = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(30, 29)).tocsr()
parts = [D[10 * k : 10 * k + 10].T @ D[10 * k : 10 * k + 10] for k in range(3)]
grid = lr.ParameterGrid([scipy.stats.uniform(0.7, 0.6)] * 3, nodes=4)
b = lr.from_factors([np.full(29, 0.01), *(np.ones(n) for n in grid.shape)])


def means(conductivities):
    """Each part has its conductivity, times an uncertain factor."""
    terms = [{0: K, k + 1: conductivities[k] * grid.nodes[k]} for k, K in enumerate(parts)]
    y = lr.solve(lr.KroneckerOperator(terms, b.shape), b, solver="pcg", preconditioner="mean").x
    return grid.mean(y)[2::4]  # Seven thermometers.


truth = torch.tensor([1.0, 2.5, 0.6], dtype=torch.float64)
measured = means(truth)

logs = torch.zeros(3, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.LBFGS([logs], max_iter=30, line_search_fn="strong_wolfe")


def misfit():
    optimizer.zero_grad()
    loss = (means(logs.exp()) - measured).square().sum()
    loss.backward()  # One more solve, with the transposed operator.
    return loss


optimizer.step(misfit)
print("found", logs.detach().exp(), "for", truth)
assert torch.allclose(logs.exp(), truth, rtol=1e-2)
