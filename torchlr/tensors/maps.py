"""What a tensor asks of an operator. `Operator` implements it, one layer above the tensors."""

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from torchlr.linalg.channels import Junctions, Stage
from torchlr.linalg.factors import Matrix


class LinearMap(Protocol):
    @property
    def _terms(self) -> list[dict[int, Matrix]]: ...

    @property
    def _tensor_terms(self) -> list[Any]: ...

    @property
    def stages(self) -> tuple[Stage, ...]: ...

    @property
    def is_complex(self) -> bool: ...

    def __matmul__(self, x: Any) -> Any: ...

    def _junctions(self, inner: tuple[tuple[int, ...], ...]) -> Junctions: ...

    def _images(self, x: Any) -> Iterator[Any]: ...

    def _block_rows(self, blocks: Sequence[Any]) -> list[Any] | None: ...

    def _requires_grad(self) -> bool: ...
