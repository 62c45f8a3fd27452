"""A master equation and a spin chain over time, against their exact solutions.

Crank–Nicolson on `lr.solve` is told how many steps suffice, and starts a solve at the last state.
"""

import argparse
import itertools

import numpy as np
import scipy.linalg

import torchlr as lr
from benchmarks.toolbox.timing import show, timed
from torchlr.problems.baselines.crank_nicolson import states as states_by_steps
from torchlr.problems.reaction_chain import ReactionChain
from torchlr.problems.spin_chain import SpinChain

TIMES, RTOL = np.linspace(0, 10, 6), 1e-4


def crank_nicolson(A, x, steps):
    """The states at the later times, with so many steps between two."""
    return states_by_steps(A, x, TIMES[1], len(TIMES[1:]), steps, RTOL)


def law_errors(chain, states):
    return chain.error(TIMES[1:], states), max(abs(float(x.sum()) - 1) for x in states)


def master_equation():
    rows = []
    for species in (10, 20):
        chain, steps = ReactionChain(species=species), 16
        A = chain.operator()
        # The error falls with the square of the steps.
        error = law_errors(chain, crank_nicolson(A, chain.exact(0), steps))[0]
        steps = int(1.02 * steps * (error / RTOL) ** 0.5) + 1
        for format in ("tt", "ht"):
            start = chain.exact(0, format)
            path, ours = timed(lr.evolve, A, start, TIMES, rtol=RTOL)
            states, theirs = timed(crank_nicolson, A, start, steps, repeats=1)
            for name, found, seconds in [
                (f"evolve in {path.computed_in}, {path.status}", path.states[1:], ours),
                (f"Crank–Nicolson in {format}, {5 * steps} steps", states, theirs),
            ]:
                errors = [f"{e:.0e}" for e in law_errors(chain, found)]
                rows.append(
                    [str(species), name, *errors, f"{seconds:.1f}", f"{theirs / seconds:.1f}"]
                )
    header = ["species", "method", "error", "lost probability", "seconds", "ratio"]
    show("A chain of reactions", header, rows, text=2)


def spins(count=12):
    H, rows = SpinChain(spins=count).operator(), []
    values, vectors = scipy.linalg.eigh(H.to_dense().reshape(2**count, -1))
    for format in ("tt", "ht"):
        up = lr.from_factors([[1.0, 0.0]] * count, format=format)
        path, seconds = timed(lr.evolve, -1j * H, up, [0, 1, 2], rtol=RTOL)
        exact = np.exp(-1j * np.outer(path.times, values)) * vectors[0] @ vectors.T
        found = np.array([x.to_dense().flatten().numpy() for x in path.states])
        drift = np.abs(np.linalg.norm(found, axis=1) - 1).max()
        figures = (np.linalg.norm(found - exact, axis=1).max(), path.error, drift)
        rows.append([format, path.status, *(f"{e:.0e}" for e in figures), f"{seconds:.1f}"])
    header = ["format", "status", "error", "bound", "drift of the norm", "seconds"]
    show(f"{count} spins, against a dense exponential", header, rows, text=2)


def scaling():
    """Ranks stay bounded as these chains get longer."""
    rows = []
    for name, solve in {
        "reactions": lambda n: ReactionChain(species=n).run(),
        "quench": lambda n: SpinChain(spins=n, task="quench", duration=0.5, rtol=1e-3).run(),
        "ground state": lambda n: SpinChain(spins=n, field=2.0).run(),
    }.items():
        reports = [min((solve(n) for _ in range(2)), key=_seconds) for n in (20, 40, 80)]
        seconds = list(map(_seconds, reports))
        ranks = ", ".join(str(report.solution.stats["max_rank"]) for report in reports)
        ratios = ", ".join(f"{b / a:.1f}" for a, b in itertools.pairwise(seconds))
        rows.append([name, ranks, ", ".join(f"{t:.1f}" for t in seconds), ratios])
    show("20, 40 and 80 modes", ["problem", "ranks", "seconds", "ratios"], rows)


def _seconds(report):
    return report.figures["solve_seconds"]


def main():
    parts = {"master": master_equation, "spins": spins, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
