"""Products of many vectors, each with one of a few matrices."""

import numpy as np
import torch
from torch import Tensor


def advance(vectors: Tensor, core: Tensor, index: Tensor) -> Tensor:
    """Row s of the result is `vectors[s] @ core[:, index[s], :]`."""
    products, order = advance_sorted(vectors, core, index)
    return products if order is None else torch.empty_like(products).index_copy(0, order, products)


def advance_sorted(vectors: Tensor, core: Tensor, index: Tensor) -> tuple[Tensor, Tensor | None]:
    """The rows `order` of the same. Putting them back after each core would double the traffic."""
    r, n, q = core.shape
    if r * q * len(index) < 4096 * n:
        return (vectors[:, None] @ core.transpose(0, 1)[index])[:, 0], None
    # One matrix product for all the samples that share an index. numpy sorts small types by radix.
    small = index.cpu().numpy().astype(np.min_scalar_type(n))
    order = torch.from_numpy(small.argsort(kind="stable")).to(index.device)
    groups = vectors.index_select(0, order).split(np.bincount(small).tolist())
    slices = core.transpose(0, 1)
    if q == 1 or core.stride(2) != 1:
        slices = slices.contiguous()
    return torch.cat([group @ slices[j] for j, group in enumerate(groups) if len(group)]), order
