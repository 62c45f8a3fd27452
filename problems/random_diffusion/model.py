"""Bilinear elements on (−1, 1)², with a coefficient that is affine in uniform parameters."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.stats
import skfem
from numpy.typing import NDArray

import torchlr as lr
from torchlr.problems.sizes import check_mesh

Array = NDArray[np.float64]


@dataclass(frozen=True, kw_only=True)
class RandomDiffusion(lr.Problem):
    """The coefficient is 1 + σ Σ_k √λ_k φ_k(x) ξ_k with ξ_k uniform on (−1, 1), and (λ_k, φ_k) the
    eigenpairs of exp(−|x₁ − y₁| / ℓ − |x₂ − y₂| / ℓ). They are products of functions of one
    coordinate, so each matrix is a sum of Kronecker products of matrices on a line."""

    cells: int = lr.setting(46, "squares along each side of the mesh", least=2, most=2048)
    parameters: int = lr.setting(6, "terms of the random coefficient", least=1, most=500)
    degree: int = lr.setting(3, "total degree of the chaos", least=0, most=100)
    sigma: float = lr.setting(0.1, "size of the coefficient's variation", least=0)
    length: float = lr.setting(1.0, "its correlation length", above=0)
    spatial: str = lr.setting("auto", "spatial solves: direct, multigrid or auto")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_mesh("cells", self.cells, self.cells**2, self.parameters)

    @cached_property
    def chaos(self) -> lr.PolynomialChaos:
        laws = [scipy.stats.uniform(-1, 2)] * self.parameters
        return lr.PolynomialChaos(laws, degree=self.degree)

    @cached_property
    def mass(self) -> Any:
        mass = self._on_line(np.ones_like)[0]
        return scipy.sparse.kron(mass, mass, format="csr")

    @cached_property
    def stiffnesses(self) -> list[Any]:
        """The stiffness matrix of the mean coefficient, followed by one for each parameter."""
        modes = [_mode(k, self.length) for k in range(self.parameters)]
        pairs = sorted(itertools.product(modes, repeat=2), key=lambda p: -p[0][0] * p[1][0])
        functions = [(f, g) for (_, f), (_, g) in pairs[: self.parameters]]
        x = np.linspace(-1, 1, 201)
        reach = sum(np.abs(np.outer(f(x), g(x))) for f, g in functions)
        if self.sigma * np.max(reach) >= 1:
            raise ValueError(
                f"sigma={self.sigma} lets the coefficient turn negative: with {self.parameters} "
                f"parameters it must stay below {1 / np.max(reach):.3f}"
            )
        mean = self._stiffness(np.ones_like, np.ones_like)
        return [mean, *(self.sigma * self._stiffness(f, g) for f, g in functions)]

    @cached_property
    def unit_load(self) -> Array:
        return np.full((self.cells - 1) ** 2, (2 / self.cells) ** 2)

    def _fields(self, tensors: dict[str, lr.LowRankTensor]) -> dict[str, Any]:
        """The mesh, and the mean and standard deviation of each tensor on it, for a report."""
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(-1, 1, self.cells + 1)] * 2)
        fields = {}
        for name, y in tensors.items():
            moments = {"mean": self.chaos.mean(y), "std": self.chaos.variance(y).sqrt()}
            for kind, values in moments.items():
                fields[f"{name}_{kind}"] = np.pad(values.reshape(self.cells - 1, -1), 1).ravel()
        return {"points": mesh.p.T, "triangles": mesh.t.T, "fields": fields}

    def _stiffness(self, f: Any, g: Any) -> Any:
        """The stiffness matrix for the coefficient f(x₁) g(x₂)."""
        (mx, kx), (my, ky) = self._on_line(f), self._on_line(g)
        return scipy.sparse.kron(kx, my, "csr") + scipy.sparse.kron(mx, ky, "csr")

    def _on_line(self, weight: Any) -> tuple[Any, Any]:
        """The weighted mass and stiffness matrices on the interior nodes of (−1, 1)."""
        mesh = skfem.MeshLine(np.linspace(-1, 1, self.cells + 1))
        basis = skfem.Basis(mesh, skfem.ElementLineP1(), intorder=5)
        mass = skfem.BilinearForm(lambda u, v, w: weight(w.x[0]) * u * v)
        stiffness = skfem.BilinearForm(lambda u, v, w: weight(w.x[0]) * u.grad[0] * v.grad[0])
        M, K = (scipy.sparse.csr_array(form.assemble(basis)) for form in (mass, stiffness))
        return M[1:-1, 1:-1], K[1:-1, 1:-1]


def _mode(k: int, length: float) -> tuple[float, Any]:
    """Eigenvalue λ_k of the kernel exp(−|x − y| / length) on (−1, 1), and the function √λ_k φ_k."""
    c = 1 / length
    omega = scipy.optimize.brentq(
        lambda w: w - np.arctan2(c, w) - k * np.pi / 2, 0, (k + 1) * np.pi / 2
    )
    value = 2 * c / (omega**2 + c**2)
    scale = np.sqrt(value / (1 + (-1) ** k * np.sin(2 * omega) / (2 * omega)))
    return value, lambda x: scale * (np.sin if k % 2 else np.cos)(omega * x)
