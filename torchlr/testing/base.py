"""What the kits share: dense arrays, the declarations of a format, and small tensors in it."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

import torchlr as lr
from torchlr.linalg.arrays import as_numbers, double
from torchlr.tensors.interface import LowRankTensor

Test = TypeVar("Test", bound=Callable[..., None])

FORMATS = ["tt", "ht", "tucker"]
SHAPES = [(3,), (4, 3), (1, 5, 1), (3, 4, 2), (2, 3, 4, 3)]


def gaussian(*sizes: int, seed: int = 0) -> Tensor:
    return torch.randn(sizes, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def outer_sum(factors: Sequence[Tensor]) -> Tensor:
    """The dense sum of rank-one terms."""
    result = factors[0]
    for factor in factors[1:]:
        result = result[..., None, :] * factor
    return result.sum(-1)


def dense(x: Any) -> Tensor:
    """In double precision, on the CPU."""
    array = x.to_dense() if isinstance(x, LowRankTensor) else x
    array = as_numbers("x", array, allow_complex=True)
    return array.to("cpu", double(array.dtype))


def error(found: Any, expected: Any) -> float:
    """The relative distance of two tensors, low-rank or dense."""
    a, b = dense(found).detach(), dense(expected).detach()
    assert a.shape == b.shape
    return float((a - b).norm()) / (float(b.norm()) or 1.0)


@contextmanager
def untouched_generators() -> Iterator[None]:
    def states() -> tuple[list[int], str]:
        return torch.get_rng_state().tolist(), repr(np.random.get_state())  # noqa: NPY002

    before = states()
    yield
    assert states() == before, "it draws from a global generator: seed a private one"


def checks(hooks: str) -> Callable[[Test], Test]:
    """A test that fails then says which hooks to look at."""

    def decorate(test: Test) -> Test:
        @functools.wraps(test)
        def worded(*args: Any, **kwargs: Any) -> None:
            try:
                test(*args, **kwargs)
            except Exception as failure:
                claim = test.__name__.removeprefix("test_").replace("_", " ")
                failure.add_note(f'The format fails "{claim}". Look at {hooks}.')
                raise

        return cast(Test, worded)

    return decorate


class Kit:
    format: ClassVar[str]
    max_order: ClassVar[int | None] = None
    quasi_optimal: ClassVar[bool] = True

    def order(self, wanted: int) -> int:
        return min(wanted, self.max_order or wanted)

    def build(self, factors: Sequence[Any]) -> LowRankTensor:
        return lr.from_factors(factors, format=self.format)

    def sample(
        self, shape: Sequence[int] = (3, 4, 2, 3), terms: int = 2, seed: int = 0
    ) -> tuple[LowRankTensor, Tensor]:
        """A sum of random rank-one terms, and the same as a dense array."""
        factors = [gaussian(n, terms, seed=100 * seed + k) for k, n in enumerate(shape)]
        return self.build(factors), outer_sum(factors)

    def decaying(
        self, shape: Sequence[int] = (7, 6, 7, 6), seed: int = 0
    ) -> tuple[LowRankTensor, Tensor]:
        """As `sample`, with twelve terms that fall by a factor of 4 each."""
        factors = [gaussian(n, 12, seed=100 * seed + k) for k, n in enumerate(shape)]
        factors[0] = factors[0] * 0.25 ** torch.arange(12, dtype=torch.float64)
        return self.build(factors), outer_sum(factors)

    def assert_ranks(self, x: LowRankTensor, at_most: int) -> None:
        assert not self.quasi_optimal or max(x.ranks, default=1) <= at_most, (
            f"the ranks are {x.ranks}, where {at_most} would do. If this format cannot promise the "
            "least ranks, set quasi_optimal = False"
        )
