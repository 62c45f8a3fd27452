"""Nine temperatures tell a plate's conductivity. Then its heating is chosen for the worst cases."""

import numpy as np
import scipy.stats as st
import skfem
from skfem.models import laplace, mass

import torchlr as lr

basis = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP1())
free = np.flatnonzero(basis.mesh.p[0] < 1)  # The right edge is cold.
x, y = basis.mesh.p[:, free]
strips = [basis.with_elements(lambda c, k=k: np.floor(4 * c[0]) == k) for k in range(4)]
prior = {f"strip {k}": st.uniform(0.4, 1.2) for k in range(4)}  # Their conductivities.
parts = [laplace.assemble(strip)[free][:, free] for strip in strips]
flux = mass.assemble(basis.boundary(lambda c: c[0] == 0))[free][:, free[x == 0]].toarray()
sensors = np.eye(len(free))[np.isin(x, [0, 0.25, 0.625]) & np.isin(y, [0, 0.5, 1])]
data = np.where(sensors @ x == 0, 1.02, np.where(sensors @ x == 0.25, 0.80, 0.37))
K = lr.Parametric(prior, None, parts)
post = lr.calibrate(K, prior, data, noise=0.02, load=flux.sum(1), observation=sensors)
print(post)

given = {"control_matrix": flux, "control_mass": flux[x == 0], "bounds": (0, 2)}
given |= {"mass": mass.assemble(basis)[free][:, free], "target": (1 - x) * (1 + y - y**2)}
model = lr.EquationModel(operator=lr.Parametric(post, None, parts), **given)
best = lr.minimize(lr.RiskControl(model=model, risk=lr.CVaR(0.9), regularization=1e-2))
print(best)
