"""One call of `minimize` on a black box, and what it was worth."""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import torchlr as lr


class Trial(NamedTuple):
    problem: Any
    runs: int
    seconds: float
    """The CPU time outside the model."""
    solution: Any = None
    judgement: Any = None
    error: Exception | None = None

    @property
    def verdict(self):
        """One of "hit", "miss", and "FALSE" for a miss that says that it converged."""
        if self.error is not None:
            return "miss"
        if self.judgement.hit if self.judgement else self.solution.status == self.problem.status:
            return "hit"
        return "FALSE" if self.solution.converged else "miss"

    @property
    def objective_errors(self):
        """The reported and the true error of the objective, relative to the least one."""
        reported = self.solution.stats.get("objective_error", np.nan)
        true = abs(self.solution.objective - self.judgement.objective)
        return reported / abs(self.problem.least), true / abs(self.problem.least)

    @property
    def constraint_errors(self):
        """Likewise of the largest probability, relative to its target, or of the largest risk."""
        truth, unit = self.judgement.constrained, self.problem.probability or 1
        if not (len(truth) and self.solution.constraints):
            return np.nan, np.nan
        estimate, k = self.solution.constraints[0], truth.argmax()
        return float(estimate.error[k]) / unit, abs(float(estimate.value[k]) - truth[k]) / unit


def attempt(problem, seed=0, **options):
    """Solve and judge a problem. The options are those of `minimize`."""
    box, started = problem.black_box(seed), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore", category=lr.ConvergenceWarning):
            solution = lr.minimize(problem.statement(box), seed=seed, **options)
    except Exception as error:
        return Trial(problem, box.runs, time.process_time() - started - box.seconds, error=error)
    seconds = time.process_time() - started - box.seconds
    judgement = None if problem.least is None else problem.judge(solution.x)
    return Trial(problem, box.runs, seconds, solution, judgement)
