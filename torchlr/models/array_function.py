"""A user's function that may be written for torch or for numpy."""

import warnings
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchlr.linalg.arrays import as_numbers, to_numpy
from torchlr.linalg.differentiation import recording

_AGREEMENT = 1e-10  # The two libraries may differ by this share of the largest value.


class ArrayFunction:
    """A function of one array, and the library whose arrays it gets.

    Much code runs in both, but does not mean the same: `std` divides by n in numpy and by n − 1 in
    torch, and `0.1 * (u > 0)` has float32 there. So a function that maps numpy arrays to numpy
    arrays has numpy's meaning, and autograd is trusted only where torch gives the same values.

    Args:
        name: that of its result, for errors.
        example: an argument at which it is tried.
    """

    def __init__(self, name: str, function: Callable[[Any], Any], example: Tensor) -> None:
        self._name, self._function = name, function
        with recording():
            trainable = example.clone().requires_grad_()
            self._traced = _tried(
                lambda: self._run(trainable.as_subclass(_NoScalars)).requires_grad
            )
            in_numpy = _tried(lambda: not _holds_tensor(function(to_numpy(example).copy())))
            # If it fails in both, its next call reports why it does in numpy.
            self._in_torch = not in_numpy and _tried(lambda: self._run(example) is not None)

    def __call__(self, argument: Tensor) -> Tensor:
        if self._in_torch:
            return self._run(argument).detach()
        return self._checked(self._function(to_numpy(argument).copy()))

    def differentiated(self, argument: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor] | None]:
        """The values, and the map from their weights to the gradient, if autograd has that."""
        if not self._traced:
            return self(argument), None
        with recording():
            traced = self._run(leaf := argument.detach().clone().requires_grad_())
        values = traced.detach() if self._in_torch else self(argument)
        if not (traced.requires_grad and (self._in_torch or _agree(values, traced.detach()))):
            return values, None

        def vjp(weights: Tensor) -> Tensor:
            options: Any = {"retain_graph": True, "materialize_grads": True}
            with recording():
                return torch.autograd.grad(traced, leaf, weights, **options)[0]

        return values, vjp

    def _run(self, argument: Tensor) -> Tensor:
        return self._checked(self._function(argument.clone()))

    def _checked(self, values: Any) -> Tensor:
        if isinstance(values, list | tuple):
            return torch.cat([self._checked(part).reshape(-1) for part in values])
        return as_numbers(self._name, values).double()


class _NoScalars(Tensor):
    """A tensor that refuses to become a Python number, as in `math.exp`, and lose its gradient."""

    def __float__(self) -> NoReturn:
        raise TypeError

    item = tolist = __float__


def _tried(test: Callable[[], bool]) -> bool:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return test()
    except Exception:
        return False


def _holds_tensor(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_holds_tensor, values))
    return isinstance(values, Tensor)


def _agree(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape:
        return False
    size = float(a.nan_to_num(0, 0, 0).abs().max()) if a.numel() else 0.0
    return torch.allclose(a, b, rtol=0, atol=_AGREEMENT * size, equal_nan=True)
