"""Tune a vibration absorber for the average machine, and for the worst tenth of them."""

import scipy.stats
import torch

import torchlr as lr

# The machine's mass and stiffness, and the absorber's error in stiffness, are uncertain.
parameters = [scipy.stats.uniform(0.85, 0.3)] * 3
FREQUENCIES = torch.linspace(0.5, 1.5, 41, dtype=torch.float64)


def vibration(controls, points):
    """The mean squared amplitude. Each row is one run, and autograd gives the derivatives."""
    (stiffness, damping), (mass, spring, error) = controls.T[:, :, None], points.T[:, :, None]
    link, inertia = 0.1 * (error * stiffness + 1j * FREQUENCIES * damping), FREQUENCIES**2
    absorber = link * 0.1 * inertia / (link - 0.1 * inertia)
    return (spring - mass * inertia - absorber).abs().pow(-2).mean(1)


model = lr.Model(vibration, parameters, start=[1.0, 0.5], bounds=(0.1, 2))
tails = {}
for risk in (lr.Expectation(), lr.CVaR(level=0.9)):
    solution = lr.minimize(lr.RiskControl(model=model, risk=risk))
    tail = tails[type(risk)] = lr.corrected_cvar(model, solution.x, 0.9)
    print(risk, "gives", solution.x.numpy().round(3))
    mean = model.grid.mean(solution.cost)
    print(f"  mean {mean:.2f}, worst tenth {tail.value:.2f} ± {tail.error:.0e}")
assert tails[lr.CVaR].value < tails[lr.Expectation].value
