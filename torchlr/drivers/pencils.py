"""An operator with a mass matrix, as an eigensolver or a time stepper computes with it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch

from torchlr.drivers.base import PencilSolver, check_takes_complex
from torchlr.linalg.arrays import double, widened
from torchlr.linalg.streams import Stream
from torchlr.linalg.truncation import Truncation
from torchlr.operators.on_digits import is_on_digits
from torchlr.operators.operator import KroneckerOperator, Operator, check_operator
from torchlr.registry import FORMATS
from torchlr.tensors.digits import from_digits, to_digits
from torchlr.tensors.interface import LowRankTensor
from torchlr.tensors.sums import LazySum, Summand


@dataclass(frozen=True, eq=False)
class Pencil:
    """An operator and a mass matrix.

    Attributes:
        A: the operator.
        mass: Hermitian and positive definite, or None for the identity.
    """

    A: Operator
    mass: Operator | None

    @cached_property
    def M(self) -> Operator:
        """The mass, or the identity as an operator."""
        return self.mass or KroneckerOperator([{}], self.A.shape)

    def rate(self, x: LowRankTensor) -> float:
        """Measure the operator on a tensor.

        Args:
            x: a tensor.

        Returns:
            About ‖A x‖ / ‖M x‖, or 0 for the zero tensor.
        """
        return image_norm(self.A, x) / (image_norm(self.mass, x) or 1.0)


def image_norm(A: Operator | None, x: LowRankTensor) -> float:
    """‖A x‖, to half a percent."""
    return float((x if A is None else LazySum([Summand(1.0, x, A)]).round(Truncation(0.1))).norm())


def random_like(like: LowRankTensor, rank: int, stream: Stream) -> LowRankTensor:
    """A real random tensor of norm 1, in the format, the tree and the dtype of another."""
    seed = int(stream.generator().integers(2**62))
    generator, real = Truncation(seed=seed).generator(), like._any_part().real
    if like._on_tree() is None:
        found = like._adopt(like._random(like.shape, rank, generator, real).to(like.dtype))
    else:
        sizes = [(n, rank) for n in like.shape]
        factors = [torch.randn(s, generator=generator, device="cpu") for s in sizes]
        found = like._factors_like([factor.to(like._any_part()) for factor in factors])
    return found / float(found.norm())


def checked_mass(mass: Any, A: Operator) -> Operator | None:
    """Check all but that it is definite."""
    if mass is None:
        return None
    found = check_operator("mass", mass, allow_complex=True)
    if found.shape != A.shape:
        raise ValueError(f"mass has shape {found.shape}, but the operator has {A.shape}")
    if not found.hermitian:
        raise ValueError("mass must be Hermitian and positive definite, and it is not Hermitian")
    return found


class PencilFrame:
    """Converts between the caller's tensors and the solver's, which are in double precision.

    Those are on the digits if the operators are, on the caller's tree if the solver takes it, and
    else in the solver's format.

    Args:
        like: a tensor of the caller's.
        is_complex: whether anything but that and the operators is.

    Attributes:
        pencil, like: the solver's operators, and its tensor of ones.
        computed_in: the name of the format that it computes in.
    """

    def __init__(
        self, solver: PencilSolver, given: Pencil, like: LowRankTensor, is_complex: bool = False
    ) -> None:
        operators = [A for A in (given.A, given.mass) if A is not None]
        is_complex = is_complex or like.dtype.is_complex or any(A.is_complex for A in operators)
        self._dtype = widened(like.dtype, is_complex)
        like._check_dtype("the problem", self._dtype)
        if is_complex:
            check_takes_complex(solver, "the problem")
        self._outer = self.like = like.detach()._ones().to(double(self._dtype))
        self._digits = all(is_on_digits(A, like) for A in operators)
        if self._digits:
            operators, self.like = [A._on_digits or A for A in operators], to_digits(self._outer)
        formed = self.like._on_tree()
        if solver.format is not None and not (formed and solver.computes_on(formed.tree)):
            self.like = FORMATS.get(solver.format)._converted(self.like, Truncation())
        operators = [
            A._map_values(torch.Tensor.detach) if A._requires_grad() else A for A in operators
        ]
        self.pencil = Pencil(operators[0], operators[1] if given.mass else None)
        on_digits = self._digits and FORMATS.label(type(self.like)) == "tt"
        self.computed_in = FORMATS.label(type(like if on_digits else self.like))

    def enter(self, x: LowRankTensor) -> LowRankTensor:
        x = x.detach().to(self._outer.device)._as_operand(self._outer.dtype)
        return self.like._adopt(to_digits(self._outer._adopt(x)) if self._digits else x)

    def leave(self, x: LowRankTensor, truncation: Truncation) -> LowRankTensor:
        if self._digits:
            x = from_digits(x._train(), type(self._outer), self._outer.shape)
        return self._outer._converted_like(x, truncation).to(self._dtype)
