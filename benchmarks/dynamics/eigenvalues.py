"""The lowest eigenvalues, against exact ones and beside quimb's DMRG.

quimb is told the least rank cap and the fewest sweeps that reach the tolerance, and its compiled
functions are warm. `eigsh` runs with its defaults, which take a second start, and with one start at
the residual that suffices.
"""

import itertools

import numpy as np

import torchlr as lr
from benchmarks.dynamics.examples import lowest_of_laplacian, oscillators
from benchmarks.toolbox.timing import show, timed
from torchlr.problems.spin_chain import SpinChain

TOLERANCE = 1e-9


def by_quimb(spins, **options):
    import quimb.tensor as qtn

    H = qtn.MPO_ham_ising(spins, j=-4.0, bx=2.0)  # Its spins are half of Pauli's matrices.
    sweeps, start = options.pop("sweeps", {}), qtn.MPS_rand_state(spins, 4, seed=0)
    dmrg = qtn.DMRG2(H, p0=start, **options)
    dmrg.solve(**sweeps)
    return dmrg.energy


def told_quimb(spins, exact):
    trials = []
    for cap in (12, 16, 24):
        for count in range(2, 9):
            sweeps = {"tol": 1e-14, "max_sweeps": count, "sweep_sequence": "RL"}
            options = {"bond_dims": [8, cap], "cutoffs": 1e-12, "sweeps": sweeps}
            found, seconds = timed(by_quimb, spins, **options, repeats=2)
            if abs(found / exact - 1) <= TOLERANCE:
                trials.append((seconds, found))
                break
    return min(trials)[::-1]


def row(name, H, exact, **options):
    found, seconds = timed(lr.eigsh, H, np.size(exact), **options)
    error = np.abs(found.values.numpy() / exact - 1).max()
    method = ", ".join(["eigsh", *(f"{key}={value}" for key, value in options.items())])
    return [name, method, found.status, f"{error:.0e}", f"{seconds:.2f}"]


def main():
    chain = SpinChain(spins=32)
    H, exact, name = chain.operator(), chain.ground_energy(), "32 spins"
    rows = [row(name, H, exact), row(name, H, exact, rtol=1e-5, starts=1)]
    by_quimb(32)
    plain = timed(by_quimb, 32, cutoffs=1e-10, sweeps={"tol": TOLERANCE * abs(exact)})
    for method, (found, seconds) in {"quimb": plain, "quimb, told": told_quimb(32, exact)}.items():
        rows.append([name, method, "", f"{abs(found / exact - 1):.0e}", f"{seconds:.2f}"])
    rows.append(row("20 oscillators", *oscillators()))
    for (size, order), format in itertools.product([(100, 3), (32, 10)], ["tt", "ht"]):
        L, exact = lr.laplacian((size,) * order), lowest_of_laplacian(size, order, 6)
        rows.append(row(f"Laplacian, {size}^{order}", L, exact, format=format))
    show("Eigenvalues", ["problem", "method", "status", "error", "seconds"], rows, text=3)


if __name__ == "__main__":
    main()
