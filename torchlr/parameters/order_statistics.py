"""Upper quantiles and tail means of samples, which are entries × replicates × samples.

Their `weights` are the probabilities of one replicate's samples, or None if those are equal.
"""

import numpy as np
import torch
from torch import Tensor

from torchlr.sampling.estimates import MARGIN, standard_error


def of_atoms(values: Tensor, masses: Tensor, probability: float, *, mean: bool) -> Tensor:
    """The upper quantile of each row, or the mean of the tail with this probability."""
    values, order = values.sort(dim=1, descending=True)
    beyond = masses[order].cumsum(1)
    if mean:
        shares = beyond.clamp(max=probability).diff(dim=1, prepend=0 * beyond[:, :1])
        return (shares * values).sum(1) / probability
    places = (beyond <= probability * (1 + 1e-9)).sum(1, keepdim=True)
    return values.gather(1, places.clamp(max=len(masses) - 1))[:, 0]


def upper_quantile(drawn: Tensor, weights: Tensor | None, share: float) -> tuple[Tensor, Tensor]:
    """The value above which lies this share of the samples, and its error.

    The error is that of the share above it, mapped through the quantiles (Woodruff's interval). The
    replicates' own quantiles rest on too few samples each, and their scatter would be too small.
    """
    quantiles = _quantile(drawn, weights, share)
    beyond = (drawn > quantiles[:, None, None]).to(drawn.dtype)
    # The replicates may agree by chance, so the margin includes one sample.
    one = 1 / drawn[0].numel() if weights is None else share / beyond.sum((1, 2)).clamp(min=8)
    margins = MARGIN * standard_error(_means(beyond, weights).T) + one
    margin = float(margins.max())
    below, above = (_quantile(drawn.detach(), weights, share + m) for m in (margin, -margin))
    widths = torch.maximum(above - quantiles.detach(), quantiles.detach() - below)
    return quantiles, widths * margins / margin / MARGIN


def tail_mean(drawn: Tensor, weights: Tensor | None, share: float) -> tuple[Tensor, Tensor]:
    """The mean of the upper `share` of the samples, and its error."""
    least = _quantile(drawn, weights, share)
    excesses = _means((drawn - least[:, None, None]).relu(), weights) / share
    return least + excesses.mean(1), standard_error(excesses.detach().T)


def _means(drawn: Tensor, weights: Tensor | None) -> Tensor:
    return drawn.mean(2) if weights is None else drawn @ weights


def _quantile(drawn: Tensor, weights: Tensor | None, share: float) -> Tensor:
    """Pool the replicates. With equal weights, sample k of n lies at the level (k + ½) / n."""
    samples, replicates = drawn.flatten(1), drawn.shape[1]
    if weights is not None:
        return of_atoms(samples, weights.repeat(replicates) / replicates, share, mean=False)
    count = samples.shape[-1]
    position = min(max((1 - share) * count - 0.5, 0.0), count - 1.0)
    below = min(int(position), count - 2)
    order = np.argpartition(samples.detach().cpu().numpy(), [below, below + 1], axis=-1)
    pair = samples.gather(-1, torch.from_numpy(order[..., below : below + 2]).to(samples.device))
    return torch.lerp(pair[..., 0], pair[..., 1], position - below)
