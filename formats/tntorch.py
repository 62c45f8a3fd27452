"""Exchange with the tntorch library, and a format that computes with it."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import tntorch
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchlr.formats.tt import TT, rounding, trains
from torchlr.linalg import arrays
from torchlr.linalg.cores import flip
from torchlr.linalg.differentiation import is_traced
from torchlr.linalg.scaling import normalize, rescale, spread
from torchlr.linalg.truncation import Truncation, roundoff
from torchlr.registry import FORMATS
from torchlr.tensors.interface import LowRankTensor, check_tensor


class TNTorch(LowRankTensor):
    """A tensor train whose sums, products, inner products and roundings tntorch computes.

    That library takes tensors of norm below 1e-13 for zero, and makes new arrays in torch's
    default dtype. So it gets cores of size near 1, and runs under `_Guard`.
    """

    def __init__(self, cores: Sequence[Any]) -> None:
        self._held = TT(cores)

    @classmethod
    def _of(cls, train: TT) -> Self:
        tensor = cls.__new__(cls)
        tensor._held = train
        return tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self._held.shape

    @property
    def ranks(self) -> tuple[int, ...]:
        return self._held.ranks

    def _parts(self) -> tuple[dict[str, Tensor], Any]:
        return self._held._parts()

    @classmethod
    def _from_parts(cls, parts: dict[str, Tensor], structure: Any) -> Self:
        return cls._of(TT._from_parts(parts, structure))

    def _to_cores(self, truncation: Truncation) -> list[Tensor]:
        return list(self._held.cores)

    @classmethod
    def _from_cores(cls, cores: Sequence[Tensor], truncation: Truncation) -> Self:
        return cls._of(TT._of(cores))

    def _map_mode(self, mode: int, function: Callable[[Tensor], Tensor]) -> Self:
        return self._of(self._held._map_mode(mode, function))

    def _add(self, other: Self) -> Self:
        with _Guard(self._any_part()):
            return self._of(TT._of((self._native() + other._native()).cores))

    def _hadamard(self, other: Self) -> Self:
        for a, b in zip(self._held.cores, other._held.cores, strict=True):
            sizes = (*a.shape, len(b), b.shape[2])
            arrays.check_allocation("a core", sizes, a.dtype, 'use multiply() in format "tt"')
        with _Guard(self._any_part()):
            return self._of(TT._of((self._native() * other._native()).cores))

    def _dot(self, other: Self) -> Tensor:
        left, left_exponent = self._normalized()
        right, right_exponent = other._normalized()
        with _Guard(self._any_part()):
            return rescale(tntorch.dot(left, right), left_exponent + right_exponent)

    def _round(self, truncation: Truncation) -> Self:
        with torch.no_grad(), _Guard(self._any_part()):
            native, exponent = self._normalized()
            for mode in range(self.ndim - 1):
                native.left_orthogonalize(mode)
                native.cores[mode + 1], shift = normalize(native.cores[mode + 1])
                exponent += shift
            # The norm is now that of the last core, far above the threshold.
            noise = roundoff(self.dtype) * self.ndim**0.5
            native.round_tt(eps=max(truncation.rtol, noise), rmax=truncation.max_rank)
        if any(map(is_traced, self._held.cores)):
            # The gradient of tntorch's SVD is NaN at tied singular values.
            found = rounding.refit(trains.Plain(self._held.cores), flip(native.cores))
            return self._of(TT._of(found.scaled()))
        return self._of(TT._of(spread(native.cores, exponent)))

    def _native(self) -> Any:
        return tntorch.Tensor(list(self._held.cores))

    def _normalized(self) -> tuple[Any, int]:
        pairs = [normalize(core, strict=True) for core in self._held.cores]
        cores, exponents = zip(*pairs, strict=True)
        return tntorch.Tensor(list(cores)), sum(exponents)


class _Guard(TorchFunctionMode):
    """Make new arrays in the dtype and on the device of `like`, and make SVDs thin.

    It affects only the current thread.
    """

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        made = {"dtype": like.dtype, "device": like.device}
        self._defaults: dict[Any, dict[str, Any]] = {
            torch.zeros: made,
            torch.ones: made,
            torch.eye: made,
            torch.linalg.svd: {"full_matrices": False},
        }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*args, **(self._defaults.get(func, {}) | (kwargs or {})))


def from_tntorch(tensor: Any, *, format: str = "tt") -> LowRankTensor:
    """Import a tensor of the library tntorch.

    Args:
        tensor: a `tntorch.Tensor`, with any mix of TT cores, CP factors and Tucker factors.
        format: the name of the result's format.

    Returns:
        A `LowRankTensor` of the same entries.

    >>> lr.from_tntorch(lr.to_tntorch(lr.ones((3, 4))), format="tucker").ranks
    (1, 1)
    """
    cls: type[LowRankTensor] = FORMATS.get(format)
    if not isinstance(tensor, tntorch.Tensor):
        raise TypeError(f"tensor must be a tntorch.Tensor, got {type(tensor).__name__}")
    if tensor.batch:
        raise ValueError("tensor is a batch: convert its members one by one")
    cores = []
    for k, (given, factor) in enumerate(zip(tensor.cores, tensor.Us, strict=True)):
        core = arrays.as_real(f"tensor.cores[{k}]", given)
        if core.ndim == 2:  # A CP factor is a core with diagonal slices.
            arrays.check_allocation("a core", (*core.shape, core.shape[1]), core.dtype, "round it")
            core = torch.diag_embed(core).transpose(0, 1)
        if factor is not None:
            matrix = arrays.as_real(f"tensor.Us[{k}]", factor)
            dtype = arrays.common_dtype([matrix.dtype, core.dtype])
            core = matrix.to(dtype) @ core.to(dtype)
        cores.append(core)
    # tntorch sums over the ranks at both ends.
    cores[0] = cores[0].sum(0, keepdim=True)
    cores[-1] = cores[-1].sum(2, keepdim=True)
    return cls._from_train(TT(cores))


def to_tntorch(x: LowRankTensor) -> Any:
    """Export a tensor to the library tntorch.

    Args:
        x: a tensor in any format.

    Returns:
        A `tntorch.Tensor` of TT cores, which it does not share with x.
    """
    return tntorch.Tensor([core.clone() for core in check_tensor("x", x)._to_cores(Truncation())])
