"""Users' arrays as checked torch tensors, and the limit on dense allocations."""

import cmath
import functools
import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr import checks

Array = NDArray[np.float64]
Indices = NDArray[np.int64]

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)

DENSE_LIMIT = 2**32
"""The largest array, in bytes, that a call will allocate for a result."""


def check_allocation(what: str, sizes: Iterable[int], dtype: torch.dtype, remedy: str) -> None:
    """Refuse an array that is too large, before it is allocated.

    Args:
        what: the name of the array, for the error.
        sizes, dtype: its shape and its torch dtype.
        remedy: what the caller can do.

    Raises:
        MemoryError: if it would take more than 4 GiB.
    """
    entries = math.prod(sizes)
    if entries * dtype.itemsize > DENSE_LIMIT:
        # Decimal, because the count may be beyond the range of a float.
        gibibytes = Decimal(entries * dtype.itemsize) / 2**30
        raise MemoryError(
            f"{what} would have {Decimal(entries):.3g} entries ({gibibytes:.3g} GiB), above the "
            f"limit of {DENSE_LIMIT // 2**30} GiB: {remedy}"
        )


def check_real(name: str, is_complex: bool) -> None:
    if is_complex:
        raise TypeError(f"{name} is complex, and this call computes with real numbers only")


def as_numbers(name: str, value: Any, *, allow_complex: bool = False) -> Tensor:
    """As `as_finite`, but NaN and infinity pass."""
    tensor = _as_tensor(name, value)
    check_real(name, tensor.is_complex() and not allow_complex)
    return tensor.resolve_conj() if tensor.dtype in DTYPES else tensor.to(double(tensor.dtype))


def as_real(name: str, value: Any, *, allow_infinite: bool = False) -> Tensor:
    """As `as_finite`, but complex numbers are refused."""
    return as_finite(name, value, allow_infinite=allow_infinite, allow_complex=False)


def as_finite(
    name: str, value: Any, *, allow_infinite: bool = False, allow_complex: bool = True
) -> Tensor:
    """Return `value` as a dense tensor without NaN, in double precision unless it is in single.

    The result may share memory with `value`: see `owned`.
    """
    tensor = as_numbers(name, value, allow_complex=allow_complex)
    # The sum is a quick screen: it is finite only if every entry is.
    if not cmath.isfinite(tensor.detach().sum().item()):
        bad = tensor.isnan() if allow_infinite else ~tensor.isfinite()
        if bad.any():
            index = tuple(bad.nonzero()[0].tolist())
            raise ValueError(describe_nonfinite(name, tensor[index].item(), index))
    return tensor


def describe_nonfinite(name: str, value: complex, index: tuple[int, ...]) -> str:
    kind = "NaN" if cmath.isnan(value) else "infinity"
    return f"{name} contains {kind} at index {index}" if index else f"{name} is {kind}"


def as_vector(
    name: str, value: Any, size: int, *, allow_infinite: bool = False, allow_complex: bool = False
) -> Tensor:
    """Check a vector. A single row or column is one too.

    Args:
        name: that of the argument, for errors.
        value: what the caller gave.
        size: the length that it must have.
        allow_infinite, allow_complex: whether entries may be infinite, or complex.

    Returns:
        A torch vector.

    Raises:
        TypeError, ValueError: if it holds no numbers, holds NaN, or has another size.
    """
    tensor = as_finite(name, value, allow_infinite=allow_infinite, allow_complex=allow_complex)
    if tensor.shape not in ((size,), (size, 1), (1, size)):
        raise ValueError(f"{name} must be a vector of size {size}, got shape {tuple(tensor.shape)}")
    return tensor.reshape(size)


def as_indices(name: str, value: Any, shape: Sequence[int]) -> Tensor:
    """Return `value` as an N × d int64 tensor of non-negative indices into `shape`."""
    tensor = _as_tensor(name, value)
    inexact = tensor.is_floating_point() or tensor.is_complex()
    if tensor.numel() and (inexact or tensor.dtype == torch.bool):
        raise TypeError(f"{name} must hold integers, got {tensor.dtype}")
    if tensor.shape == (0,):
        tensor = tensor.reshape(0, len(shape))
    if tensor.ndim != 2 or tensor.shape[1] != len(shape):
        hint = checks.transposed(tensor.shape, 1, len(shape))
        raise ValueError(
            f"{name} must have shape (N, {len(shape)}), got {tuple(tensor.shape)}{hint}"
        )
    tensor = tensor.to(torch.int64)
    least, most = torch.aminmax(tensor) if tensor.numel() else (-1, 0)
    if least >= 0 and most < min(shape):
        return tensor
    sizes = torch.tensor(shape, device=tensor.device)
    outside = (tensor >= sizes) | (tensor < -sizes)
    if outside.any():
        row, k = outside.nonzero()[0].tolist()
        raise IndexError(
            f"{name}[{row}, {k}] is {int(tensor[row, k])}, out of range for a mode of size "
            f"{shape[k]} (indices start at 0)"
        )
    return torch.where(tensor < 0, tensor + sizes, tensor)


def as_list(name: str, values: Any, what: str) -> list[Any]:
    """Return the items of a non-empty collection, which `what` describes."""
    if isinstance(values, str | dict) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of {what}, got {type(values).__name__}")
    items = list(values)
    if not items:
        raise ValueError(f"{name} is empty: it must be a list of {what}")
    return items


def owned(tensor: Tensor) -> Tensor:
    """A copy that later writes to the input cannot reach. A trainable tensor is kept as it is."""
    return tensor if tensor.requires_grad else tensor.clone(memory_format=torch.contiguous_format)


def as_parts(name: str, values: Any, what: str, ndim: int) -> list[Tensor]:
    """Return a list of arrays with `ndim` axes each, which `what` describes."""
    parts = [as_finite(f"{name}[{k}]", part) for k, part in enumerate(as_list(name, values, what))]
    for k, part in enumerate(parts):
        if part.ndim != ndim or not part.numel():
            raise ValueError(f"{name}[{k}] has shape {tuple(part.shape)}, but {what} are needed")
    return parts


def owned_together(name: str, parts: Sequence[Tensor]) -> list[Tensor]:
    """The parts of one tensor, each `owned`, in their common dtype."""
    if len(devices := sorted({str(part.device) for part in parts})) > 1:
        raise ValueError(f"{name} must be on one device, got {' and '.join(devices)}")
    dtype = common_dtype(part.dtype for part in parts)
    return [owned(part.to(dtype)) for part in parts]


def common_dtype(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    return functools.reduce(torch.promote_types, dtypes)


def double(dtype: torch.dtype) -> torch.dtype:
    """Give the dtype of double precision that holds another's numbers.

    Args:
        dtype: a torch dtype.

    Returns:
        torch.complex128 if that is complex, and else torch.float64.
    """
    return torch.complex128 if dtype.is_complex else torch.float64


def widened(dtype: torch.dtype, is_complex: bool) -> torch.dtype:
    """The dtype of a product with a real or a complex factor, whose precision does not count."""
    return torch.promote_types(dtype, torch.complex64) if is_complex else dtype


def abs_square(array: Tensor) -> Tensor:
    """Square the modulus of each entry.

    Args:
        array: a torch array.

    Returns:
        A real array.
    """
    return array.real.square() + array.imag.square() if array.is_complex() else array.square()


def double_norm(array: Tensor, dim: int | tuple[int, ...] | None = None) -> Tensor:
    """The Euclidean norm, summed in double precision and without a gradient."""
    found: Tensor = torch.linalg.vector_norm(array.detach(), dim=dim, dtype=double(array.dtype))
    return found


def check_dtype(dtype: object) -> torch.dtype:
    if not isinstance(dtype, torch.dtype) or dtype not in DTYPES:
        raise TypeError(
            f"dtype must be torch.float32 or torch.float64, or a complex one, got {dtype!r}"
        )
    return dtype


def to_numpy(tensor: Tensor) -> Array:
    """Convert an array for numpy.

    Args:
        tensor: a torch array.

    Returns:
        Its entries in float64, or in complex128. They may share its memory.
    """
    return tensor.detach().to("cpu", double(tensor.dtype)).numpy(force=True)


def gaussian(sizes: Sequence[int], generator: torch.Generator, like: Tensor) -> Tensor:
    """Standard normal entries that are the same in both precisions. The CPU's `generator` seeds
    that of any other device, so that they are drawn where they are needed."""
    if like.device.type != "cpu":
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        generator = torch.Generator(like.device).manual_seed(seed)
    drawn = torch.randn(tuple(sizes), generator=generator, dtype=torch.float32, device=like.device)
    return drawn.to(like.dtype)


def _as_tensor(name: str, value: Any) -> Tensor:
    if scipy.sparse.issparse(value):
        check_allocation(name, value.shape, torch.float64, "build it with from_factors")
        value = value.toarray()
    if isinstance(value, Tensor):
        return value if value.layout == torch.strided else value.to_dense()
    try:
        if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            return torch.stack([_as_tensor(name, item) for item in value])
        array = np.asarray(np.ma.filled(value, np.nan) if np.ma.is_masked(value) else value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, got {type(value).__name__}")
    native = {
        "b": np.bool_,
        "c": np.complex64 if array.dtype.itemsize == 8 else np.complex128,
        "f": np.float32 if array.dtype.itemsize == 4 else np.float64,
    }
    dtype = native.get(array.dtype.kind, np.int64)
    if array.dtype == np.uint64 and array.size and array.max() >= 2**63:
        raise ValueError(f"{name} holds {array.max()}, which is too large for an integer")
    # A reversed axis of length one passes for contiguous, and a broadcast array for writable.
    array = array.copy() if min(array.strides, default=1) <= 0 else array
    return torch.from_numpy(np.require(array, dtype, ["C", "W"]))


def contiguous(matrix: Tensor) -> Tensor:
    """A row-major version of the matrix.

    The copy goes through three dimensions, since in two torch would transpose on one thread.
    """
    if matrix.is_contiguous() or matrix.requires_grad:
        return matrix.contiguous()
    return matrix.new_empty(1, *matrix.shape).copy_(matrix[None])[0]
