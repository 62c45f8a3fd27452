"""One run of an `EquationModel` with its gradient, against a plain batched Newton method."""

import time

import numpy as np
import scipy.sparse
import scipy.stats
import torch

import torchlr as lr

SIZE, RUNS = 31, 2048


def main():
    grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * 4, nodes=3)
    D = (SIZE + 1) * scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(SIZE + 1, SIZE))
    parts = [part.T @ part for part in np.split(D.toarray(), 4)]
    terms = [{0: scipy.sparse.csr_array(K), k + 1: grid.nodes[k]} for k, K in enumerate(parts)]
    model = lr.EquationModel(
        operator=lr.KroneckerOperator(terms, (SIZE, *grid.shape)),
        grid=grid,
        **dict.fromkeys(("control_matrix", "mass", "control_mass", "target"), np.ones(SIZE)),
        nonlinearity=lambda y: y**3,
    )
    points = lr.toolkit.Samples(grid, RUNS, continuous=True).points
    control, stiffnesses = torch.full((SIZE,), 10.0).double(), torch.tensor(np.array(parts))

    def plain():
        K, y = torch.tensordot(points, stiffnesses, dims=1), torch.zeros(RUNS, SIZE).double()
        while (residual := (K @ y[..., None])[..., 0] + y**3 - control).abs().max() > 1e-9:
            y = y - torch.linalg.solve(K + (3 * y**2).diag_embed(), residual)
        adjoint = torch.linalg.solve(K + (3 * y**2).diag_embed(), y - 1)
        return torch.column_stack([(y - 1).square().sum(1) / 2, adjoint])

    found = {}
    for name, run in {
        "plain": plain,
        "ours": lambda: model.with_gradients(control, points),
    }.items():
        run()
        begin, found[name] = time.perf_counter(), run()
        print(f"{name}: {1e3 * (time.perf_counter() - begin) / RUNS:.3f} ms a run")
    assert torch.allclose(found["plain"], found["ours"], rtol=1e-6)


if __name__ == "__main__":
    main()
