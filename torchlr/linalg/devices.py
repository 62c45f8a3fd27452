"""Arrays that meet those of another device."""

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchlr.linalg.differentiation import outside_inference, varies

_COPIES = WeakTensorKeyDictionary()


def placed(array: Tensor, like: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """An array that never changes, on the device of `like`, and by default in its dtype.

    An operator is applied many times, so it travels to a device only once.
    """
    key = like.device, dtype or like.dtype
    if array.device == key[0] or varies(array):
        return array.to(*key)
    copies: dict[tuple[torch.device, torch.dtype], Tensor] = _COPIES.setdefault(array, {})
    if key not in copies:
        with outside_inference():
            copies[key] = array.to(*key)
    return copies[key]
