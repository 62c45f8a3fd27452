"""The kits' test of what a solution says about itself."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

import torchlr as lr
from torchlr.drivers.base import Solver, choose_solver
from torchlr.registry import FORMATS, SOLVERS
from torchlr.tensors.blocks import BlockTensor


@contextmanager
def formats_yielded(*solvers: Any) -> Iterator[set[str]]:
    """Watch the iterates of these solvers, and collect the names of their formats."""
    seen: set[str] = set()

    def note(value: Any) -> None:
        if isinstance(value, BlockTensor | tuple | list):
            for part in value.blocks if isinstance(value, BlockTensor) else value:
                note(part)
        elif isinstance(value, lr.LowRankTensor):
            seen.add(FORMATS.label(type(value)))

    def watching(iterate: Any) -> Any:
        def watched(*args: Any, **options: Any) -> Iterator[Any]:
            for item in iterate(*args, **options):
                note(item)
                yield item

        return watched

    with ExitStack() as stack:
        classes: set[Any] = {type(choose_solver("solver", one, Solver)) for one in solvers}
        for cls in classes:
            stack.enter_context(mock.patch.object(cls, "iterate", watching(cls.iterate)))
        yield seen


def check_names(solution: lr.Solution, solver: Any, seen: set[str]) -> None:
    assert solution.method == SOLVERS.label(type(choose_solver("solver", solver, Solver)))
    assert {solution.computed_in} == seen, f"it says {solution.computed_in}, and yields {seen}"
