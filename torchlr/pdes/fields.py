"""The state and the adjoint of a steady linear equation for one control, as tensors on a grid."""

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.checks import DefaultName
from torchlr.drivers.gridding import Gridding
from torchlr.drivers.solution import Solution, Status
from torchlr.drivers.solve import AMEN, solved
from torchlr.drivers.verdict import within_limit
from torchlr.linalg.arrays import Indices, double
from torchlr.linalg.streams import SobolPoints
from torchlr.models.fields import as_tensor
from torchlr.models.state_equation import StateEquation
from torchlr.operators.balancing import unknowns
from torchlr.operators.operator import KroneckerOperator, Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric
from torchlr.sampling.grids import ProductMeasure
from torchlr.tensors.interface import LowRankTensor

_DATA_SHARE = 0.1  # The share of the tolerance for approximating the operator or a vector.
# Waves amplify an operator's error. So many solves measure that, and its share then falls by up to
# this factor at a time.
_PROBES, _MOST_TIGHTENING = 4, 100.0
# The passes of ALS-cross on a grid of our own choice. If more are needed, the grid or the operator
# on it is at fault, and the check under the law shows that.
_PASSES = 3
_STATE_SHARE = 0.25  # The share of an adjoint's tolerance that it may inherit from the state.


def kinds_of(matrix: Any) -> Indices:
    """A label for each unknown of a sparse matrix, which tells multipliers from the rest."""
    return unknowns(_as_operator(matrix))


def by_kind(x: LowRankTensor, kinds: Indices) -> list[LowRankTensor]:
    masks = (torch.from_numpy(kinds == k).double() for k in np.unique(kinds))
    return [x.detach().to("cpu", double(x.dtype))._scale_rows(mask) for mask in masks]


def _as_operator(matrix: Any) -> Operator:
    return KroneckerOperator([{0: matrix}], matrix.shape[:1])


class Fields:
    """Args:
        options: those of `solve`.

    Attributes:
        kinds: a label for each unknown. Each kind has to be accurate by itself.
    """

    floors, cheap = None, False

    def __init__(
        self, equation: StateEquation, control: Tensor, format: str, options: Mapping[str, Any]
    ) -> None:
        self._equation, self._format, self._options = equation, format, dict(options)
        self._source = equation.control_matrix.times(control)
        self.parameters, self.operator = equation.grid.distributions, equation.families[0]
        spatial = _as_operator(self.operator.matrix(equation.grid._centre))
        self.kinds: Indices = unknowns(spatial)
        # Beside the load of a boundary penalty, another format might round the rest away.
        self._of_loads = format if spatial._row_scales is None else "tt"
        law = ParameterGrid(self.parameters._independent) if equation.continuous else equation.grid
        self._gridding = Gridding(self.operator, law, self._options.get("seed", 0))
        self._operator_share, self._tightening_helps = _DATA_SHARE, True

    def parts(self, x: LowRankTensor) -> list[LowRankTensor]:
        return by_kind(x, self.kinds)

    def state(self, grid: ParameterGrid, rtol: float, spent: float = 0.0) -> Solution:
        """If the solver stagnates because the operator is too rough, that is made more accurate."""
        start, load = time.perf_counter() - spent, self._tensor(grid, rtol, load=True)
        if self._source.any():
            load = load + as_tensor(self._source, load.shape, self._of_loads)
        A, earlier = self._matrices(grid, rtol), math.inf
        found = self._solved(A, load, grid, rtol, spent)
        while found.status is Status.STAGNATED and self._tightening_helps:
            effect = self._effect_of_approximation(A, found.x, grid)
            self._tightening_helps = effect < earlier / 2
            if effect <= rtol / 2 or not self._tightening_helps:
                break
            self._operator_share /= min(effect / (_DATA_SHARE * rtol), _MOST_TIGHTENING)
            A, earlier = self._matrices(grid, rtol), effect
            found = self._solved(A, load, grid, rtol, time.perf_counter() - start)
        return found

    def _effect_of_approximation(self, A: Operator, x: LowRankTensor, grid: ParameterGrid) -> float:
        """By how much A's own error changes x, relatively and to first order, at typical nodes."""
        if isinstance(self._equation.operator, Operator) or not A._tensor_terms:
            return 0.0
        (term,) = A._tensor_terms
        assert term.exact is not None
        uniforms = SobolPoints(len(grid.shape), "probes").draw(_PROBES)
        indices = torch.from_numpy(ProductMeasure(grid.weights).quantiles(uniforms))
        errors = term.entries._fibres(indices) - torch.from_numpy(
            term.exact.at_nodes(indices.numpy())
        )
        states, matrix = x._fibres(indices), term.patterns[0].matrix
        forces = torch.stack([matrix(e).times(y) for e, y in zip(errors, states, strict=True)])
        factors = self.operator.at(grid.points(indices)).factorized(lambda _: "the operator")
        return float(factors.solve(forces, False).norm()) / (float(states.norm()) or 1.0)

    def adjoint(self, grid: ParameterGrid, rtol: float, spent: float = 0.0) -> Solution:
        """That of the target minus the state. Where the two nearly cancel, the state is solved
        further, which shows only by degrees how much they do."""
        equation, target = self._equation, self._tensor(grid, _STATE_SHARE * rtol, load=False)
        seen = {} if equation.observation is None else {0: equation.observation}
        wanted = 2 * _STATE_SHARE * rtol
        while True:
            state = self.state(grid, reached := wanted / 2, spent)
            misfit = target - (observed := state.x._map(seen))
            sizes = [
                float(grid.mean_square(x) @ equation.mass.diagonal) for x in (misfit, observed)
            ]
            wanted = _STATE_SHARE * rtol * (sizes[0] / (sizes[1] or 1.0)) ** 0.5
            if state.residual <= 2 * wanted or not (state.converged and 1e-13 < wanted < reached):
                break
        load = misfit._map({0: equation.mass})._map({k: C.T for k, C in seen.items()})
        found = self._solved(self._matrices(grid, rtol).T, load, grid, rtol, spent)
        if state.converged or not found.converged:
            return found
        message = f"it inherits the error of the state. {state.message}"
        return replace(found, status=state.status, message=message)

    def _matrices(self, grid: ParameterGrid, rtol: float) -> Operator:
        if isinstance(self._equation.operator, Operator):
            return self._equation.operator
        return self._gridding.operator(self.operator, grid, self._operator_share * rtol)

    def _tensor(self, grid: ParameterGrid, rtol: float, *, load: bool) -> LowRankTensor:
        """The equation's load, or else its target."""
        equation = self._equation
        given = equation.load if load else equation.target
        if isinstance(given, Parametric):
            _, loads, targets = equation.families
            vectors = loads if load else targets
            given = self._gridding.tensor(vectors, grid, _DATA_SHARE * rtol, load=load)
        return as_tensor(given, (given.shape[0], *grid.shape), self._of_loads)

    def _solved(
        self, A: Operator, b: LowRankTensor, grid: ParameterGrid, rtol: float, spent: float
    ) -> Solution:
        options = dict(self._options)
        if self._equation.continuous and isinstance(options.get("solver", AMEN), DefaultName):
            # Under a time limit, passes of low ranks come first.
            options.setdefault("max_iterations", _PASSES + 5 * ("time_limit" in options))

        def run(left: float | None) -> Solution:
            limit: dict[str, Any] = {} if left is None else {"time_limit": left}
            return solved(A, b, grid=grid, rtol=rtol, review=False, **options | limit)

        found = within_limit(run, options.get("time_limit"), spent)
        if self._of_loads != self._format:
            found = replace(found, x=as_tensor(found.x, found.x.shape, self._format))
        if found.status is Status.MAX_ITERATIONS and "max_iterations" not in self._options:
            return replace(found, status=Status.STAGNATED)
        return found
