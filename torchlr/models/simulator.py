"""Models that are not written in torch."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchlr.linalg.arrays import Array, as_numbers, to_numpy
from torchlr.models.outputs import joined


class Simulator:
    """A function of numpy arrays, as a model for `surrogate` or as the function of a `Model`.

    A `Model` takes its gradients by finite differences, unless it is given an `adjoint`.

    Args:
        function: for a surrogate it gets the parameters, and for a `Model` the controls and then
            the parameters. It returns what a torch function would there, as numbers or arrays.
        batched: whether it takes N points at once, as the rows of its arguments. Otherwise it
            takes one, as vectors, and returns a number or a vector.

    >>> model = lr.Simulator(lambda point: float(point.sum()) ** 2, batched=False)
    >>> round(float(lr.surrogate(model, [scipy.stats.norm()] * 2).mean()), 6)
    2.0
    """

    def __init__(self, function: Callable[..., Any], batched: bool = True) -> None:
        if not callable(function):
            raise TypeError(f"function must be a function, got {type(function).__name__}")
        if not isinstance(batched, bool):
            raise TypeError(f"batched must be True or False, got {batched!r}")
        self.function, self.batched = function, batched

    def __call__(self, *arguments: Any) -> Any:
        """The results at a batch of points, as tensors."""
        if self.batched:
            return _as_tensors(self.function(*_copies(arguments)), pair=len(arguments) > 1)
        results = {}
        for row, result in self._each(*arguments):
            if isinstance(result, Exception):
                raise result
            paired = len(arguments) > 1 and isinstance(result, tuple)
            results[row] = tuple(map(_owned, result)) if paired else _owned(result)
        rows = [results[row] for row in range(len(results))]
        if isinstance(rows[0], tuple):
            return _as_tensors(tuple(map(np.stack, zip(*rows, strict=True))), pair=True)
        return _as_tensors(np.stack(rows), pair=False)

    def __repr__(self) -> str:
        return (
            f"Simulator({getattr(self.function, '__name__', self.function)}, "
            f"batched={self.batched})"
        )

    def _check_sizes(self, controls: int, parameters: int) -> None:
        """Check the numbers of controls and parameters, if a subclass knows its input sizes."""

    def _adjoint(self) -> Callable[[Tensor, Tensor], Any] | None:
        """Return the simulator's own adjoint in the form that `Model` takes, or None."""
        return None

    def _gradients(self, controls: Array, points: Array, weights: Array) -> Array:
        """With an `_adjoint`: the gradients of the outputs' weighted sums, without a run."""
        raise NotImplementedError

    def _each(self, *arguments: Any) -> Iterator[tuple[int, Any]]:
        """The number of each point with its result, or with what it raised, in any order."""
        for row, point in enumerate(zip(*_copies(arguments), strict=True)):
            try:
                yield row, self.function(*point)
            except Exception as error:
                yield row, error


def _copies(arguments: tuple[Any, ...]) -> list[Any]:
    """Copy the arguments to numpy arrays, since the function may write to them."""
    return [np.array(to_numpy(a) if isinstance(a, Tensor) else a) for a in arguments]


def _owned(result: Any) -> Any:
    """Copy a result, since the function may use its array again."""
    return as_numbers("its result", result).detach().cpu().numpy().copy()


def _as_tensors(result: Any, *, pair: bool) -> Any:
    if not pair and joined("its result", result, rows=True)[1]:
        return result
    if pair and isinstance(result, tuple) and len(result) == 2:
        return as_numbers("its cost", result[0]), as_numbers("its state", result[1])
    return (
        result if pair and isinstance(result, tuple) else as_numbers("its result", result).clone()
    )
