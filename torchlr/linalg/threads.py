"""Independent sparse solves on all of torch's threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_SMALLEST_TASK = 2000  # Unknowns. Below it, threads only queue for the interpreter's lock.


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], *, unknowns: int
) -> list[Result]:
    """`function` of each item, in order. `unknowns` is the size of the system that each solves."""
    workers = min(torch.get_num_threads(), len(items))
    if workers < 2 or unknowns < _SMALLEST_TASK:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, items))
