"""disk-control by tensors, against the same Newton method with Sobol sampling.

    python benchmarks/sobol_baseline.py --parameters 10 22 --tol 3e-5 3e-6

A reference gradient from 65,536 accurate solves gives the true optimality of every result. It also
shows the fewest samples whose error, in the root mean square over scramblings, is within `tol`:
the baselines are told that number for free. The reference takes minutes, and is kept in results/.
"""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchlr as lr
from torchlr.problems.baselines import sobol_newton
from torchlr.problems.disk_control import DiskControl
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel

REFERENCE_SAMPLES, CHUNK = 2**16, 128


class Reference:
    """The gradient near the optimum, as means over consecutive chunks of one Sobol sequence."""

    def __init__(self, parameters):
        problem = DiskControl(parameters=parameters).statement()
        self.model = NominalModel(problem)
        file = Path("results") / f"disk-control-reference-{parameters}.npz"
        if not file.exists():
            control = lr.minimize(problem, tol=1e-5, seed=1).x
            file.parent.mkdir(exist_ok=True)
            np.savez(file, control=control, chunks=self._sample(control))
        with np.load(file) as stored:
            self.control, self.chunks = (torch.from_numpy(stored[k]) for k in ("control", "chunks"))

    def optimality(self, control):
        # The controls differ by about the tolerance, so the nominal Hessian is accurate enough.
        gradient = self.chunks.mean(0) + self.model.hessian(control - self.control)
        return self.model.optimality(control, gradient)

    def error(self, count):
        """The true optimality that `count` samples leave. Each aligned block is a scrambling."""
        length = count // CHUNK
        block = 1 << (length - 1).bit_length()
        means = self.chunks.reshape(-1, block, self.chunks.shape[1])[:, :length].mean(1)
        exact = self.model.clamp(self.control - self.chunks.mean(0))
        errors = [self.model.norm(self.model.clamp(self.control - g) - exact) for g in means]
        return float(np.sqrt(np.mean(np.square(errors))))

    def samples_for(self, tol):
        counts = sorted(m << k for m in (4, 5, 6, 7) for k in range(7, 13))
        return next(count for count in counts if self.error(count) <= tol)

    def _sample(self, control):
        sampled = sobol_newton.Sampled(self.model, REFERENCE_SAMPLES, 1e-7, 12345, blocks=True)
        chunks = np.split(sampled.indices, REFERENCE_SAMPLES // CHUNK)
        return torch.stack([sampled.mean(control, chunk, sampled.rtol) for chunk in chunks])


def by_sampling(once, count, tol, blocks, problem, seed):
    return sobol_newton.control(problem, count, tol, seed, once=once, blocks=blocks)


def by_tensors(options, problem, seed):
    return lr.minimize(problem, seed=seed, **options).x


def compare(parameters, reference, tol, repeats, best_only):
    count = reference.samples_for(tol)
    methods = {
        "tensors": partial(by_tensors, {"tol": tol, "rtol": 1e-4}),
        "control alone": partial(by_tensors, {"tol": tol}),
        "once, in blocks": partial(by_sampling, True, count, tol, True),
    }
    if not best_only:
        methods |= {
            "Sobol in blocks": partial(by_sampling, False, count, tol, True),
            "Sobol, once": partial(by_sampling, True, count, tol, False),
            "Sobol": partial(by_sampling, False, count, tol, False),
        }
    seconds, optimality = ({name: [] for name in methods} for _ in range(2))
    for seed in range(repeats):
        for name, method in methods.items():
            problem, start = DiskControl(parameters=parameters).statement(), time.perf_counter()
            control = method(problem, seed)
            seconds[name].append(time.perf_counter() - start)
            optimality[name].append(reference.optimality(control))
    print(f"{parameters} parameters, tol {tol:g}: {count} Sobol points")
    for name in methods:
        median = statistics.median(seconds[name])
        ratio = median / statistics.median(seconds["tensors"])
        found = " ".join(f"{value:.1e}" for value in optimality[name])
        print(f"  {name:16} {median:6.1f} s  {ratio:5.2f}×  true optimality {found}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parameters", type=int, nargs="+", default=[10, 22])
    parser.add_argument("--tol", type=float, nargs="*", default=[3e-5, 3e-6])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--best-only", action="store_true", help="skip the slower baselines")
    arguments = parser.parse_args()
    for parameters in arguments.parameters:
        reference = Reference(parameters)
        for tol in arguments.tol:
            compare(parameters, reference, tol, arguments.repeats, arguments.best_only)


if __name__ == "__main__":
    main()
