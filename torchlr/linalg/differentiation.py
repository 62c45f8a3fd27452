"""torch's modes of differentiation, and caches that do not depend on them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

T = TypeVar("T")

_ORTHOGONALISED = (
    "a rounding, a norm or a variance of a low-rank tensor has first derivatives only. For second "
    "ones, use exact operations, such as x.dot(x) for the squared norm"
)


def has_tangent(array: Tensor) -> bool:
    """Whether forward mode differentiates by this array."""
    return forward_ad.unpack_dual(array).tangent is not None


def varies(array: Tensor) -> bool:
    """Whether either mode differentiates by this array, so that its entries alone will not do."""
    return array.requires_grad or has_tangent(array)


def is_traced(array: Tensor) -> bool:
    """Whether what is computed from this array now will have a derivative by it."""
    return (array.requires_grad and torch.is_grad_enabled()) or has_tangent(array)


def in_transform() -> bool:
    """Whether this runs inside `vmap` or a transform of `torch.func`, where numpy cannot."""
    return torch._C._are_functorch_transforms_active()


@contextmanager
def outside_inference() -> Iterator[None]:
    """Turn `inference_mode` into `no_grad`, whose arrays autograd and other threads can use."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


@contextmanager
def recording() -> Iterator[None]:
    """Let autograd record, whatever the caller's mode. Clone the inputs inside the block."""
    with outside_inference(), torch.enable_grad():
        yield


def kept(compute: Callable[[Any], T]) -> cached_property[T]:
    """A `cached_property` that is made outside `inference_mode`, so that any mode can use it."""
    return cached_property(outside_inference()(compute))


def derived(compute: Callable[[Any], T]) -> cached_property[T]:
    """A property that is `kept` unless its object `_requires_grad()`.

    Trainable arrays are updated in place, and each backward pass needs a graph of its own.
    """
    return _UnlessTrainable(outside_inference()(compute))


class _UnlessTrainable(cached_property[T]):
    def __get__(self, owner: Any, kind: type | None = None) -> Any:  # type: ignore[override]
        if owner is not None and owner._requires_grad():
            return self.func(owner)
        return super().__get__(owner, kind)


def without_derivative(array: Tensor, reason: str, *sources: Tensor) -> Tensor:
    """The array, which depends on the `sources` in a way that autograd has not recorded.

    Its derivative raises an error. That of `once_differentiable` is not tied to the sources, so
    `functional.hessian` passes it by and returns zero.
    """
    guarded: Tensor = _Refused.apply(array.detach(), reason, *sources)  # type: ignore[no-untyped-call]
    return guarded


def first_order(array: Tensor, reason: str = _ORTHOGONALISED) -> Tensor:
    """The array, whose graph has only its first derivatives right. Any second one raises."""
    if not (is_traced(array) or in_transform()):
        return array
    guarded: Tensor = _FirstOrder.apply(array, reason)  # type: ignore[no-untyped-call]
    return guarded


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(array: Tensor, reason: str) -> Tensor:
        return array.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        array, ctx.reason = inputs
        ctx.save_for_backward(array)
        ctx.save_for_forward(array)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _FirstOrder.jvp(ctx, gradient, None), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        (array,) = ctx.saved_tensors
        return tangent + without_derivative(torch.zeros_like(array), ctx.reason, array)


class _Refused(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(array: Tensor, reason: str, *sources: Tensor) -> Tensor:
        return array.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.reason = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise NotImplementedError(ctx.reason)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> NoReturn:
        raise NotImplementedError(ctx.reason)
