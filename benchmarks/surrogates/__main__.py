"""Three studies, each over all models or the named ones.

    python -m benchmarks.surrogates verdicts | fit | runs [name ...]

verdicts: the true error beside the reported one, for four tolerances and five seeds.
fit: the true errors of `lr.fit` and of sparse chaos, on the same 200 Sobol points.
runs: the runs for three digits, and a plot of the true error against the runs.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from matplotlib.figure import Figure

import torchlr as lr
from benchmarks.surrogates.models import NAMES, Case

RTOLS, SEEDS = (1e-1, 1e-2, 1e-3, 1e-4), range(5)
ROUNDING = 1e-12  # Smaller errors count as this.
PLOTTED = ("Borehole", "OTLCircuit", "Ishigami", "WingWeight", "Piston", "Sulfur")
CHAOS_RUNS = (50, 100, 200, 500, 1000)


def verdicts(names):
    total = Counter()
    for name in names or NAMES:
        case, medians = Case(name), []
        for rtol in RTOLS:
            found = [lr.surrogate(case, case.laws, rtol=rtol, seed=seed) for seed in SEEDS]
            for seed, s in enumerate(found):
                error = case.error(s)
                false = s.converged and error > 2 * rtol
                off = not 1 / 3 <= max(s.error, ROUNDING) / max(error, ROUNDING) <= 3
                total.update(runs=1, converged=s.converged, false=false, off=off)
                if false or off:
                    verdict = "FALSE" if false else "off"
                    print(
                        f"  {verdict}: {name} {rtol:g} seed {seed}: {s.error:.1e}, not {error:.1e}"
                    )
            runs = [s.evaluations for s in found]
            short = "" if all(s.converged for s in found) else "*"
            medians.append(f"{np.median(runs):7.0f} ≤{max(runs):7}{short:1}")
        print(f"{name:20}", *medians, flush=True)
    print("Median and most runs for each rtol. * did not always converge.", dict(total))


def fit(names):
    from benchmarks.surrogates.chaos import least_error

    ratios = []
    for name in names or NAMES:
        case = Case(name)
        values = case(points := case.sobol(200, 1))
        if values.ndim == 1 and np.ptp(values):
            s = lr.fit(points, values, case.laws)
            ours, theirs = case.error(s, 4096), least_error(case, points, values)
            ratios.append(max(ours, ROUNDING) / max(theirs, ROUNDING))
            print(f"{name:20} {ours:.1e} (reported {s.error:.1e}), chaos {theirs:.1e}", flush=True)
    print(
        f"Ours ÷ chaos on {len(ratios)} models: geometric mean {np.exp(np.log(ratios).mean()):.3f},"
    )
    print(f"median {np.median(ratios):.3f}, above 1 on {np.sum(np.array(ratios) > 1)}")


def runs(names):
    from benchmarks.surrogates.chaos import least_error

    names = names or PLOTTED
    figure = Figure(figsize=(9, 2.8 * -(-len(names) // 3)), layout="constrained")
    for k, name in enumerate(names):
        case, theirs = Case(name), {}
        found = [lr.surrogate(case, case.laws, rtol=rtol) for rtol in RTOLS]
        ours = [(s.evaluations, max(case.error(s), ROUNDING)) for s in found]
        for count in CHAOS_RUNS:
            if min(theirs.values(), default=1) > RTOLS[-1]:
                points = case.sobol(count, 1)
                theirs[count] = max(least_error(case, points, case(points)), ROUNDING)
        needed = next((count for count, error in theirs.items() if error <= 1e-3), "over 1000")
        print(f"{name:20} ours {found[2].evaluations}, chaos {needed}", flush=True)
        axes = figure.add_subplot(-(-len(names) // 3), 3, k + 1, title=name, xlabel="runs")
        axes.loglog(*zip(*ours, strict=True), "o-", label="lr.surrogate, with its checks")
        axes.loglog(list(theirs), list(theirs.values()), "s-", label="sparse chaos")
        axes.set(ylabel="true error" if k % 3 == 0 else "", xlim=(30, 2e4), ylim=(1e-6, 2))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig("docs/images/surrogate-runs.png", dpi=80)


if __name__ == "__main__":
    warnings.simplefilter("ignore", lr.ConvergenceWarning)
    {"verdicts": verdicts, "fit": fit, "runs": runs}[sys.argv[1]](sys.argv[2:])
