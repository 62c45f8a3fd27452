"""Which stand-in to fit next: a regression at first, and a cross once that is cheaper."""

import math
from collections.abc import Generator
from contextlib import suppress

import numpy as np

from torchlr.drivers.base import CrossSolver, RegressionSolver
from torchlr.drivers.verdict import Stop
from torchlr.linalg.trees import search
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.models.budget import OutOfBudget
from torchlr.registry import SOLVERS
from torchlr.surrogates.crossing import Crossing, cost_of_cross
from torchlr.surrogates.design import Design
from torchlr.surrogates.expansion import Expansion
from torchlr.surrogates.failures import FailedRun
from torchlr.surrogates.folds import cross_validated
from torchlr.surrogates.forecast import Forecast
from torchlr.surrogates.regression import Regressor
from torchlr.surrogates.runs import Runs, Scales
from torchlr.surrogates.sampling import POOL
from torchlr.surrogates.star import MOST_NODES, Star, first_rules, node_count
from torchlr.surrogates.validator import Candidate, StandIn, checked
from torchlr.tensors.layout import Layout
from torchlr.tensors.ordering import is_sorted

# If the budget ends with fewer runs than this, the last check is too small to tell the error, and
# cross-validation is used instead.
_FEW_RUNS = 60
_LARGE_BUDGET = 5000  # About as many runs as a regression can make use of.
# A regression gets so many runs for each parameter before a cross replaces it. Its early errors say
# little: they fall at once when it finds the few terms of a sparse model.
_TRIAL_RUNS = 10
_STAR_SHARE = 1 / 3  # The share of the remaining runs that the first `Star` may use.
# Too few nodes or a poor order of the parameters would waste a cross. So this share of its expected
# runs may go to further stars, and as much to a search for the order.
_PREPARATION = 0.1
_MOST_STARS = 3  # The largest number of those stars.
_CHECK_OF_CROSS = 1 / 32  # The check of a cross's iterate takes this share of the runs so far.
_LARGEST_CHECK = 1024  # The cap on that number of runs.
_NOISE_RUNS = 5  # The number of runs that are repeated to measure the model's noise.
_ABOVE_NOISE = 3.0  # Every check includes the noise, so the goal is raised to this multiple of it.


class Strategy:
    """Without a `cross`, it only ever fits regressions.

    Attributes:
        layout: the caller's, with the tree that was found, if any.
    """

    def __init__(
        self,
        design: Design,
        regression: RegressionSolver,
        cross: CrossSolver | None,
        goal: Truncation,
        layout: Layout,
    ) -> None:
        self._design, self._regression, self._cross = design, regression, cross
        self._goal, self.layout, self._variables = goal, layout, design.sampler.variables
        self._forecast, self._stand_ins = Forecast(), self._all()
        self._regressor: Regressor | None = None

    def fit(self, last: Candidate | None) -> StandIn | None:
        """The next stand-in, given how the last has fared. None if no better one is to be had."""
        with suppress(StopIteration):
            return next(self._stand_ins) if last is None else self._stand_ins.send(last)
        return None

    def averages_noise(self, last: Candidate) -> bool:
        """Whether further runs improve it, though its error has come down to the model's noise."""
        return bool(self._design.noise) and last.method == SOLVERS.label(type(self._regression))

    def with_every_run(self, best: Candidate) -> Candidate | None:
        """A regression that has used up the budget, refitted to the runs of its last check too.

        That check still gives the error, unless the runs are so few that cross-validation is
        needed.
        """
        design, solver = self._design, self._regression
        if design.left > 0 or best.method != SOLVERS.label(type(solver)):
            return None
        if design.runs.count < _FEW_RUNS:
            parameters = design.sampler.parameters
            return cross_validated(
                solver, parameters, design.runs, self._goal.seed, design.norm()
            ).candidate
        return best._replace(expansion=self._refitted().expansion)

    def regressed(self, runs: Runs) -> Expansion:
        norm = self._design.norm(runs.values.shape[1])
        return Regressor(self._regression, self._variables, runs, norm=norm).expansion

    def _refitted(self) -> Regressor:
        runs, norm = self._design.runs, self._design.norm()
        return Regressor(self._regression, self._variables, runs, self._regressor, norm=norm)

    def _all(self) -> Generator[StandIn, Candidate, None]:
        design = self._design
        self._allow_for_rounding()
        if self._cross is not None:
            # Only a regression can do without a point, or make do with what is left of the budget.
            with suppress(FailedRun, OutOfBudget):
                if (yield from self._up_to_a_cross(self._cross)):
                    return
        while design.left > 0:
            yield from self._regress()

    def _up_to_a_cross(self, solver: CrossSolver) -> Generator[StandIn, Candidate, bool]:
        """It returns whether there is no use in further regressions."""
        design, star = self._design, None
        while design.left > 0:
            guess = yield from self._regress()
            if design.left <= 0 or not self._forecast.is_slow(design.runs.count, design.goal):
                continue
            if star is None and self._star_pays(guess):
                noise = self._noise(guess.scales)
                if design.stop is not None and self._forecast.error <= design.goal:
                    return not design.noise
                star = self._star(guess, noise)
                yield from self._product(star)
            if design.noise and self._forecast.error <= design.goal:  # A cross cannot average it.
                return False
            if star is not None and (cost := self._cost_if_cheaper(guess, star)) is not None:
                yield from self._crosses(solver, star, guess.rounded(self._forecast.error), cost)
                break
        return True

    def _regress(self) -> Generator[StandIn, Candidate, Expansion]:
        design, forecast, solver = self._design, self._forecast, self._regression
        self._regressor = fit = self._refitted()
        runs = forecast.with_error(fit.runs.count, fit.left_out).batch(design)
        candidate = yield StandIn(fit.expansion, SOLVERS.label(type(solver)), runs, fit.uncertainty)
        self._forecast = forecast.with_error(fit.runs.count, candidate.check.value)
        return fit.expansion

    def _allow_for_rounding(self) -> None:
        design = self._design
        means, deviations, _ = Scales.of(design.runs, design.norm())
        sizes = 1 + np.abs(means[deviations > 0]) / deviations[deviations > 0]
        rounding = _ABOVE_NOISE * roundoff(design.model.dtype) * sizes.max(initial=0)
        if rounding > design.rtol:
            cause = f"as the model's values, in {design.model.dtype}, have too few digits for that"
            design.give_up(Stop(cause, "loosen rtol"), rounding, soon=False)

    def _star_pays(self, guess: Expansion) -> bool:
        design, runs = self._design, self._design.runs.count
        rules, more = first_rules(guess, design.goal), self._forecast.needed(design.goal) - runs
        # For one output it may be the answer itself. For several it only prepares a cross.
        of_use = (
            design.runs.values.shape[1] == 1
            or cost_of_cross(guess, self._forecast.error, design.goal, rules) < more
        )
        return of_use and node_count(rules) <= min(runs, design.left / 2, more / 3)

    def _cost_if_cheaper(self, guess: Expansion, star: Star) -> float | None:
        """The expected runs of a cross, if it is now the better way."""
        design, forecast, runs = self._design, self._forecast, self._design.runs.count
        cost = cost_of_cross(guess, forecast.error, design.goal, star.rules())
        # With a large budget, even a cross that falls short beats a regression.
        affordable = cost < design.left or design.left > _LARGE_BUDGET
        tried = runs >= min(cost / 2, _TRIAL_RUNS * len(self._variables))
        cost = min(cost, design.left)
        return cost if affordable and tried and cost < forecast.needed(design.goal) - runs else None

    def _noise(self, scales: Scales) -> float:
        """Estimate the noise by repeating runs, each moved a billionth of the way to another."""
        design, runs = self._design, self._design.runs
        count = min(_NOISE_RUNS, runs.count - 1)
        points = design.sampler.nudged(runs.points[:count], runs.points[1 : count + 1])
        changes = design.standard(scales, count)(points) - scales.standard(runs.values[:count])
        noise = float(changes.abs().median(0).values.max())
        if noise <= 1e-7:  # The move itself explains that much.
            return 0.0
        if noise > design.rtol / 2:
            cause = f"as the model has a noise of about {noise:.1e} of its deviation"
            remedy = "loosen rtol, or give many runs to lr.fit"
            design.noise = noise
            design.give_up(Stop(cause, remedy), _ABOVE_NOISE * noise)
        return noise

    def _star(self, guess: Expansion, noise: float) -> Star:
        """Run the model along each parameter, to find the numbers of nodes and any kink."""
        design, scales = self._design, guess.scales
        model = design.standard(scales, int(_STAR_SHARE * design.left) + design.checks)
        # Its centre is a run with a large value, since a product may vanish along other fibres.
        first = design.runs.part(np.arange(min(8, design.runs.count)))
        sizes = scales.standard(first.values).square().sum(1).numpy()
        centre = first.points[(first.shares * sizes).argmax()]
        # Each fibre's share of the tolerance has to lie above the noise.
        goal = max(design.goal, _ABOVE_NOISE**2 * noise * math.sqrt(len(centre)))
        star = Star(model, centre, first_rules(guess, goal), guess, goal)
        star.refine()
        if star.kink is not None:
            design.give_up(self._kink(star.kink), 2 * star.error)
        return star

    def _product(self, star: Star) -> Generator[StandIn, Candidate, None]:
        """The star's product of functions of one parameter, if it beats the regression."""
        design = self._design
        drawn = design.runs.part(design.runs.weights > 0)
        if drawn.values.shape[1] > 1:
            return
        product = star.product(drawn)
        error = checked(product, drawn, drawn, design.sampler.pool(POOL)).value
        if error < self._forecast.error / 2:
            yield StandIn(product.rounded(design.goal / 100), "rank-one cross", design.checks // 2)

    def _crosses(
        self, solver: CrossSolver, star: Star, guess: Expansion, cost: float
    ) -> Generator[StandIn, Candidate, None]:
        design = self._design
        stars = min(_MOST_STARS, int(_PREPARATION * cost / node_count(star.rules())))
        with suppress(OutOfBudget):
            for centre in design.sampler.plain(stars) if stars and design.stop is None else ():
                star.compare(centre, guess)
        order = self._order(star, cost)
        reserve = max(design.checks, _check_of_cross(design.left))
        model = design.standard(star.scales, design.left - reserve)
        goal = self._goal.at(design.goal)
        crossing = Crossing(model, lambda: design.left - reserve, solver, star, guess, goal, order)
        for expansion in crossing:
            runs = max(_check_of_cross(design.model.used), design.checks // 2)
            method = SOLVERS.label(type(solver))
            crossing.last = yield StandIn(expansion.rounded(design.goal / 20), method, runs)
            if design.left <= reserve:
                raise OutOfBudget(design.model.budget)
        if crossing.kink is not None:
            design.give_up(self._kink(crossing.kink), 0.0)

    def _order(self, star: Star, cost: float) -> list[int]:
        """Return the order of the parameters for a cross, or [] to keep their own.

        It is the leaf order of the caller's tree, or of a tree that was found to be better than the
        chain.
        """
        layout, count, design = self.layout, len(self._variables), self._design
        runs = search.slice_runs(count)
        pays = layout.free and runs <= _PREPARATION * cost
        if count > 3 and (pays or layout.preset == "auto") and 2 * runs < design.left:
            tree = star.best_tree(design.standard(star.scales, runs))
            if layout.preset == "auto" or not is_sorted(tree.leaves):
                self.layout = layout = Layout("ht" if layout.free else layout.format, tree)
        if layout.tree is None:
            return []
        order = layout.tree.restricted(range(layout.tree.order - count, layout.tree.order)).leaves
        return [] if is_sorted(order) else order

    def _kink(self, parameter: int) -> Stop:
        name = self._design.sampler.parameters._label(parameter)
        return Stop(
            "as the model has a kink, a jump, a pole or a very steep change along parameter "
            f"{name}, which {MOST_NODES} nodes would not resolve",
            "loosen rtol, or approximate the smooth functions that the model is made of",
        )


def _check_of_cross(runs: int) -> int:
    return min(int(_CHECK_OF_CROSS * runs), _LARGEST_CHECK)
