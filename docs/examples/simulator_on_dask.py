"""Statistics of a black-box simulator, whose runs go to a Dask cluster. It needs the extra
"dask"."""

import os
from pathlib import Path

import numpy as np
import scipy.integrate
import scipy.stats
from distributed import Client, LocalCluster

import torchlr as lr

TIMES = np.linspace(0, 5, 21)
MARK = Path("a-worker-was-lost").resolve()


def swing(point):
    """One run: the course of a damped spring that hardens."""
    stiffness, damping, hardening, start = point
    if damping > 0.38 and not MARK.exists():  # Once, to show that a lost worker loses no run.
        MARK.touch()
        os._exit(1)

    def slope(state, _):
        x, v = state
        return v, -damping * v - stiffness * x - hardening * x**3

    return scipy.integrate.odeint(slope, [start, 0], TIMES)[:, 0]


if __name__ == "__main__":
    simulator = lr.Simulator(swing, batched=False)
    laws = {
        "stiffness": scipy.stats.lognorm(0.05, scale=4),
        "damping": scipy.stats.uniform(0.2, 0.2),
        "hardening": scipy.stats.uniform(0, 0.5),
        "start": scipy.stats.norm(1, 0.02),
    }
    # For a real cluster, give Client its address. With `cache`, a second start repeats no run.
    with LocalCluster(n_workers=2, dashboard_address=None) as cluster, Client(cluster) as client:
        s = lr.surrogate(
            simulator, laws, rtol=1e-2, executor=client.get_executor(), cache="runs.db"
        )
    print(f"{s.evaluations} runs, error {s.error:.1e}")
    print("at the end:", s.mean()[-1], "±", s.variance()[-1].sqrt())
    print("share of the damping:", s.sobol_indices()["damping"].first[-1])

    point = [4.1, 0.25, 0.3, 0.99]  # The surrogate answers at any values of the parameters.
    assert MARK.exists()
    assert np.abs(s([point])[0].numpy() - swing(point)).max() < 5e-3
