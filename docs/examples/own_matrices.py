"""From your own stiffness matrices to statistics and an optimal control."""

import numpy as np
import scipy.io
import scipy.sparse
import scipy.stats

import torchlr as lr

# Stand-ins for your files: a rod of four materials, with the two fixed ends left out.
D = 40**0.5 * scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(40, 39)).tocsr()
parts = {f"K{k}": D[10 * k : 10 * k + 10].T @ D[10 * k : 10 * k + 10] for k in range(4)}
scipy.io.savemat("rod.mat", parts | {"f": np.full((39, 1), 1 / 40)})
scipy.io.mmwrite("mass.mtx", scipy.sparse.eye_array(39) / 40)

data, M = scipy.io.loadmat("rod.mat", spmatrix=False), scipy.io.mmread("mass.mtx", spmatrix=False)
grid = lr.ParameterGrid([scipy.stats.uniform(0.5, 1)] * 4, nodes=5)  # The four conductivities.

# A(a) = Σ a_k K_k. Mode 0 is space, and mode k + 1 holds the nodes of a_k.
A = grid.operator(None, [data[f"K{k}"] for k in range(4)])
y = lr.solve(A, grid.constant(data["f"]), grid=grid).x
print("mean and deviation at the middle:", grid.mean(y)[19], grid.variance(y)[19].sqrt())
print("95% quantile:", grid.quantile(y[19], 0.95), "shares:", grid.sobol_indices(y[19]).total)

# The heating between 0 and 1 that keeps the rod nearest to 0.1, on average over all materials.
problem = lr.LinearControl(
    operator=A,
    grid=grid,
    control_matrix=M,
    mass=M,
    control_mass=M,
    target=np.full(39, 0.1),
    regularization=1e-3,
    bounds=(0, 1),
)
solution = lr.minimize(problem)
print(solution.message, "with the objective", solution.objective)
assert abs(grid.mean(solution.state)[19] - 0.1) < 0.02
