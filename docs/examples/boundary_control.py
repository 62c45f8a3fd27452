"""From a scikit-fem mesh to a risk-averse boundary control. It writes three pictures."""

import numpy as np
import scipy.stats as st
import skfem
from matplotlib.figure import Figure
from skfem.helpers import dot, grad
from skfem.models import mass

import torchlr as lr

# A plate of 3 × 1. The coolant enters on the left at the temperature 0.
mesh = skfem.MeshTri.init_tensor(np.linspace(0, 3, 31), np.linspace(0, 1, 11))
basis = skfem.Basis(mesh, skfem.ElementTriP1())
inlet = basis.get_dofs(lambda x: x[0] == 0).all()

# Four parameters give the conductivity on each cell, and the fifth is the speed of the flow.
field = lr.KarhunenLoeve(mesh.p[:, mesh.t].mean(1).T, "gaussian", length=1.0, std=0.3, terms=4)
laws = [st.norm()] * field.terms + [st.lognorm(0.3, scale=2.0)]


@skfem.BilinearForm
def transport(u, v, w):
    return w.conductivity * dot(grad(u), grad(v)) + w.speed * grad(u)[0] * v


def assemble(p):
    conductivity = np.exp(field.modes.numpy() @ p[:-1])[:, None] * np.ones(basis.W.size)
    matrix = transport.assemble(basis, conductivity=conductivity, speed=p[-1])
    return skfem.enforce(matrix, D=inlet)  # Rows of the identity.


# The control is the heat flux at the nodes of the lower edge.
edge = skfem.FacetBasis(mesh, basis.elem, facets=mesh.facets_satisfying(lambda x: x[1] == 0))
heated = np.flatnonzero((mesh.p[1] == 0) & (mesh.p[0] > 0))
flux = mass.assemble(edge).toarray()[:, heated]
flux[inlet] = 0
downstream = skfem.BilinearForm(lambda u, v, w: (w.x[0] > 1) * u * v).assemble(basis)

model = lr.EquationModel(
    operator=lr.Parametric(laws, assemble),
    control_matrix=flux,
    control_mass=flux[heated],
    mass=downstream,
    target=np.ones(basis.N),
    bounds=(0, 3),
)
risks = {"mean": lr.Expectation(), "CVaR at 0.95": lr.CVaR(0.95)}
solutions = {
    name: lr.minimize(lr.RiskControl(model=model, risk=risk, regularization=1e-2))
    for name, risk in risks.items()
}
for name, solution in solutions.items():
    print(f"{name}: {solution.message}, from {solution.stats['full_solves']} full solves")

state = solutions["CVaR at 0.95"].state  # A surrogate of the temperature, under the law.
for name, values in [("mean", state.mean()), ("deviation", state.variance().sqrt())]:
    title = f"{name} of the temperature"
    figure = lr.plots.field(mesh.p.T, values, triangles=mesh.t.T, title=title)
    figure.savefig(f"plate-{name}.png", dpi=70)

figure = Figure(figsize=(8, 3), layout="constrained")
axes = figure.add_subplot(xlabel="position on the lower edge", ylabel="heat flux")
for name, solution in solutions.items():
    axes.plot(mesh.p[0, heated], solution.x, label=name)
axes.legend()
figure.savefig("plate-controls.png", dpi=70)
