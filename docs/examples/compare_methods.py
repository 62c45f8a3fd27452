"""A table and two figures for a paper: which format and solver suit a parametric PDE?"""

from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import torchlr as lr

# Diffusion along a rod, whose four quarters have uncertain conductivities.
D = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(200, 199)).tocsr()
parts = [D[k : k + 50].T @ D[k : k + 50] for k in range(0, 200, 50)]
grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * 4, nodes=4)
A, b = grid.operator(None, parts), grid.constant(np.ones(199))


def one_by_one(A, b):
    """The baseline without tensors: a sparse solve at each point of the grid."""
    points = grid.points(np.indices(grid.shape).reshape(4, -1).T).numpy()
    matrices = (sum(map(np.multiply, point, np.array(parts))) for point in points)
    states = [scipy.sparse.linalg.spsolve(K.tocsc(), np.ones(199)) for K in matrices]
    return np.transpose(states).reshape(A.shape)


found = lr.compare(
    (A, b),
    grid=grid,
    formats=["tt", "ht"],
    solvers=["als-cross", "pcg"],
    vary={"rtol": [1e-2, 1e-4, 1e-6]},
    baselines={"one by one": one_by_one},
    reference="one by one",
    repeats=3,
)
print(found, found.environment, sep="\n")
assert all(row["true_error"] <= row.get("rtol", 0) for row in found.rows)

Path("table.tex").write_text(found.to_latex(), encoding="utf-8")
for kind in ("pdf", "png"):
    lr.plots.work_precision(found).savefig(f"work-precision.{kind}")
    lr.plots.convergence(found, measure="error").savefig(f"convergence.{kind}")
