"""A plume in an uncertain wind, its control over time, and a master equation."""

import numpy as np
import scipy.sparse
import scipy.stats

import torchlr as lr

# A channel of 100 cells, with an uncertain diffusivity and wind: y′ + K(p) y = 0.
x = (np.arange(100) + 0.5) / 100
diffusion = 1e4 * scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(100, 100))
transport = 1e2 * scipy.sparse.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(100, 100))
laws = {"diffusivity": scipy.stats.uniform(0.01, 0.01), "wind": scipy.stats.uniform(0.4, 0.2)}
spill = np.exp(-200 * (x - 0.2) ** 2)

# `evolve` takes y′ = A y, so A is −K. Each state is a tensor over the cells and both parameters.
path = lr.evolve(lr.Parametric(laws, None, [-diffusion, -transport]), spill, np.linspace(0, 1, 6))
print(path.message)
print("mean at the intake:", path.mean()[:, 70], "deviation:", path.variance()[:, 70].sqrt())
print("shares in the last variance:", path.grid.sobol_indices(path.x[70]).total)

# Two dosing stations neutralise the spill. Their schedule is best for the worst tenth of the cases.
model = lr.EquationModel(
    operator=lr.Parametric(laws, None, [diffusion, transport]),
    control_matrix=-np.exp(-200 * (x[:, None] - [0.3, 0.5]) ** 2),
    mass=np.ones(100),
    control_mass=np.ones(2),
    target=np.zeros(100),
    bounds=(0, 1),
    steps=12,
    duration=1.0,
    initial=spill,
)
solution = lr.minimize(lr.RiskControl(model=model, risk=lr.CVaR(0.9), regularization=0.1))
print(solution.message, "\na row of doses for each station:\n", solution.x.round(decimals=1))
assert solution.converged

# Six queues in a row have 8⁶ states. A customer moves on only if the next queue has room.
arrival, service = np.eye(8, k=-1), np.eye(8, k=1)
has_room, is_busy = np.diag(arrival.sum(0)), np.diag(service.sum(0))
terms = [{0: 0.7 * (arrival - has_room)}, {5: service - is_busy}]
for k in range(5):
    terms += [{k: service, k + 1: arrival}, {k: -is_busy, k + 1: has_room}]
empty = lr.from_factors([np.eye(8)[0]] * 6)
path = lr.evolve(lr.KroneckerOperator(terms, empty.shape), empty, [0, 1, 3])
print(path.message, "with the ranks", path.x.ranks)
print("law of the third queue:", path.x.sum([0, 1, 3, 4, 5]).to_dense().round(decimals=3))
assert abs(path.x.sum() - 1) < 1e-12
