"""The state and the adjoint of one control, as tensors on a grid."""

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
from torchlr.models.fields import as_tensor
from torchlr.models.state_equation import StateEquation
from torchlr.operators.balancing import unknowns
from torchlr.operators.operator import KroneckerOperator, Operator
from torchlr.parameters.grid import ParameterGrid
from torchlr.parameters.parametric import Parametric
from torchlr.tensors.interface import LowRankTensor

_DATA_SHARE = 0.1  # The share of the tolerance for approximating the operator or a vector.
# The passes of ALS-cross on a grid of our own choice. If more are needed, the grid or the operator
# on it is at fault, and the check under the law shows that.
_PASSES = 3
_STATE_SHARE = 0.25  # The share of an adjoint's tolerance that it may inherit from the state.


class Fields:
    """Args:
        options: those of `solve`.

    Attributes:
        kinds: a label for each unknown. Each kind has to be accurate by itself.
    """

    def __init__(
        self, equation: StateEquation, control: Tensor, format: str, options: Mapping[str, Any]
    ) -> None:
        self._equation, self._format, self._options = equation, format, dict(options)
        self._source = equation.control_matrix.times(control)
        self.parameters, self.operator = equation.grid.distributions, equation.families[0]
        nominal = self.operator.matrix(equation.grid._centre)
        spatial = KroneckerOperator([{0: nominal}], nominal.shape[:1])
        self.kinds: Indices = unknowns(spatial)
        # Beside the load of a boundary penalty, another format might round the rest away.
        self._of_loads = format if spatial._row_scales is None else "tt"
        self._gridding = Gridding(self.operator, equation.grid, self._options.get("seed", 0))

    def parts(self, x: LowRankTensor) -> list[LowRankTensor]:
        masks = (torch.from_numpy(self.kinds == k).double() for k in np.unique(self.kinds))
        return [x.detach().to("cpu", double(x.dtype))._scale_rows(mask) for mask in masks]

    def state(self, grid: ParameterGrid, rtol: float, spent: float = 0.0) -> Solution:
        load = self._tensor(1, grid, rtol)
        if self._source.any():
            load = load + as_tensor(self._source, load.shape, self._of_loads)
        return self._solved(self._matrices(grid, rtol), load, grid, rtol, spent)

    def adjoint(self, grid: ParameterGrid, rtol: float, spent: float = 0.0) -> Solution:
        """That of the target minus the state. Where the two nearly cancel, the state is solved
        further, which shows only by degrees how much they do."""
        equation, target = self._equation, self._tensor(2, grid, _STATE_SHARE * rtol)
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
        return self._gridding.operator(self.operator, grid, _DATA_SHARE * rtol)

    def _tensor(self, family: int, grid: ParameterGrid, rtol: float) -> LowRankTensor:
        equation = self._equation
        given = equation.load if family == 1 else equation.target
        if isinstance(given, Parametric):
            vectors = equation.families[family]
            given = self._gridding.tensor(vectors, grid, _DATA_SHARE * rtol, load=family == 1)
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
