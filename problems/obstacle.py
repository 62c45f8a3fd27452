"""A membrane of uncertain stiffness, pressed onto a flat obstacle."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
import skfem
import torch
from numpy.typing import NDArray
from skfem.models import laplace, mass

import torchlr as lr
from torchlr.problems.sizes import check_mesh

Array = NDArray[np.float64]

# Table 3 of the paper: the mean and the largest error, and the hours.
_PUBLISHED = {
    5: (3.25e-3, 3.44e-3, 3.1),
    6: (4.69e-3, 4.85e-3, 3.0),
    7: (4.69e-3, 4.89e-3, 4.0),
    8: (3.49e-3, 3.74e-3, 7.2),
}


@dataclass(frozen=True, kw_only=True)
class DiskObstacle(lr.Problem):
    """A membrane of uncertain stiffness over a flat obstacle, for all parameters at once.

    From §5.2 of Garreis and Ulbrich, "Constrained optimization with low-rank tensors and
    applications to parametric problems with PDEs". The unit disk is cut into an inner disk and
    equal sectors of the ring around it, each with a coefficient that is uniform about its mean.
    """

    small: ClassVar[dict[str, Any]] = {"parameters": 3, "refinements": 3, "nodes": 3, "checks": 20}
    headline: ClassVar[tuple[str, ...]] = ("solve_seconds", "error_max", "min_slack")

    parameters: int = lr.setting(5, "subdomains, each with a random coefficient", least=2, most=200)
    refinements: int = lr.setting(6, "refinements of the mesh", least=1, below=10)
    nodes: int = lr.setting(17, "Gauss nodes for each parameter", least=1, most=1000)
    coefficient: float = lr.setting(8.0, "mean coefficient", above=0)
    variation: float = lr.setting(0.15, "relative variation of a coefficient", least=0, below=1)
    radius: float = lr.setting(0.5, "radius of the inner subdomain", above=0, below=1)
    obstacle: float = lr.setting(-0.1, "height of the obstacle", below=0)
    tol: float = lr.setting(1e-3, "relative error to reach", above=0)
    max_rank: int = lr.setting(300, "cap on the ranks", least=1)
    checks: int = lr.setting(
        200, "exact solves that the tensor is compared with", least=1, most=10**5
    )
    max_iterations: int = lr.setting(100, "most steps", least=0)
    seed: int = lr.setting(0, "seed of all samples", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_mesh("refinements", self.refinements, 2 * 4**self.refinements, self.parameters)

    def statement(self) -> lr.Obstacle:
        """The problem, as `lr.minimize` takes it."""
        terms = [{0: K, k: self._coefficients} for k, K in enumerate(self._stiffnesses, start=1)]
        return lr.Obstacle(
            operator=lr.KroneckerOperator(terms, (len(self._load), *self._grid.shape)),
            load=self._load,
            bounds=(self.obstacle, None),
            mass=self._mass,
        )

    def exact(self, coefficients: Any, start: Array | None = None) -> Array:
        """The solution for one coefficient on each subdomain, by an active set method that shares
        no code with the solver. It ends, since the matrix is an M-matrix."""
        A: Any = sum(c * K for c, K in zip(coefficients, self._stiffnesses, strict=True))
        y = np.zeros(len(self._load)) if start is None else start
        free = y - (A @ y - self._load) / A.diagonal() > self.obstacle
        previous = None
        while not np.array_equal(free, previous):  # type: ignore[arg-type]
            y = np.where(free, 0, self.obstacle)
            block = scipy.sparse.csc_array(A[free][:, free])
            factors = scipy.sparse.linalg.splu(
                block, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
            )
            y[free] = factors.solve((self._load - A @ y)[free])
            previous, free = free, np.where(free, y >= self.obstacle, A @ y < self._load)
        return y

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement()
        start = time.perf_counter()
        solution = lr.minimize(
            statement,
            tol=self.tol,
            max_iterations=self.max_iterations,
            max_rank=self.max_rank,
            seed=self.seed,
            **choices,
        )
        seconds = time.perf_counter() - start
        y, mesh = solution.x, self._basis.mesh
        size = (self.checks, self.parameters)
        indices = np.random.default_rng(self.seed).integers(self.nodes, size=size).tolist()
        found = np.array([y[:, *index].to_dense().numpy() for index in indices])
        nominal = self.exact([self.coefficient] * self.parameters)
        coefficients = self._coefficients[indices]
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            exact = np.array(list(pool.map(self.exact, coefficients, repeat(nominal))))
        squares, sizes = ((v.T * (self._mass @ v.T)).sum(0) for v in (found - exact, exact))
        errors = np.sqrt(squares / sizes)
        assert solution.slack is not None
        # Contact is read from the exact solutions, since the tensor stays just above the obstacle.
        contact = (exact == self.obstacle).mean(0)
        fields = {
            "mean": self._grid.mean(y),
            "std": self._grid.variance(y).sqrt(),
            "contact_probability": contact,
        }
        return lr.Report(
            solution=solution,
            figures={
                "error_mean": float(errors.mean()),
                "error_max": float(errors.max()),
                "min_slack": min(solution.slack, float(found.min() - self.obstacle)),
                "barrier": solution.barrier,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            error=float(errors.mean()),
            published=self._published(),
            tensors={"solution": y},
            points=mesh.p.T,
            triangles=mesh.t.T,
            fields={name: self._on_all_nodes(values) for name, values in fields.items()},
            measure="error",
            tol=self.tol,
        )

    @cached_property
    def _basis(self) -> Any:
        mesh = skfem.MeshTri.init_circle(self.refinements)
        return skfem.Basis(mesh, skfem.ElementTriP1(), intorder=3)

    @cached_property
    def _interior(self) -> Any:
        return self._basis.complement_dofs(self._basis.get_dofs())

    @cached_property
    def _grid(self) -> lr.ParameterGrid:
        return lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * self.parameters, nodes=self.nodes)

    @cached_property
    def _coefficients(self) -> Array:
        return np.asarray(self.coefficient * (1 + self.variation * self._grid.nodes[0].numpy()))

    @cached_property
    def _stiffnesses(self) -> list[Any]:
        mesh = self._basis.mesh
        x, y = mesh.p[:, mesh.t].mean(1)
        sectors = np.floor(np.arctan2(y, x) % (2 * np.pi) / (2 * np.pi) * (self.parameters - 1))
        owners = np.where(np.hypot(x, y) < self.radius, 0, 1 + sectors)
        form = skfem.BilinearForm(lambda u, v, w: w.inside * laplace.form(u, v, w))
        ones = np.ones(self._basis.W.size)
        indicators = [np.outer(owners == k, ones) for k in range(self.parameters)]
        return [self._restricted(form.assemble(self._basis, inside=i)) for i in indicators]

    @cached_property
    def _mass(self) -> Any:
        return self._restricted(mass.assemble(self._basis))

    @cached_property
    def _load(self) -> Array:
        form = skfem.LinearForm(lambda v, w: (4 * w.x[0] ** 2 + 5 * w.x[1] ** 2 - 6) * v)
        return np.asarray(form.assemble(self._basis)[self._interior])

    def _restricted(self, matrix: Any) -> Any:
        return scipy.sparse.csr_array(matrix)[self._interior][:, self._interior]

    def _on_all_nodes(self, values: Any) -> Array:
        result = np.zeros(self._basis.N)
        result[self._interior] = values
        return result

    def _published(self) -> dict[str, float]:
        free = ("parameters", "tol", "max_rank", "checks", "seed")
        as_published = self == DiskObstacle(**{name: getattr(self, name) for name in free})
        if not as_published or self.parameters not in _PUBLISHED:
            return {}
        mean, largest, hours = _PUBLISHED[self.parameters]
        return {"error_mean": mean, "error_max": largest, "seconds": 3600 * hours, "max_rank": 80}
