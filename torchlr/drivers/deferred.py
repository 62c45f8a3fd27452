"""Fields of a result that are computed when they are first read."""

import io
import pickle
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple, NoReturn

import cloudpickle


class Deferred(NamedTuple):
    """The value of a field of a `Solution` that is costly, and is computed when it is first
    read.

    Pickling does not compute it. The copy does so when it is read, without any executor.

    Attributes:
        compute: a function without arguments that returns the value. Or it returns a `Solution`
            whose `x` is the value, and whose verdict is then passed on to the reader.
    """

    compute: Callable[[], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        file = io.BytesIO()
        try:
            _WithoutExecutors(file).dump(self.compute)
        except Exception as error:  # A model may hold anything, such as a lock or a connection.
            return Deferred, (partial(_lost, repr(error)),)
        # As bytes, the rest of the result loads even where the model's modules do not.
        return Deferred, (partial(_restored, file.getvalue()),)


class _WithoutExecutors(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> Any:
        return (type(None), ()) if isinstance(value, Executor) else super().reducer_override(value)


def _restored(pickled: bytes) -> Any:
    return pickle.loads(pickled)()


def _lost(reason: str) -> NoReturn:
    raise ValueError(
        "this field is computed when it is first read, and its model could not be pickled with "
        f"the solution ({reason}): read the field before you pickle or copy the solution"
    )
