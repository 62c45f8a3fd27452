"""`calibrate`."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torchlr import checks
from torchlr.calibration.conclusion import Conclusion, concluded
from torchlr.calibration.likelihood import Likelihood, Measurements
from torchlr.calibration.posterior import Posterior
from torchlr.calibration.refinement import Candidate, Refinement
from torchlr.drivers.base import Solver, choose_solver
from torchlr.drivers.fingerprints import describe, digest
from torchlr.drivers.monitor import Monitor
from torchlr.drivers.skipped_runs import MOST_FAILING
from torchlr.drivers.verdict import Goal, Stop, out_of_runs, warn_if_short, with_caveats
from torchlr.linalg.streams import SobolPoints, Stream, centred
from torchlr.models.evaluator import Evaluator
from torchlr.models.full_solves import FullSolves
from torchlr.models.state_equation import StateEquation
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.joint import Parameters, as_parameters
from torchlr.parameters.parametric import Parametric
from torchlr.surrogates import earlier_runs
from torchlr.watching import watched

_FEWEST_RUNS = 8
_SURPRISING = 1e-6
_MOST_MISSED = 0.1  # The probability that the map may miss, as a share of rtol.


@dataclass(frozen=True, kw_only=True)
class Calibration(Solver):
    """The options that every solver has."""

    max_iterations: int = 200


@torch.no_grad()
def calibrate(
    model: Callable[[Tensor], Any] | Parametric,
    parameters: Any,
    data: Any,
    *,
    noise: Any = None,
    log_likelihood: Callable[..., Any] | None = None,
    load: Any = None,
    observation: Any = None,
    rtol: float = 0.1,
    max_runs: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    batch_size: int | None = None,
    cache: str | os.PathLike[str] | None = None,
    on_failure: str = "raise",
    **options: Any,
) -> Posterior:
    """Find the law of a model's parameters given some measurements, from few runs of the model.

    A stand-in for the model is refined where the posterior lies, until fresh runs at draws from
    that agree with it.

    Args:
        model: as for `surrogate`. Or a `Parametric` matrix K, for the outputs `observation` y of
            the solution of K y = `load`.
        parameters: their prior, as `surrogate` takes it. It may be an earlier `Posterior`.
        data: a measurement of each of the q outputs, or a row of them for each repetition. NaN
            stands for one that is missing. If the outputs have names, it may be a dict or a frame.
        noise: the standard deviation of the normal error of a measurement: a number, or one for
            each output, or a dict by their names. Or a q × q covariance.
        log_likelihood: in the place of `noise`, a function of N × q outputs and of `data`, which
            gives the N logarithms of the likelihood. If `data` is None, it gets only the outputs.
        load, observation: for a `Parametric`, as in `LinearControl`. By default all of y is seen.
        rtol: the root mean square error of the logarithm of the likelihood that is allowed. It
            bounds the errors of the log-evidence, and of the means in standard deviations.
        max_runs: the most runs of the model. If they do not suffice, the result is the best that
            they allow.
        on_failure: "skip" takes the data to be impossible near runs that raise or return NaN.
        seed, executor, batch_size, cache: as in `surrogate`. A cache also serves other data.
        **options: `max_iterations`, `time_limit`, `callback` and `progress`.

    Returns:
        A `Posterior`. If it has not converged, or the model cannot produce the data, a
        `ConvergenceWarning` says so.

    Raises:
        ModelError: if the model raises, or returns NaN or a wrong shape.
        ValueError: if the shapes of the data, the noise and the outputs differ.

    >>> post = lr.calibrate(lambda p: 2 * p, [scipy.stats.norm()], [1.0], noise=1.0)
    >>> post.converged, round(float(post.mean()), 2), round(float(post.covariance()), 2)
    (True, 0.4, 0.2)
    """
    solver = choose_solver("solver", Calibration, Solver, ("rtol", "max_runs", "noise"), **options)
    rtol, seed = checks.number("rtol", rtol), checks.integer("seed", seed, minimum=0)
    checks.integer("max_runs", max_runs, minimum=_FEWEST_RUNS)
    checks.choice("on_failure", on_failure, ("raise", "skip"))
    given = parameters.distributions if isinstance(parameters, ParameterGrid) else parameters
    prior = as_parameters("parameters", given)
    if not np.ptp(prior._limits[:2], axis=0).any():
        raise ValueError("parameters are all constant, so there is nothing to calibrate")
    if isinstance(model, Parametric):
        model = _observed(model, prior, load, observation)
    elif load is not None or observation is not None:
        raise ValueError("load and observation need a Parametric as the model")
    measurements = Measurements(data, noise, log_likelihood)
    probes = prior._at_uniforms(centred(SobolPoints(len(prior), "probes").draw(8)))
    call = digest(describe("call", [list(probes.T), data, noise, rtol, seed, on_failure]))
    evaluator = Evaluator(
        "model",
        model,
        len(prior),
        names=prior.names,
        skip=on_failure == "skip",
        executor=executor,
        max_evaluations=max_runs,
        batch_size=batch_size,
        cache=cache,
        call=f"{call} {max_runs}" if cache else None,
    )
    monitor = Monitor(solver, "error of the log-likelihood")

    def likelihood(outputs: int) -> Likelihood:
        return measurements.likelihood(evaluator.output_names, outputs)

    def record(found: Candidate) -> bool:
        mean = torch.from_numpy(found.cloud.weights @ found.cloud.points)
        monitor.record(mean, found.check.value, 1)
        return not monitor.exhausted

    loop = Refinement(evaluator, prior, likelihood, rtol, seed)
    with (
        earlier_runs.gathered(evaluator, prior, None) as earlier,
        monitor.running(rtol, "loosen rtol, or give max_runs or time_limit"),
    ):
        loop.run(earlier and earlier[:2], record)
    return warn_if_short(_result(loop, prior, monitor, evaluator, rtol, seed))


def _result(
    loop: Refinement, prior: Parameters, monitor: Monitor, model: Evaluator, rtol: float, seed: int
) -> Posterior:
    assert loop.last is not None
    found = loop.last if loop.passed else loop.with_every_run()
    with watched("lr.calibrate", "give time_limit, which ends the work on the posterior's map"):
        end = concluded(prior, found, Stream(seed, "transport"), monitor.is_late)
    fresh = found.fresh
    failing = float(fresh.weights @ np.isnan(fresh.errors) / fresh.weights.sum())
    advice = "loosen rtol; the model may be noisy, or not smooth"
    goal = Goal(option="rtol", tolerance=rtol, max_rank=None, advice=advice)
    measured, stop = f"{found.check.value:.2e}, on fresh runs", _doubt(end, failing, rtol)
    if loop.passed and stop is None:
        status, message = goal.converged(monitor, measured)
    elif loop.passed and stop is not None:
        status, message = stop.status, f"Calibration has an error of {measured}, but {stop}"
    else:
        spent = out_of_runs(model.budget + model.spent_before) if loop.left <= 0 else stop
        status, message = goal.missed(monitor, measured, spent)
    good, stats = np.isfinite(loop.values).all(1), {"error_bound": found.check.bound}
    stats |= {"layers": end.layers, "map_error": end.map_error, "failures": int((~good).sum())}
    posterior = Posterior(
        x=torch.from_numpy(end.moments.mean[0].copy()),
        status=status,
        message=message,
        residual=found.check.value,
        error=found.check.value,
        iterations=monitor.iterations,
        history=tuple(monitor.history),
        evaluations=model.calls,
        method="stand-in",
        computed_in="tt",
        stats=monitor.stats | stats,
        points=torch.from_numpy(loop.points[good]),
        values=torch.from_numpy(loop.values[good]),
        _law=end.law,
        _moments=end.moments,
    )
    caveats = loop.caveats()
    if end.surprise < _SURPRISING:
        caveats.append(
            f"the data contradict the prior, which gives a probability of {end.surprise:.0e} to "
            "points so far out: check both"
        )
    if model.failed:
        caveats.append(f"{len(model.failed)} runs failed, and the data count as impossible there")
    return with_caveats(posterior, caveats)


def _doubt(end: Conclusion, failing: float, rtol: float) -> Stop | None:
    if failing > MOST_FAILING:
        cause = f"the model fails at {failing:.0%} of the posterior, too much to leave unchecked"
        return Stop(cause, "mend the model, or narrow the prior")
    if end.missed > _MOST_MISSED * rtol:
        cause = f"the best map misses {end.missed:.1%} of the posterior"
        return Stop(cause, "take parameters in which it is less curved, or a narrower prior")
    variances, errors = (matrix.diagonal() for matrix in end.moments.covariance)
    if (unsure := errors > 2 * rtol * variances + (1e-9 * end.moments.mean[0]) ** 2).any():
        name = end.law._label(int(unsure.argmax()))
        cause = f"the deviation of parameter {name} rests on a far tail, and is uncertain"
        return Stop(cause, "calibrate its logarithm, or bound its prior")
    return None


def _observed(
    operator: Parametric, prior: Parameters, load: Any, observation: Any
) -> Callable[[Tensor], Tensor]:
    if len(operator.parameters) != len(prior):
        raise ValueError(
            f"model has {len(operator.parameters)} parameters, and the prior {len(prior)}"
        )
    if load is None:
        raise TypeError("a Parametric model needs a load")
    size = operator.shape[0]
    sensors = scipy.sparse.eye_array(size, format="csr") if observation is None else observation
    equation = StateEquation.without_cost(operator, None, load, observation=sensors)
    return partial(_outputs, equation, FullSolves(equation))


def _outputs(equation: StateEquation, solves: FullSolves, points: Tensor) -> Tensor:
    return equation.observed(solves(points.new_zeros(1), points).states)
