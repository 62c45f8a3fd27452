"""From an external program to the lightest beam that fails with a probability of 0.001 at most."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import scipy.stats as st
import torch

import torchlr as lr

# It stands for any program that reads its inputs and prints its results: the stress and the
# deflection of a beam, each over what is allowed.
PROGRAM = Path("beam.py")
PROGRAM.write_text("""
import sys
width, height, length, side_load, weight, strength = map(float, sys.argv[1:])
stress = 6 * length * (weight / height + side_load / width) / (width * height)
bending = ((weight / height**2) ** 2 + (side_load / width**2) ** 2) ** 0.5
print(stress / strength, 4 * length**3 * bending / (2e11 * width * height) / 0.02)
""")


def run(point):
    command = [sys.executable, "-S", PROGRAM, *map(str, point)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return np.log([float(word) for word in printed.split()])  # Logarithms are smoother.


# The optimiser takes far more runs than a program can spare. So first comes a surrogate, over the
# parameters and over the range of the design.
uncertain = {
    "length": 2.0,
    "side_load": st.lognorm(0.2, scale=2e3),
    "weight": st.lognorm(0.15, scale=5e3),
    "strength": st.norm(2.5e8, 1.5e7),
}
loads = {("side_load", "weight"): 0.5}
design = {"width": st.uniform(0.04, 0.05), "height": st.uniform(0.07, 0.06)}
s = lr.surrogate(
    lr.Simulator(run, batched=False), lr.Correlated(design | uncertain, loads), rtol=3e-3
)
print(s.message, "after", s.evaluations, "runs")


def area_and_margins(u, p):
    return u.prod(1), s(torch.cat([u, p], dim=1))


model = lr.Model(
    area_and_margins,
    lr.Correlated(uncertain, loads),
    start=[0.08, 0.12],
    bounds=([0.04, 0.07], [0.09, 0.13]),
)
safe = lr.ChanceConstraint(bounds=(None, 0), probability=1e-3, joint=True)
solution = lr.minimize(lr.RiskControl(model=model, risk=lr.Expectation(), constraints=[safe]))
print("width and height:", solution.x.tolist())
print(solution.message)

# The probability rests on the surrogate in a tail, so compare it with the program there.
point = [*solution.x.tolist(), 2.0, 3.1e3, 7e3, 2.3e8]
assert np.abs(s([point])[0].numpy() - run(point)).max() < 3e-3
