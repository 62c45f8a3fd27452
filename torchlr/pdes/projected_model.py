"""The stand-in for an `EquationModel`: its projection on a spatial basis that can grow."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.drivers import resonance
from torchlr.drivers.deferred import Deferred
from torchlr.linalg.arrays import Array
from torchlr.linalg.factors import as_matrix
from torchlr.linalg.streams import Stream
from torchlr.models.equation import EquationModel, exact_run
from torchlr.models.model import Model, Run, run_by_adjoint
from torchlr.pdes.late_fields import late_fields
from torchlr.pdes.projection import Batch
from torchlr.pdes.reduction import Reduction, affordable_rank
from torchlr.pdes.responses import Responses
from torchlr.pdes.snapshots import Weights
from torchlr.sampling.edges import Edges
from torchlr.sampling.samples import Samples

_FIRST_POINTS = 4
_LOOSEST = 3e-2  # The largest truncation of the snapshots. Beyond it, errors are not proportional.
_TRUNCATION_SHARE = 1 / 3  # The truncation may cause this share of the error that is allowed.
_STIFFEST = 24  # The responses that join a basis on which many steps are taken.
_FEW_SOLVES = 128  # So many solves or assemblies are always worth a try.
_EXACT_BATCH = 128

Group = tuple[Tensor, Tensor | None]


class Coordinates(NamedTuple):
    """N costs, and their gradients as `coordinates` in the columns of `basis`, or else in full."""

    costs: Tensor
    coordinates: Tensor
    basis: Tensor | None


class ProjectedModel(Model):
    """An `EquationModel`, projected on the states and adjoints of a few exact solves.

    It is accurate near the control that it was last centred on. Once a basis would cost more than
    it saves, it turns into plain sampling, and keeps the factorisations of the present sample.

    Args:
        model: the `EquationModel`.
        control: the first control.
        rtol: a first guess of the relative error that the basis may have.
        regularization: the weight of the control's cost, beside which `curvature` is accurate.
        continuous: whether the first solves are drawn from the law, and not from the grid.
        entries: a mask of those bounded values that the stand-in returns. By default all.
        anywhere: whether the basis also gets the responses to the control, for an optimiser that
            takes many steps on it.
        seed: fixes the random numbers. No global generator is used.
        executor: a `concurrent.futures.Executor` for the exact solves.

    Attributes:
        plain: whether it has turned into plain sampling.
        exact_runs: the number of points that it has solved exactly.
        interpolated: the name of an argument that is known only at the grid's nodes, or None.
    """

    def __init__(
        self,
        model: EquationModel,
        control: Tensor,
        *,
        rtol: float,
        regularization: float,
        continuous: bool,
        entries: Tensor | None = None,
        anywhere: bool = False,
        seed: int = 0,
        executor: Executor | None = None,
    ) -> None:
        vars(self).update(vars(model), function=self._result, _adjoint=self._with_vjp)
        self._equation, self._bounded = equation, bounded = model._equation, model._bounded
        self.control_matrix = equation.control_matrix
        if bounded is not None and entries is not None:
            if len(entries) != bounded.shape[0]:
                raise ValueError(
                    f"there are {len(entries)} bounds for a state of {bounded.shape[0]} entries"
                )
            self._bounded = as_matrix("the bounded values", bounded.to_scipy()[entries.numpy()])
        self._rtol, self._seed, self._anywhere = min(rtol, _LOOSEST), seed, anywhere
        self.plain, self.exact_runs = False, 0
        self.interpolated, grid = equation.interpolated, model.grid
        self._centre = grid._centre if continuous else grid._middle
        self._reduction = reduction = Reduction(
            equation, control, self._centre, seed=seed, bounded=self._bounded, executor=executor
        )
        self._solves, self._snapshots = reduction.solves, reduction.snapshots
        self._last, self._of_steps = control, list[Array]()
        self._responses = Responses(
            equation,
            reduction.geometry,
            self.lumped_mass,
            regularization,
            Stream(seed, "responses"),
        )
        first = Samples(grid, _FIRST_POINTS, seed, "first snapshots", continuous=continuous).points
        reduction.add(first)
        self.exact_runs += len(first)  # A check counts all later ones.
        reduction.interpolations.refine(_LOOSEST, _FEW_SOLVES)
        self._project()

    @property
    def projected_runs(self) -> int:
        """The number of points that it has solved on the basis."""
        return self._reduction.projected_runs

    @property
    def rank(self) -> int:
        """The size of the basis."""
        return self._reduction.projection.rank

    @property
    def snapshots(self) -> int:
        """The number of points that the basis is made from."""
        return self._snapshots.count

    def centre_on(self, control: Tensor, weights: Weights | None = None) -> bool:
        """Make the basis anew for a control. That takes no factorisation.

        Args:
            control: a vector of size m.
            weights: maps N × q bounded values to a list of N × q weights. The basis gets the
                adjoints of those weighted sums too.

        Returns:
            Whether the stand-in has changed.
        """
        if changed := not self.plain and self._snapshots.move(control, weights):
            if self._anywhere:
                self._remember(control)
            self._project()
        return changed

    def grow(self, checked: Sequence[Group], excess: float, samples: int) -> None:
        """Add the points of a check to the basis, or give it up.

        Args:
            checked: pairs of the N × d points of a call of `exact`, and either None or the N × q
                weights of the bounded values that matter there.
            excess: the error that the check found, as a multiple of the one to reach in the end.
            samples: the number of points that plain sampling would have to solve.
        """
        missed = max(self._reduction.add(*group) for group in checked)
        # The check has shown how much error a distance from the basis causes.
        calibrated = _TRUNCATION_SHARE * max(missed, self._rtol) / max(excess, 1e-300)
        self._rtol = min(calibrated, 2 * self._rtol, _LOOSEST)
        affordable = max(_FEW_SOLVES, samples // 2)
        wanted = max(self._rtol, missed / 4)
        self._reduction.interpolations.refine(wanted, 2 * affordable, in_doubt=excess > 1)
        self._project()
        # Far more snapshots than the rank show that they no longer add anything.
        too_many = self.snapshots > min(affordable, 4 * self.rank + _FEW_SOLVES)
        if too_many or self.rank > affordable_rank(self._equation.size):
            self.give_up()

    def give_up(self) -> None:
        """Turn into plain sampling."""
        self.plain, self._solves.families = True, self._equation.families

    def exact(self, control: Tensor, points: Tensor) -> Run:
        """Run the true model.

        Args:
            control, points: as in `run_forward`.

        Returns:
            What `run_adjoint` does.
        """
        return run_by_adjoint(self._exactly, control.expand(len(points), -1), points)

    def coordinates(self, control: Tensor, points: Tensor) -> Coordinates:
        """Run the stand-in, with its gradients in few numbers.

        Args:
            control, points: one control, and N × d values of the parameters.

        Returns:
            The N `costs`, and their gradients as rows of `coordinates` in the columns of `basis`.
            Under plain sampling there is no basis.
        """
        if (found := self._rescued(partial(self._coordinates, control), points)) is not None:
            return Coordinates(found[:, 0], found[:, 1:], self._reduction.projection.actuators)
        runs = (self.exact(control, part) for part in points.split(_EXACT_BATCH))
        parts = [(run.costs, run.vjp(1 + 0 * run.costs, 0 * run.states)) for run in runs]
        costs, gradients = map(torch.cat, zip(*parts, strict=True))
        return Coordinates(costs, gradients, None)

    def curvature(self, control: Tensor, points: Tensor, weights: Tensor) -> tuple[Tensor, float]:
        """Approximate the Hessian of a weighted sum of costs, as Gauss and Newton do.

        Args:
            control, points, weights: one control, a few points, and a weight for each.

        Returns:
            Rows whose outer products add up to it. Then a multiple of the lumped control mass,
            which stands for any stiff directions that they leave out.
        """
        jacobians = torch.cat(
            [batch.jacobians() for batch in self._reduction.batches(control, points)]
        )
        rows = self._responses.curvature(
            self._reduction.projection, jacobians.nan_to_num(0, 0, 0), weights
        )
        return rows, self._responses.beyond * float(weights.sum())

    def novelty(self, control: Tensor, points: Tensor) -> Tensor:
        """Guess where the stand-in errs.

        Args:
            control, points: one control, and N × d values of the parameters.

        Returns:
            For each point, how much its state and adjoint need the directions that the snapshots
            have least of. It is near 1 for a typical snapshot.
        """
        sizes, found = torch.from_numpy(self._reduction.projection.basis.sizes), []
        for batch in self._reduction.batches(control, points):
            parts = torch.stack([batch.states, batch.adjoints(batch.forces)])
            found.append(((parts / sizes).norm(dim=2) / parts.norm(dim=2)).nan_to_num(0).amax(0))
        return torch.cat(found)

    def doubts(self, samples: Samples) -> Tensor:
        """Look for a change in an assembly function that is too rare for its fit to have seen.

        Args:
            samples: those of the law.

        Returns:
            Shares of their points, towards the edges of the law where that fit errs. They are zero
            if there is no such edge.
        """
        errors = self._reduction.interpolations.edge_errors()
        if samples.whole or not np.any(errors):
            return torch.zeros_like(samples.weights)
        return Edges(self.grid).shares(samples, np.max(errors, axis=0))

    def resonance(self, points: Tensor) -> str | None:
        """Look for a place where the operator is singular.

        Args:
            points: N × d values of the parameters. The corners of their range are tried too.

        Returns:
            Words that name the place, or None.
        """
        if self._equation.nonlinearity is not None or self._equation.steps is not None:
            return None
        corners = resonance.corners(self.grid, 64, self._seed)[: 64 * (self.interpolated is None)]
        tried = torch.cat([self._centre[None], points, corners])
        batches = self._reduction.batches(self.start, tried)
        signs = torch.cat([torch.linalg.slogdet(batch.jacobians()).sign for batch in batches])
        # A projection may be singular where the operator is not, so exact matrices decide.
        suspects = tried[signs != signs[0]][:2]
        found = resonance.singular_point(
            self._solves.families[0], self.grid, self._centre, suspects
        )
        name = "interpolated operator" if self.interpolated == "operator" else "operator"
        return None if found is None else resonance.described(self.grid, found, name)

    def late_fields(self, control: Tensor, max_rank: int | None) -> dict[str, Deferred]:
        """Prepare the true state and adjoint, as fields of a `Solution`.

        Args:
            control, max_rank: a vector of size m, and a cap on the ranks.

        Returns:
            A `Deferred` for each, by name.
        """
        return late_fields(self._equation, control, max_rank=max_rank, seed=self._seed)

    def release(self) -> None:
        """Free the factorisations that are kept."""
        self._solves.forget()

    def _project(self) -> None:
        stiffest = self._responses.states[:, : _STIFFEST * self._anywhere].numpy()
        self._reduction.project(self._rtol, np.column_stack([stiffest, *self._of_steps]))

    def _remember(self, control: Tensor) -> None:
        """Keep the response to a step, if the stiffest directions are not all that there are."""
        step, self._last = control - self._last, control
        if len(control) > _STIFFEST and step.any():
            state = self._reduction.geometry.inverse.solve(self.control_matrix.times(step).numpy())
            self._of_steps = [*self._of_steps, state][-_STIFFEST:]

    def _rescued(self, rows_at: Callable[[Tensor], Tensor], points: Tensor) -> Tensor | None:
        """Rows of projected results, or None under plain sampling. Where the projection fails,
        exact solves either show that the model does too, or mend the basis."""
        for last in (False, False, True):
            if self.plain:
                return None
            if not (failed := ~(found := rows_at(points)).sum(1).isfinite()).any():
                return found
            self._reduction.add(points[failed][:_FIRST_POINTS])
            self._project()
            if last:
                self.give_up()
        return None

    def _coordinates(self, control: Tensor, points: Tensor) -> Tensor:
        batches = self._reduction.batches(control, points)
        return torch.cat([torch.column_stack([b.costs, b.adjoints(b.forces)]) for b in batches])

    def _exactly(self, controls: Tensor, points: Tensor) -> tuple[Any, Callable[[Any], Tensor]]:
        self.exact_runs += len(points)
        guesses = self._reduction.guessed(controls, points)
        return exact_run(
            self._solves, self.control_matrix, self._bounded, controls, points, guesses
        )

    def _result(self, controls: Tensor, points: Tensor) -> Any:
        return self._with_vjp(controls, points)[0]

    def _with_vjp(self, controls: Tensor, points: Tensor) -> tuple[Any, Callable[[Any], Tensor]]:
        batches: list[Batch] = []

        def solved(points: Tensor) -> Tensor:
            batches[:] = self._reduction.batches(controls, points)
            return torch.cat([torch.column_stack([b.costs, b.states]) for b in batches])

        if (found := self._rescued(solved, points)) is None:
            return self._exactly(controls, points)
        projection, sizes = self._reduction.projection, [len(batch.costs) for batch in batches]
        outputs = None if self._bounded is None else self._bounded @ projection.trial

        def vjp(weights: Any) -> Tensor:
            of_costs = weights if outputs is None else weights[0]
            forces = of_costs[:, None] * torch.cat([batch.forces for batch in batches])
            forces = forces if outputs is None else forces + weights[1] @ outputs
            parts = zip(batches, forces.split(sizes), strict=True)
            return torch.cat([b.adjoints(part) for b, part in parts]) @ projection.actuators.T

        costs = found[:, 0]
        return (costs if outputs is None else (costs, found[:, 1:] @ outputs.T)), vjp
