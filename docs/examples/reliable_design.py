"""From an external program to the lightest beam that fails with a probability of 0.001 at most."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import scipy.stats as st

import torchlr as lr

# It stands for any program that reads its inputs and prints its results: the area of a beam, and
# its stress and deflection, each over what is allowed.
PROGRAM = Path("beam.py")
PROGRAM.write_text("""
import sys
width, height, length, side_load, weight, strength = map(float, sys.argv[1:])
stress = 6 * length * (weight / height + side_load / width) / (width * height)
bending = ((weight / height**2) ** 2 + (side_load / width**2) ** 2) ** 0.5
print(width * height, stress / strength, 4 * length**3 * bending / (2e11 * width * height) / 0.02)
""")


def run(design, parameters):
    command = [sys.executable, "-S", PROGRAM, *map(str, [*design, *parameters])]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    area, *usage = map(float, printed.split())
    return area, usage


uncertain = {
    "length": 2.0,
    "side_load": st.lognorm(0.2, scale=2e3),
    "weight": st.lognorm(0.15, scale=5e3),
    "strength": st.norm(2.5e8, 1.5e7),
}
model = lr.Model(
    lr.Simulator(run, batched=False),
    lr.Correlated(uncertain, {("side_load", "weight"): 0.5}),
    start=[0.08, 0.12],
    bounds=([0.04, 0.07], [0.09, 0.13]),
)
safe = lr.ChanceConstraint(bounds=(None, 1), probability=1e-3, joint=True)
problem = lr.RiskControl(model=model, risk=lr.Expectation(), constraints=[safe])

# Four copies of the program run at once. If this script is killed, the file keeps their results,
# and the next start goes on from there.
with ThreadPoolExecutor(4) as pool:
    solution = lr.minimize(problem, max_runs=300, cache="beam-runs.db", executor=pool)
print(solution)
assert solution.converged
