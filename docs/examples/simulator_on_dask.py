"""Statistics of a black-box simulator, whose runs go to a Dask cluster. It needs the extra
"dask"."""

import numpy as np
import scipy.integrate
import scipy.stats
from distributed import Client, LocalCluster

import torchlr as lr

TIMES = np.linspace(0, 5, 21)


def swing(stiffness, damping, hardening, start):
    """One run: the course of a damped spring that hardens."""

    def slope(state, _):
        x, v = state
        return v, -damping * v - stiffness * x - hardening * x**3

    return scipy.integrate.odeint(slope, [start, 0], TIMES)[:, 0]


def simulator(points):
    """torchlr asks for a batch of runs, one for each row."""
    return np.array([swing(*point) for point in points.tolist()])


if __name__ == "__main__":
    laws = [
        scipy.stats.lognorm(0.05, scale=4),
        scipy.stats.uniform(0.2, 0.2),
        scipy.stats.uniform(0, 0.5),
        scipy.stats.norm(1, 0.02),
    ]
    # For a real cluster, give Client its address. With `cache`, a second start repeats no run.
    with LocalCluster(n_workers=2, dashboard_address=None) as cluster, Client(cluster) as client:
        s = lr.surrogate(
            simulator, laws, rtol=1e-2, executor=client.get_executor(), cache="runs.db"
        )
    print(f"{s.evaluations} runs, error {s.error:.1e}")
    print("at the end:", s.mean()[-1], "±", s.variance()[-1].sqrt())
    print("share of each parameter:", s.sobol_indices().first[-1])

    point = [4.1, 0.25, 0.3, 0.99]  # The surrogate answers at any values of the parameters.
    assert np.abs(s([point])[0].numpy() - swing(*point)).max() < 5e-3
