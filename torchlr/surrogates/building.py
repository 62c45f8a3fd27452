"""A surrogate under a law: by regression first, and by a cross once that is cheaper."""

import math
from contextlib import suppress

import numpy as np

from torchlr.drivers.base import CrossSolver
from torchlr.drivers.verdict import Stop
from torchlr.linalg.trees import search
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.models.evaluator import OutOfBudget
from torchlr.parameters.measure import ProductMeasure
from torchlr.parameters.quadrature import Rule
from torchlr.registry import SOLVERS
from torchlr.surrogates.checks import checked
from torchlr.surrogates.crossing import Crossing, cost_of_cross
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.failures import FailedRun
from torchlr.surrogates.folds import cross_validated
from torchlr.surrogates.judge import Candidate, Finished, Judge
from torchlr.surrogates.regression import Regressor
from torchlr.surrogates.runs import Runs, Scales
from torchlr.surrogates.sampling import POOL, Pool
from torchlr.surrogates.star import MOST_NODES, Star, first_rules, node_count
from torchlr.tensors.creation import from_dense
from torchlr.tensors.layout import Layout
from torchlr.tensors.ordering import is_sorted

_FIRST_RUNS, _LEAST_BATCH = 16, 8
# A batch has at least this share of the runs so far. Smaller batches take more fits.
_LEAST_GROWTH = 0.15
# The largest share, which rises with the runs. Larger batches overshoot the runs that are needed.
_MOST_GROWTH = 0.6
_MANY_RUNS = 400  # From here on fits are slow, so batches grow faster and the cross comes sooner.
_CONSTANT_RUNS = 256  # A model is taken to be constant only after this many equal values.
# If the budget ends with fewer runs than this, the last check is too small to tell the error, and
# cross-validation is used instead.
_FEW_RUNS = 60
# Discrete parameters with at most this many combinations are enumerated, since a regression and its
# checks would run most of them anyway.
_FEW_VALUES = 128
_SLOW = 3.0  # A cross is considered once regression is expected to need this many times its runs.
_USELESS = 0.2  # A regression with a larger relative error than this is of no use.
_STAR_SHARE = 1 / 3  # The share of the remaining runs that the first `Star` may use.
# Too few nodes would waste a whole cross, so this share of its expected runs goes to further stars,
# which check the numbers of nodes.
_STARS_OF_CROSS = 0.1
_MOST_STARS = 3  # The largest number of those stars.
# The order of the parameters is searched for by default if that costs at most this share of the
# cross's expected runs.
_SEARCH_SHARE = 0.1
_CHECK_OF_CROSS = 1 / 32  # The check of a cross's iterate takes this share of the runs so far.
_LARGEST_CHECK = 1024  # The cap on that number of runs.
_NOISE_RUNS = 5  # The number of runs that are repeated to measure the model's noise.
_ABOVE_NOISE = 3.0  # Every check includes the noise, so the goal is raised to this multiple of it.

History = list[tuple[int, float]]
"""The runs and the error of each regression."""


class Builder:
    """Each batch of runs first checks the last regression, and then joins the next.

    Attributes:
        spent: whether the runs have run out.
        layout: the caller's, with the tree that was found, if any.
    """

    def __init__(
        self,
        judge: Judge,
        solver: CrossSolver,
        goal: Truncation,
        layout: Layout,
    ) -> None:
        self.layout = layout
        self._judge, self._solver, self._goal = judge, solver, goal
        self._variables = judge.sampler.variables
        self._star: Star | None = None
        self._star_tried = self.spent = False

    def run(self, given: Runs | None) -> None:
        """Build and check candidates until the run ends. The result is `judge.best`."""
        judge, regression = self._judge, None
        history: History = []
        if self._enumerated():
            return
        self._start(given)
        with suppress(Finished):
            while judge.left > 0:
                regression = Regressor(self._variables, judge.runs, regression)
                runs, left_out = regression.runs.count, regression.left_out
                count = self._batch([*history, (runs, left_out)])
                error = judge(
                    regression.expansion, "regression", count, regression.uncertainty
                ).error
                # A small check is noisy, and the error of leaving one run out may be far too small.
                history.append((runs, math.sqrt(error * max(left_out, error / 4))))
                if judge.left > 0 and self._is_slow(history):
                    try:
                        self._try_crosses(regression.expansion, history)
                    except FailedRun:  # Only a regression can do without a point.
                        self._star = None
            self.spent = True
            self._use_every_run(regression)

    def _enumerated(self) -> bool:
        """If the parameters take only a few values in all, each is run, and the result is exact."""
        judge = self._judge
        rules = [Rule.gauss(v, _FEW_VALUES) for v in self._variables if v.discrete]
        shape = [len(rule.weights) for rule in rules]
        whole = len(rules) == len(self._variables) and all(rule.complete for rule in rules)
        if not whole or math.prod(shape) > min(_FEW_VALUES, judge.left):
            return False
        indices, weights = ProductMeasure([rule.weights for rule in rules]).enumerate(len(rules))
        points = np.column_stack([rule.nodes[i] for rule, i in zip(rules, indices.T, strict=True)])
        runs = Runs(points, judge.model(points).numpy(), weights)
        if judge.model.failed:
            return False
        scales = Scales.of(runs)
        values = from_dense(scales.standard(runs.values).T.reshape(-1, *shape), rtol=1e-14)
        found = judge.capped(Expansion.of_values(rules, values._to_cores(Truncation()), scales))
        check = checked(found, runs, runs, Pool(points, runs.shares))
        judge.best = Candidate(found, check._replace(bound=check.error), "enumeration")
        judge.converged = check.error <= judge.rtol
        judge.record(judge.best)
        return True

    def _start(self, given: Runs | None) -> None:
        judge = self._judge
        if given is None:
            judge.draw(
                min(max(_FIRST_RUNS, 3 * len(self._variables) // 2), judge.left - judge.checks)
            )
        else:
            judge.keep(given)
        while max(judge.runs.count, len(judge.model.failed)) < _CONSTANT_RUNS:
            count = min(max(judge.runs.count, judge.model.used), judge.left - judge.checks)
            if _can_be_fitted(judge.runs) or count <= 0:
                break
            judge.draw(count)
        means, deviations = Scales.of(judge.runs)
        sizes = 1 + np.abs(means[deviations > 0]) / deviations[deviations > 0]
        rounding = _ABOVE_NOISE * roundoff(judge.model.dtype) * sizes.max(initial=0)
        if rounding > judge.rtol:
            cause = f"as the model's values, in {judge.model.dtype}, have too few digits for that"
            judge.give_up(Stop(cause, "loosen rtol"), rounding, soon=False)

    def _batch(self, history: History) -> int:
        """Return the size of the next batch: somewhat over half of the runs still needed."""
        runs, left, checks = history[-1][0], self._judge.left, self._judge.checks
        most = min(_MOST_GROWTH * (1 + runs / (2 * _MANY_RUNS)), 2) * runs
        count = int(
            max(_LEAST_BATCH, _LEAST_GROWTH * runs, min(0.6 * (self._needed(history) - runs), most))
        )
        if left - count >= checks:
            return count
        # Keep enough runs for a full last batch, since it measures the final error.
        return left - checks if left >= checks + _LEAST_BATCH else left

    def _needed(self, history: History, goal: float | None = None) -> float:
        """Estimate the total runs needed to reach half of `goal`, by default the judge's.

        The rate of convergence is fitted to the regressions with at least a third of the current
        runs.
        """
        runs, error = history[-1]
        recent = np.log(np.array([pair for pair in history if pair[0] >= runs / 3]) + 1e-300)
        slope = -np.polyfit(recent[:, 0], recent[:, 1], 1)[0] if np.ptp(recent[:, 0]) > 0.3 else 2.0
        return float(
            runs * np.clip(2 * error / (goal or self._judge.goal), 1, 1e30) ** (1 / max(slope, 0.5))
        )

    def _is_slow(self, history: History) -> bool:
        runs = self._judge.runs.count
        factor = _SLOW if runs < _MANY_RUNS else _SLOW / 2
        return self._needed(history) > factor * runs and (len(history) > 2 or runs > _MANY_RUNS)

    def _try_crosses(self, guess: Expansion, history: History) -> None:
        judge, error = self._judge, history[-1][1]
        runs = judge.runs.count
        if not self._star_tried:
            price = node_count(first_rules(guess, judge.goal))
            if runs < price or 2 * price > judge.left or self._needed(history) < runs + 3 * price:
                return
            self._star_tried = True
            with suppress(OutOfBudget):
                self._look_along_parameters(guess, error)
        if self._star is None:
            return
        cost = cost_of_cross(guess, error, judge.goal, self._star.rules())
        # With a large budget, even a cross that falls short beats a regression. It is also the
        # only hope if that would stay useless.
        useless = self._needed(history, _USELESS) > runs + judge.left
        sweeps = judge.left / node_count(self._star.rules())
        affordable = cost < judge.left or judge.left > 12 * _MANY_RUNS or (useless and sweeps > 16)
        # Give the regression enough runs first, since its early rate of convergence is pessimistic.
        tried = runs >= min(cost / 2, 10 * max(10, len(self._variables)))
        cheaper = min(cost, judge.left) < self._needed(history) - runs or runs > 3 * _MANY_RUNS
        if affordable and tried and cheaper:
            star, self._star = self._star, None
            self._cross(star, guess.rounded(error), min(cost, judge.left))

    def _look_along_parameters(self, guess: Expansion, error: float) -> None:
        """Measure the noise, and run a `Star` to find the numbers of nodes and any kink.

        Then try a product of functions of one parameter as a candidate.
        """
        judge, scales = self._judge, guess.scales
        first = judge.runs.part(np.arange(min(_LEAST_BATCH, judge.runs.count)))
        noise = self._noise(scales, first)
        if noise > judge.rtol / 2:
            cause = f"as the model has a noise of about {noise:.1e} of its deviation"
            judge.give_up(
                Stop(cause, "loosen rtol, or give many runs to lr.fit"), _ABOVE_NOISE * noise
            )
            if error <= judge.goal:
                raise Finished
        model = judge.standard(scales, int(_STAR_SHARE * judge.left) + judge.checks)
        # Centre the star on a run with a large value, since a product may vanish along other
        # fibres.
        sizes = scales.standard(first.values).square().sum(1).numpy()
        centre = first.points[(first.shares * sizes).argmax()]
        # Each fibre's share of the tolerance has to lie above the noise.
        goal = max(judge.goal, _ABOVE_NOISE**2 * noise * math.sqrt(len(centre)))
        self._star = star = Star(model, centre, first_rules(guess, goal), guess, goal)
        star.refine()
        if star.kink is not None:
            judge.give_up(_kink(judge.sampler.parameters._label(star.kink)), 2 * star.error)
        drawn = judge.runs.part(judge.runs.weights > 0)
        if drawn.values.shape[1] == 1:
            product = star.product(drawn)
            if checked(product, drawn, drawn, judge.sampler.pool(POOL)).error < error / 2:
                judge(product.rounded(judge.goal / 100), "rank-one cross", judge.checks // 2)

    def _noise(self, scales: Scales, runs: Runs) -> float:
        """Estimate the noise by repeating runs, each moved a billionth of the way to another."""
        count = min(_NOISE_RUNS, runs.count - 1)
        points = self._judge.sampler.nudged(runs.points[:count], runs.points[1 : count + 1])
        changes = self._judge.standard(scales, count)(points) - scales.standard(runs.values[:count])
        noise = float(changes.abs().median(0).values.max())
        return noise if noise > 1e-7 else 0.0

    def _cross(self, star: Star, guess: Expansion, cost: float) -> None:
        """Run a cross and raise `Finished`.

        It returns instead if the budget ends before the cross has beaten the regression.
        """
        judge = self._judge
        stars = min(_MOST_STARS, int(_STARS_OF_CROSS * cost / node_count(star.rules())))
        with suppress(OutOfBudget):
            for centre in judge.sampler.plain(stars) if stars and judge.stop is None else ():
                star.compare(centre, guess)
        order = self._order(star, cost)
        reserve = max(judge.checks, min(int(_CHECK_OF_CROSS * judge.left), _LARGEST_CHECK))
        model, goal = judge.standard(star.scales, judge.left - reserve), self._goal.at(judge.goal)
        crossing = Crossing(
            model, lambda: judge.left - reserve, self._solver, star, guess, goal, order
        )
        method = SOLVERS.label(type(self._solver))
        judge.forget_rate()
        try:
            for found in crossing:
                count = min(int(_CHECK_OF_CROSS * judge.model.used), _LARGEST_CHECK)
                count = max(count, judge.checks // 2)
                crossing.check = judge(found.rounded(judge.goal / 20), method, count)
                if judge.left <= reserve:
                    break
            self.spent = judge.left <= reserve
        except OutOfBudget:
            if judge.best is not None and judge.best.method == "regression":
                return
            self.spent = True
        if crossing.kink is not None:
            judge.give_up(_kink(judge.sampler.parameters._label(crossing.kink)), 0.0)
        raise Finished

    def _order(self, star: Star, cost: float) -> list[int]:
        """Return the order of the parameters for a cross, or [] to keep their own.

        It is the leaf order of the caller's tree, or of a tree that was found to be better than the
        chain.
        """
        layout, count, judge = self.layout, len(self._variables), self._judge
        runs = search.slice_runs(count)
        pays = layout.free and runs <= _SEARCH_SHARE * cost
        if count > 3 and (pays or layout.preset == "auto") and 2 * runs < judge.left:
            tree = star.best_tree(judge.standard(star.scales, runs))
            if layout.preset == "auto" or not is_sorted(tree.leaves):
                self.layout = layout = Layout("ht" if layout.free else layout.format, tree)
        if layout.tree is None:
            return []
        order = layout.tree.restricted(range(layout.tree.order - count, layout.tree.order)).leaves
        return [] if is_sorted(order) else order

    def _use_every_run(self, last: Regressor | None) -> None:
        """Refit the regression to all runs, including those of its last check.

        That check still gives the error, unless the runs are so few that cross-validation is
        needed.
        """
        judge = self._judge
        if judge.best is None or judge.best.method != "regression":
            return
        if judge.runs.count < _FEW_RUNS:
            found, check, _ = cross_validated(judge.sampler.parameters, judge.runs, self._goal.seed)
        else:
            found, check = Regressor(self._variables, judge.runs, last).expansion, judge.best.check
        if judge.capped(found) is found:
            judge.best = Candidate(found, check, "regression")
            judge.record(judge.best)


def _can_be_fitted(runs: Runs) -> bool:
    return runs.count >= _LEAST_BATCH // 2 and bool(Scales.of(runs).deviations.any())


def _kink(parameter: str) -> Stop:
    return Stop(
        "as the model has a kink, a jump, a pole or a very steep change along parameter "
        f"{parameter}, which {MOST_NODES} nodes would not resolve",
        "loosen rtol, or approximate the smooth functions that the model is made of",
    )
