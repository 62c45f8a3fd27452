"""A control over time, beside a sample average that is told how many points suffice.

The sample average has to reach our true gap, but no less than the reference can resolve: 2e-5 under
a CVaR, and 1e-8 under the mean. Its time is the median of three seeds. It comes in two kinds. One
steps forward and back for each gradient. The other keeps each point's whole quadratic cost, from
the response to one pulse of each heater, which needs few controls and an equation that is linear.
"""

import argparse
import time

import numpy as np
import scipy.optimize

import torchlr as lr
from benchmarks.dynamics.examples import Heaters, sobol
from benchmarks.pde_control.baseline import factorized
from benchmarks.toolbox.timing import show, timed


class Average:
    def __init__(self, case, points):
        self.case, self.carried = case, case.steps * case.mass
        self.kept = [self.keep(factorized(self.carried + case.operator(p))) for p in points]

    def __call__(self, control, level):
        control = control.reshape(-1, self.case.steps)
        costs, gradient = self.costs(control)
        shares = np.empty(len(costs))
        shares[costs.argsort()] = np.diff((np.linspace(0, 1, len(costs) + 1) - level).clip(0))
        shares /= 1 - level
        own = self.case.regularization * control * self.case.weights
        return shares @ costs + np.vdot(own, control) / 2, (gradient(shares) + own).ravel()

    def descend(self, level, callback=None):
        start = np.zeros(4 * self.case.steps)
        unit, options = self(start, level)[0], {"ftol": 1e-13, "gtol": 0, "maxcor": 30}
        return scipy.optimize.minimize(
            lambda u: tuple(part / unit for part in self(u, level)),
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(0, 30)] * len(start),
            callback=callback,
            options=options,
        ).x


class Marching(Average):
    def keep(self, factors):
        return factors

    def costs(self, control):
        case, loads, costs, forces = self.case, (self.case.sources @ control).T, [], []
        for factors in self.kept:
            misfits = self._marched(factors, loads).T - case.target
            forces.append(case.mass @ misfits * case.weights)
            costs.append(np.vdot(misfits, forces[-1]) / 2)

        def gradient(shares):
            used = np.flatnonzero(shares)
            total = sum(shares[k] * self._marched(self.kept[k], forces[k].T[::-1]) for k in used)
            return (total[::-1] @ case.sources).T

        return np.array(costs), gradient

    def _marched(self, factors, loads):
        states = [factors.solve(loads[0])]
        for load in loads[1:]:
            states.append(factors.solve(load + self.carried @ states[-1]))
        return np.array(states)


class Quadratics(Average):
    def keep(self, factors):
        case, count = self.case, self.case.steps
        pulses = [factors.solve(case.sources)]
        for _ in range(count - 1):
            pulses.append(factors.solve(self.carried @ pulses[-1]))
        columns = np.hstack([np.stack(pulses, axis=2).reshape(len(case.target), -1), -case.target])
        products, found = columns.T @ (case.mass @ columns), np.zeros((4 * count + 1,) * 2)
        for now, weight in enumerate(case.weights):
            earlier = count * np.arange(4)[:, None]
            rows = np.append(earlier + np.arange(now + 1), 4 * count)
            lags = np.append(earlier + np.arange(now, -1, -1), 4 * count + now)
            found[np.ix_(rows, rows)] += weight * products[np.ix_(lags, lags)]
        return found

    def costs(self, control):
        self.kept, extended = np.asarray(self.kept), np.append(control, 1)
        images = self.kept @ extended
        return images @ extended / 2, lambda s: (s @ images[:, :-1]).reshape(control.shape)


def sampled(kind, case, level, count, seed, suffices):
    """The seconds to the first iterate that suffices, or None."""
    start, steps = time.process_time(), []

    def note(control):
        nonlocal start
        steps.append(time.process_time() - start)
        if suffices(control):
            raise StopIteration
        start = time.process_time() - steps[-1]

    control = kind(case, sobol(count, seed)).descend(level, note)
    return steps[-1] if suffices(control) else None


def compare(case, level, reference):
    least = reference(reference.descend(level), level)[0]

    def gap(control):
        return reference(np.asarray(control), level)[0] / least - 1

    found, seconds = timed(lr.minimize, case.statement(level))
    wanted = max(gap(found.x), 2e-5 if level else 1e-8)

    def trial(kind, seed, counts):
        for count in counts:
            if spent := sampled(kind, case, level, count, seed, lambda u: gap(u) <= wanted):
                return spent, count, seed
        raise RuntimeError("the reference has too few points for this gap")

    trials = [trial(Quadratics, seed, [8 * 2**k for k in range(10)]) for seed in range(3)]
    quick, count, seed = sorted(trials)[1]
    marching = trial(Marching, seed, [count])[0]
    ours = [f"{gap(found.x):.0e}", str(found.stats["full_solves"]), f"{seconds:.1f}"]
    theirs = [f"{spent:.1f} ({spent / seconds:.1f})" for spent in (marching, quick)]
    return [f"CVaR at {level}" if level else "mean", found.status, *ours, str(count), *theirs]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=48)
    case = Heaters(parser.parse_args().cells)
    reference = Quadratics(case, sobol(8192, 1000))
    rows = [compare(case, level, reference) for level in (0.0, 0.9)]
    header = ["risk", "status", "gap", "full solves", "seconds", "points", "marching", "quadratics"]
    show("Heaters over time. The baselines' seconds, with their ratio to ours", header, rows, 2)


if __name__ == "__main__":
    main()
