"""The true error of an answer, and its size at a common accuracy."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlr.comparing.subjects import Indexed, NamedProblem, Options, Statement, Subject
from torchlr.linalg.arrays import as_finite, double
from torchlr.linalg.truncation import Truncation
from torchlr.parameters.grid import ParameterGrid
from torchlr.sampling.grids import ProductMeasure
from torchlr.tensors.interface import LowRankTensor

Answer = Tensor | LowRankTensor


def as_answer(name: str, given: Any) -> Answer:
    if isinstance(given, LowRankTensor):
        return given.detach()
    found = as_finite(name, given).detach().cpu()
    return found.to(double(found.dtype))


def check_reference(
    subject: Subject, reference: Answer, settings: Options, name: str = "reference"
) -> None:
    """A number is the objective of an optimiser. A function's outputs may come first."""
    if not reference.ndim and isinstance(subject, Statement | NamedProblem):
        return
    shape, given = subject.shape(settings), tuple(reference.shape) or (1,)
    if shape not in (None, given, given[isinstance(subject, Indexed) :]):
        raise ValueError(
            f"{name} must have the answer's shape {shape}, got {tuple(reference.shape)}"
        )


def true_error(x: Answer, reference: Answer, grid: ParameterGrid | None) -> float:
    """Relative, and in the mean square over any grid that the answer is on."""
    if isinstance(x, Tensor) and x.numel() == reference.numel() and x.ndim <= 1:
        x = x.reshape(reference.shape)
    if x.shape != reference.shape:
        raise ValueError(
            f"the answer has shape {tuple(x.shape)}, and reference {tuple(reference.shape)}"
        )
    pair: list[Any] = [y.to("cpu", double(y.dtype)) for y in (x, reference)]
    if not all(isinstance(y, LowRankTensor) for y in pair):
        pair = [y.to_dense() if isinstance(y, LowRankTensor) else y for y in pair]
    elif type(x) is not type(reference):  # A train holds either, where one may not hold the other.
        pair = [y._train() for y in pair]
    found, exact = (_weighted(y, grid) for y in pair)
    return float((found - exact).norm()) / (float(exact.norm()) or 1.0)


def rounded_bytes(parts: Sequence[Any], rtol: float, grid: ParameterGrid | None) -> int:
    """Some methods return far more rank than their accuracy needs, and others round."""
    total = 0
    for part in parts:
        if isinstance(part, LowRankTensor):
            part = _weighted(part.detach(), grid)._round(Truncation(rtol))
        total += getattr(part, "nbytes", 0)
    return total


def _weighted(x: Any, grid: ParameterGrid | None) -> Any:
    if not isinstance(grid, ParameterGrid) or tuple(x.shape[-len(grid.shape) :]) != grid.shape:
        return x
    if isinstance(x, LowRankTensor):
        return ProductMeasure(grid.weights).weighted(x)
    for later, weights in enumerate(reversed(grid.weights)):
        x = x * torch.sqrt(weights).reshape(-1, *[1] * later)
    return x
