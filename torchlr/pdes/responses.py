"""How the state responds to the control, in the directions where that matters to the cost."""

import torch
from torch import Tensor

from torchlr.linalg.streams import Stream
from torchlr.models.state_equation import StateEquation
from torchlr.pdes.geometry import Geometry
from torchlr.pdes.projection import Projection

_FIRST_COUNT = 32  # Up to three times as many controls, all directions are taken.
_MOST_COUNT = 512
# Directions are added until the misfit's curvature in them is below this share of the
# regularization's. Newton's method then converges about this fast.
_NEGLIGIBLE = 0.1


class Responses:
    """The nominal states of the control's stiffest directions, by a randomised range finder.

    Args:
        masses: the lumped mass of each control.

    Attributes:
        states: a column for each direction, in descending order of the curvature.
        beyond: what the curvature may be in the other directions, as a multiple of the masses, if
            that is not negligible.
    """

    def __init__(
        self,
        equation: StateEquation,
        geometry: Geometry,
        masses: Tensor,
        regularization: float,
        stream: Stream,
    ) -> None:
        self._equation, self._geometry, self._roots = equation, geometry, masses.sqrt()[:, None]
        size, random = len(masses), stream.generator()
        directions, states = masses.new_zeros(size, 0), masses.new_zeros(equation.size, 0)
        while True:
            if size <= 3 * _FIRST_COUNT:
                added = torch.eye(size, dtype=masses.dtype, device="cpu")
            else:
                count = min(directions.shape[1] or _FIRST_COUNT, size - directions.shape[1])
                added = self._product(torch.from_numpy(random.normal(size=(size, count))))
                added = torch.linalg.qr(torch.cat([directions, added], dim=1)).Q[:, -count:]
            directions = torch.cat([directions, added], dim=1)
            states = torch.cat([states, self._states(added)], dim=1)
            observed = equation.observed(states.T).T
            values, vectors = torch.linalg.eigh(observed.T @ (equation.mass @ observed))
            # The last few of a random subspace are too small, so an earlier one speaks for the
            # rest.
            least = float(values[len(values) // 8]) if len(values) < size else 0.0
            allowed = max(_NEGLIGIBLE * regularization, 1e-14 * float(values[-1]))
            if least <= allowed or len(values) >= _MOST_COUNT:
                break
        vectors = vectors.flip(1)
        self.states, self._observed = states @ vectors, observed @ vectors
        self._duals = self._roots * directions @ vectors
        self._values = values.flip(0).clamp(min=0)
        self.beyond = least if least > allowed else 0.0

    def curvature(self, projection: Projection, jacobians: Tensor, weights: Tensor) -> Tensor:
        """Rows whose outer products add up to Gauss and Newton's Hessian of the weighted costs.

        The response at a point is the nominal one, plus what the projection tells of the
        difference. So it is right in directions that the basis has never seen, too.
        """
        mass, observed = self._equation.mass, projection.observed
        nominal = torch.linalg.inv(projection.projected(self._geometry.matrix))
        changes = (torch.linalg.inv_ex(jacobians).inverse - nominal).nan_to_num(0, 0, 0)
        weighted, images = weights[:, None, None] * changes, mass @ observed
        across = self._observed.T @ images @ weighted.sum(0)
        inside = weighted.flatten(0, 1).T @ (observed.T @ images @ changes).flatten(0, 1)
        core = torch.block_diag(weights.sum() * self._values.diag(), inside)
        core[: len(across), len(across) :], core[len(across) :, : len(across)] = across, across.T
        scales = core.diagonal().clamp(min=0).sqrt()
        scales = scales.where(scales > 1e-150, 1.0)
        values, vectors = torch.linalg.eigh(core / scales / scales[:, None])
        kept = values > 1e-14 * values[-1]
        roots = (vectors[:, kept] * values[kept].sqrt()).T * scales
        rows: Tensor = roots @ torch.cat([self._duals, projection.actuators], dim=1).T
        return rows

    def _states(self, directions: Tensor) -> Tensor:
        sources = self._equation.control_matrix @ (directions / self._roots)
        return torch.from_numpy(self._geometry.inverse.solve(sources.numpy()))

    def _product(self, directions: Tensor) -> Tensor:
        equation = self._equation
        weighted = equation.mass @ equation.observed(self._states(directions).T).T
        adjoints = self._geometry.inverse.solve(
            equation.forces(weighted.T).T.numpy(), transpose=True
        )
        return equation.control_matrix.T @ torch.from_numpy(adjoints) / self._roots
