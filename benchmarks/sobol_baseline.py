"""disk-control by tensors, against the same Newton method with Sobol sampling.

    python benchmarks/sobol_baseline.py --parameters 10 22 --tol 3e-5 3e-6

A reference gradient from 65,536 direct solves gives the true optimality of every result. It also
shows the fewest samples whose error, in the root mean square over scramblings, is within `tol`:
the baselines are told that number for free. The reference takes minutes, and is kept in results/.
"""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path

import numpy as np
import qdldl
import scipy.sparse
import torch

import torchlr as lr
from torchlr.linalg.sobol import SobolPoints, grid_points
from torchlr.linalg.threads import map_threads
from torchlr.operators.fibres import FibreSystems, fibre_systems
from torchlr.problems.disk_control import DiskControl
from torchlr.solvers.optimization.semismooth_newton.iteration import Assessment, newton
from torchlr.solvers.optimization.semismooth_newton.model import NominalModel

REFERENCE_SAMPLES, CHUNK = 2**16, 128


def sobol_indices(problem, count, *keys):
    weights = [weights.numpy() for weights in problem.grid.weights]
    return grid_points(weights, SobolPoints(len(weights), *keys).draw(count))


class Reference:
    """The gradient near the optimum, as means over consecutive chunks of one Sobol sequence."""

    def __init__(self, parameters):
        problem = DiskControl(parameters=parameters).statement()
        self.model = NominalModel(problem)
        file = Path("results") / f"disk-control-reference-{parameters}.npz"
        if not file.exists():
            control = lr.minimize(problem, tol=1e-5, seed=1).x
            file.parent.mkdir(exist_ok=True)
            np.savez(file, control=control, chunks=self._sample(problem, control))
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

    def _sample(self, problem, control):
        systems, mass = fibre_systems(problem.operator), problem.mass.to_scipy()
        load, target = problem.control_matrix.times(control).numpy(), problem.target.numpy()

        def mean_adjoint(indices):
            solver, total = None, 0.0
            for coefficients in systems.coefficients(indices):
                upper = scipy.sparse.triu(systems.matrix(coefficients), format="csc")
                if solver is None:
                    solver = qdldl.Solver(upper, upper=True)
                else:
                    solver.update(upper, upper=True)
                total = total + solver.solve(mass @ (target - solver.solve(load)))
            return self.model.gradient(control, torch.from_numpy(total / len(indices)))

        indices = sobol_indices(problem, REFERENCE_SAMPLES, 12345)
        chunks = np.split(indices, REFERENCE_SAMPLES // CHUNK)
        return torch.stack(map_threads(mean_adjoint, chunks, unknowns=systems.size))


class Sampled:
    """Every gradient from the same Sobol points: in blocks as the tensors solve them, or singly."""

    def __init__(self, model, count, tol, seed, blocks):
        self.systems = FibreSystems(model.problem.operator)
        if not blocks:
            self.systems._block_solver = None
        self.model, self.rtol = model, 3 * tol
        self.indices = sobol_indices(model.problem, count, seed)

    def __call__(self, control):
        gradient = self.gradient(control)
        return Assessment(control, gradient, np.nan, self.model.optimality(control, gradient), 0.0)

    def gradient(self, control):
        return self.mean(control, self.indices, self.rtol)

    def mean(self, control, indices, rtol):
        problem = self.model.problem
        systems, mass = self.systems, problem.mass.to_scipy()
        load = problem.control_matrix.times(control).numpy()
        state, adjoint = (guess.numpy() for guess in self.model.solution(control))
        total = np.zeros_like(load)
        for batch in np.array_split(indices, -(-len(indices) // CHUNK)):
            shape = (len(batch), len(load))
            loads, guesses = np.broadcast_to(load, shape), np.broadcast_to(state, shape)
            misfits = problem.target.numpy() - systems.solve(batch, loads, guesses, rtol)
            loads = np.ascontiguousarray((mass @ misfits.T).T)
            total += systems.solve(batch, loads, np.broadcast_to(adjoint, shape), rtol).sum(0)
        return self.model.gradient(control, torch.from_numpy(total / len(indices)))


class SampledOnce(Sampled):
    """Sampling with the savings of the tensor method: only the second gradient takes all points.

    The first takes a few, and each later one adds the change that a few points show.
    """

    calls = 0

    def gradient(self, control):
        self.calls += 1
        if self.calls == 1:
            return self.mean(control, self.indices[:64], 1e-3)
        few = self.mean(control, self.indices[:32], self.rtol)
        if self.calls == 2:
            self.offset = super().gradient(control) - few
        return few + self.offset


def by_sampling(kind, count, tol, blocks, problem, seed):
    model = NominalModel(problem)
    estimates = newton(model, kind(model, count, tol, seed, blocks), None, tol)
    # Errors of the iteration and of the samples add in squares, so this costs 5% of the tolerance.
    return next(estimate.control for estimate in estimates if estimate.optimality <= tol / 3)


def compare(parameters, reference, tol, repeats):
    count = reference.samples_for(tol)
    methods = {
        "tensors": lambda problem, seed: lr.minimize(problem, tol=tol, seed=seed).x,
        "Sobol": partial(by_sampling, Sampled, count, tol, False),
        "Sobol, once": partial(by_sampling, SampledOnce, count, tol, False),
        "Sobol in blocks": partial(by_sampling, Sampled, count, tol, True),
        "once, in blocks": partial(by_sampling, SampledOnce, count, tol, True),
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
    arguments = parser.parse_args()
    for parameters in arguments.parameters:
        reference = Reference(parameters)
        for tol in arguments.tol:
            compare(parameters, reference, tol, arguments.repeats)


if __name__ == "__main__":
    main()
