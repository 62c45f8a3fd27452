"""The loss and its gradient at many points."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.toolkit import Envelope, Samples, resampled

# With more coordinates than this, a risk measure's curvature is taken from this many points. The
# cost is cubic in their number, and the Hessian need not be exact.
_MOST_ROWS = 256


class Population(NamedTuple):
    """Losses and gradients at the `samples`. The gradients are given by their `coordinates` in the
    columns of `basis`. Without a basis, the coordinates are the gradients."""

    samples: Samples
    losses: Tensor
    coordinates: Tensor
    basis: Tensor | None

    @property
    def deviation(self) -> float:
        """The mean absolute deviation of the loss."""
        weights, centred = self.samples.weights, self.losses - self.losses[0]
        return float(weights @ (centred - weights @ centred).abs())

    def gradient(self, coordinates: Tensor) -> Tensor:
        """The gradient for a vector of coordinates, or for each row of a matrix of them."""
        return coordinates if self.basis is None else coordinates @ self.basis.T

    def moved(self, step: Tensor) -> "Population":
        """With the losses after this step of the control, to first order."""
        along = step if self.basis is None else step @ self.basis
        return self._replace(losses=self.losses + self.coordinates @ along)

    def centre(self, envelope: Envelope) -> Tensor:
        """The coordinates of the gradient of the envelope's threshold."""
        shares = self.samples.weights * envelope.curvature(self.losses)
        shares = shares if shares.any() else self.samples.weights
        return shares / shares.sum() @ self.coordinates

    def curvature(self, envelope: Envelope) -> Tensor:
        """Rows whose outer products add up to the risk measure's own part of the Hessian."""
        shares = self.samples.weights * envelope.curvature(self.losses)
        if not shares.any():
            return self.gradient(self.coordinates[:0])
        centred = self.coordinates - self.centre(envelope)
        if centred.shape[1] > _MOST_ROWS:
            chosen, shares = representatives(shares, _MOST_ROWS)
            centred = centred[chosen]
        bending = shares > 1e-12 * shares.max()
        rows = shares[bending, None].sqrt() * centred[bending]
        return self.gradient(torch.linalg.qr(rows, mode="r").R)


def representatives(shares: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """`resampled`, in torch."""
    chosen, kept = resampled(shares.numpy(), count)
    return torch.from_numpy(chosen), torch.from_numpy(kept)
