"""An energy, minimised under bounds on every entry of a tensor."""

from typing import Any

import numpy as np
from torch import Tensor

from torchlr.models import fields
from torchlr.operators.operator import Operator, check_operator
from torchlr.tensors.interface import LowRankTensor


class Obstacle:
    """Minimise ½ ⟨y, operator y⟩ − ⟨load, y⟩ subject to lower ≤ y ≤ upper in every entry.

    Where the operator is diagonal in the parameters, that is one obstacle problem for each point
    of their grid.

    Args:
        operator: symmetric and positive definite, with the spatial mode first.
        load: a spatial vector or, if it depends on the parameters, a tensor.
        bounds: (lower, upper). Each is None, a number, a spatial vector whose entries may be
            infinite, or a tensor.
        mass: the spatial mass matrix, which defines the norm of errors. By default the identity.

    >>> A = lr.KroneckerOperator([{1: [1.0, 2.0, 4.0]}], (2, 3))
    >>> y = lr.minimize(lr.Obstacle(operator=A, load=[-1, 1], bounds=(-0.4, None))).x
    >>> y[0].to_dense().round(decimals=3).tolist()
    [-0.4, -0.4, -0.25]
    """

    default_solver = "interior-point"

    def __init__(
        self, *, operator: Operator, load: Any, bounds: tuple[Any, Any], mass: Any = None
    ) -> None:
        self.operator = check_operator("operator", operator)
        if not operator.symmetric:
            raise ValueError("operator must be symmetric")
        shape, size = operator.shape, operator.shape[0]
        self.load = fields.field("load", load, shape)
        mass = np.ones(size) if mass is None else mass
        self.mass = fields.mass_matrix("mass", mass, size, definite=True)
        given = fields.pair(bounds)
        # Whether bounds that are tensors cross takes a search, which the solver makes before it
        # starts.
        vectors = fields.bounds([None if isinstance(b, LowRankTensor) else b for b in given], size)
        self.lower, self.upper = (
            fields.field(f"bounds[{k}]", b, shape) if isinstance(b, LowRankTensor) else vectors[k]
            for k, b in enumerate(given)
        )

    @property
    def _like(self) -> Tensor:
        return fields.sample_of(self.load)

    def __repr__(self) -> str:
        return f"Obstacle(shape={self.operator.shape})"
