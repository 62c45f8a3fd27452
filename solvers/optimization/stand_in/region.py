"""The coordinates of the controls, and the region in which the stand-in is trusted."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchlr import Model
from torchlr.solvers.optimization.stand_in.programme import Limits

# A positive control whose bounds differ by this factor goes by its logarithm. That makes the
# valleys of a power law straight.
_WIDE = 2.0
_ROUNDING = 1e-7


class Axes:
    """Maps controls to the coordinates in which a model is taken to be smooth.

    Attributes:
        lower, upper: the bounds in those coordinates.
    """

    def __init__(self, model: Model) -> None:
        self._model = model
        self._logarithmic = (model.lower > 0) & (model.upper >= _WIDE * model.lower)
        self.lower, self.upper = self.of(model.lower), self.of(model.upper)

    def of(self, controls: Tensor) -> Tensor:
        return controls.log().where(self._logarithmic, controls)

    def controls(self, places: Tensor) -> Tensor:
        """The inverse of `of`. A place at a bound gives exactly that bound."""
        model, found = self._model, places.exp().where(self._logarithmic, places)
        found = model.lower.where(places <= self.lower, found)
        return model.clamp(model.upper.where(places >= self.upper, found))

    def slopes(self, place: Tensor) -> Tensor:
        """The derivative of `controls`."""
        return place.exp().where(self._logarithmic, 1.0)

    def sizes(self, place: Tensor) -> Tensor:
        """How far each control may be from its optimum, if nothing else is known."""
        room = self.upper - self.lower
        own = place.abs().where((place != 0) & ~self._logarithmic, 1.0)
        return (room / 2).where(room.isfinite(), own)


@dataclass(frozen=True)
class Region:
    """The places `centre` + `frame` · offsets, for offsets between −1 and 1, within the bounds.

    The frame is diagonal, unless the region lies along a valley of the objective.
    """

    axes: Axes
    centre: Tensor
    frame: Tensor

    @classmethod
    def around(cls, axes: Axes, centre: Tensor) -> "Region":
        """The first region. A control that its bounds fix gets a radius too, which they cut."""
        sizes = axes.sizes(centre)
        return cls(axes, centre, (sizes.where(sizes > 0, 1.0) / 2).diag())

    @cached_property
    def radii(self) -> Tensor:
        """The typical extent along each control."""
        radii: Tensor = self.frame.norm(dim=1)
        return radii

    def scaled(self, factor: float) -> "Region":
        return replace(self, frame=factor * self.frame)

    def offsets(self, places: Tensor) -> Tensor:
        """Those of a place, or of rows of places."""
        return ((places - self.centre) / self.radii) @ self._inverse.T

    def distances(self, places: Tensor) -> Tensor:
        """Those from the centre. They are at most 1 inside."""
        return self.offsets(places).abs().amax(-1)

    def at(self, offsets: Tensor) -> Tensor:
        """The places at these offsets, moved onto the bounds if they are near or beyond them."""
        (lower, upper), slack = (self.axes.lower, self.axes.upper), _ROUNDING * self.radii
        found = self.centre + offsets @ self.frame.T
        return lower.where(found <= lower + slack, upper.where(found >= upper - slack, found))

    def limits(self, reach: Tensor) -> Limits:
        """The bounds as limits on the offsets. No control may move further than its `reach`."""
        ends = (
            (end - self.centre).clamp(-reach, reach) for end in (self.axes.lower, self.axes.upper)
        )
        low, high = ((end / self.radii).numpy() for end in ends)
        return Limits((self.frame / self.radii[:, None]).numpy(), low, high)

    @cached_property
    def _inverse(self) -> Tensor:
        inverse: Tensor = torch.linalg.inv(self.frame / self.radii[:, None])
        return inverse
