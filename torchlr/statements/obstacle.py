"""An energy, minimised under bounds on every entry of a tensor."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.factorization import is_symmetric
from torchlr.models import fields
from torchlr.models.state_equation import checked_field, parametric_operator
from torchlr.operators.operator import Operator, check_operator
from torchlr.parameters.parametric import Parametric, _probes, common_parameters
from torchlr.tensors.interface import LowRankTensor


class Obstacle:
    """Minimise ½ ⟨y, operator y⟩ − ⟨load, y⟩ subject to lower ≤ y ≤ upper in every entry.

    Where the operator is diagonal in the parameters, that is one obstacle problem for each point
    of their grid.

    Args:
        operator: symmetric and positive definite, with the spatial mode first. Or a `Parametric`,
            for a result under the law of its parameters, on the grid `solution.stats["grid"]`.
        load: a spatial vector or, if it depends on the parameters, a tensor or a `Parametric`.
        bounds: (lower, upper). Each is None, a number, a spatial vector whose entries may be
            infinite, a tensor or a `Parametric`.
        mass: the spatial mass matrix, which defines the norm of errors. By default the identity.

    >>> A = lr.KroneckerOperator([{1: [1.0, 2.0, 4.0]}], (2, 3))
    >>> y = lr.minimize(lr.Obstacle(operator=A, load=[-1, 1], bounds=(-0.4, None))).x
    >>> y[0].to_dense().round(decimals=3).tolist()
    [-0.4, -0.4, -0.25]
    """

    default_solver = "interior-point"

    def __init__(
        self,
        *,
        operator: Operator | Parametric,
        load: Any,
        bounds: tuple[Any, Any],
        mass: Any = None,
    ) -> None:
        given = fields.pair(bounds)
        named = {"operator": operator, "load": load, "bounds[0]": given[0], "bounds[1]": given[1]}
        self.operator: Any
        if (parameters := common_parameters(named)) is None:
            self.operator = check_operator("operator", operator)
            symmetric, nodes = self.operator.symmetric, self.operator.shape[1:]
        else:
            self.operator, nodes = parametric_operator("operator", operator, parameters), None
            # A term whose coefficient vanishes at the centre shows at a point in general position.
            points = self.operator._centre, torch.from_numpy(_probes(self.operator)[0])
            symmetric = all(map(is_symmetric, map(self.operator._as_matrices("").matrix, points)))
        if not symmetric:
            raise ValueError("operator must be symmetric")
        size = self.operator.shape[0]
        self.load: Any = checked_field("load", load, size, nodes)
        mass = np.ones(size) if mass is None else mass
        self.mass = fields.mass_matrix("mass", mass, size, definite=True)
        # Whether bounds that depend on the parameters cross takes a search, which the solver makes
        # before it starts.
        varying = [isinstance(bound, LowRankTensor | Parametric) for bound in given]
        vectors = fields.bounds(tuple(None if varying[k] else given[k] for k in range(2)), size)
        self.lower: Any
        self.upper: Any
        self.lower, self.upper = (
            checked_field(f"bounds[{k}]", given[k], size, nodes) if varying[k] else vectors[k]
            for k in range(2)
        )

    def _on(self, grid: object, converted: Callable[[str, Any], Any]) -> "Obstacle":
        """The problem on a grid, with each `Parametric` argument `converted` by its name."""
        found = copy.copy(self)
        for name in ("operator", "load", "lower", "upper"):
            setattr(found, name, converted(name, getattr(self, name)))
        return found

    @property
    def _like(self) -> Tensor:
        return fields.sample_of(self.load)

    def __repr__(self) -> str:
        return f"Obstacle(shape={self.operator.shape})"
