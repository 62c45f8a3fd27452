"""Completion from known entries, and the search for the least entry, beside teneva.

teneva's alternating least squares is given the true rank, and stops as soon as it is as accurate on
other entries as `complete` is asked to be, or after 50 sweeps.
"""

import argparse
import warnings

import numpy as np
import teneva

import torchlr as lr
from benchmarks.toolbox.examples import neighbour_sum, random_indices
from benchmarks.toolbox.timing import show, timed

SHAPE, RANK, KNOWN, RTOL = (10,) * 6, 3, 10_000, 1e-6


def ours(indices, values, seed, format):
    return lr.complete(indices, values, SHAPE, rtol=RTOL, seed=seed, format=format).x


def peer(indices, values, seed, format):
    held, start = len(values) // 20, teneva.rand(list(SHAPE), RANK, seed=seed)
    check = {"I_vld": indices[:held], "y_vld": values[:held], "e_vld": RTOL}
    return lr.TT(teneva.als(indices[held:], values[held:], start, 50, **check))


def completion(seeds):
    rows = []
    for name, method, format in [("TT", ours, "tt"), ("HT", ours, "ht"), ("teneva", peer, "tt")]:
        runs = []
        for seed in range(seeds):
            exact = lr.randn(SHAPE, RANK, seed=seed, format=format)
            indices = random_indices(SHAPE, KNOWN, seed).numpy()
            values = exact.entries(indices).numpy()
            x, seconds = timed(method, indices, values, seed, format, repeats=1)
            runs.append([float((x - exact).norm() / exact.norm()), max(x.ranks), seconds])
        errors, ranks, seconds = np.array(runs).T
        rows.append([name, f"{(errors <= 2 * RTOL).sum()} of {seeds}", f"{errors.min():.0e}"])
        rows[-1] += [
            f"{np.median(errors):.0e}",
            f"{np.median(ranks):.0f}",
            f"{np.median(seconds):.2f}",
        ]
    header = ["method", "within 2e-6", "least error", "error", "rank", "seconds"]
    show(f"{KNOWN:,} of 10⁶ entries of rank {RANK}: medians", header, rows)


def least_entries(count=12):
    searches = [
        lambda x: lr.smallest(x).value,
        lambda x: teneva.optima_tt([core.numpy() for core in x.cores])[1],
    ]
    rows = []
    for order, size in [(20, 8), (30, 10), (50, 4)]:
        trains, row = [neighbour_sum(order, size, seed) for seed in range(count)], []
        for search in searches:
            runs = [(*timed(search, x, repeats=1), least) for x, least in trains]
            found, seconds, least = np.array(runs).T
            row += [f"{np.isclose(found, least, 1e-9).sum()} of {count}", f"{seconds.mean():.3f}"]
        rows.append([f"{order} modes of {size}", *row])
    header = ["train", "right", "seconds", "teneva: right", "seconds"]
    show("The least entry of a sum over neighbours", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    warnings.simplefilter("ignore")  # The tables have the errors.
    completion(parser.parse_args().seeds)
    least_entries()


if __name__ == "__main__":
    main()
