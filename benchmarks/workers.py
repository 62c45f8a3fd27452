"""The speed-up of a surrogate from a second worker, for a model that computes for 50 ms a call."""

import time

import scipy.stats

import torchlr as lr
from torchlr.processes import local_processes


def model(points):
    end = time.process_time() + 0.05
    while time.process_time() < end:
        pass
    return 1 / (1 + points.sum(1))


def main():
    grid, seconds = lr.ParameterGrid([scipy.stats.uniform(0, 1)] * 5, nodes=7), []
    for workers in (1, 2):
        with local_processes(workers) as pool:
            lr.surrogate(lambda points: points.sum(1), grid, executor=pool)  # Starts the workers.
            start = time.perf_counter()
            solution = lr.surrogate(model, grid, executor=pool)
            seconds.append(time.perf_counter() - start)
        print(
            f"{workers}: {seconds[-1]:.1f} s, {solution.evaluations} points, error "
            f"{solution.error:.3e}"
        )
    print(f"Two workers are {seconds[0] / seconds[1]:.2f}× faster than one.")


if __name__ == "__main__":
    main()
