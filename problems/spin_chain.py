"""The Ising chain in a transverse field, which free fermions solve exactly."""

import time
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

import torchlr as lr
from torchlr.toolkit import checks
from torchlr.toolkit.linalg import Array

_X, _Z = np.array([[0.0, 1.0], [1.0, 0.0]]), np.array([1.0, -1.0])


@dataclass(frozen=True, kw_only=True)
class SpinChain(lr.Problem):
    """The ground state of a chain of spins, or its course after a sudden change of the field.

    H = −Σ Z_k Z_k+1 − field Σ X_k, with open ends, as in Pfeuty, "The one-dimensional Ising model
    with a transverse field". A quench starts with all spins along the field. `error` is relative,
    of the ground energy or else of the vector of all ⟨X_k⟩ at the end.
    """

    resumable: ClassVar[bool] = False
    small: ClassVar[dict[str, Any]] = {"spins": 6}
    headline: ClassVar[tuple[str, ...]] = ("energy", "magnetisation")

    task: str = lr.setting("ground", "ground, for an eigensolver, or quench, for a time stepper")
    spins: int = lr.setting(32, "length of the chain", least=2, most=1000)
    field: float = lr.setting(1.0, "strength of the transverse field", above=0)
    duration: float = lr.setting(1.0, "length of the time after a quench", above=0)
    rtol: float = lr.setting(1e-5, "relative residual, or error of a quench, to reach", above=0)
    seed: int = lr.setting(0, "seed of the random numbers", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("task", self.task, ("ground", "quench"))

    def operator(self) -> lr.KroneckerOperator:
        """The Hamiltonian."""
        bonds = [{k: -_Z, k + 1: _Z} for k in range(self.spins - 1)]
        fields = [{k: -self.field * _X} for k in range(self.spins)]
        return lr.KroneckerOperator([*bonds, *fields], (2,) * self.spins)

    def ground_energy(self) -> float:
        return -float(np.abs(np.linalg.eigvalsh(1j * self._majoranas())).sum()) / 4

    def magnetisations(self, now: float) -> Array:
        """Each ⟨X_k⟩ after a quench."""
        turn = scipy.linalg.expm(now * self._majoranas())
        covariance = turn @ np.kron(np.eye(self.spins), [[0, 1], [-1, 0]]) @ turn.T
        return np.asarray(covariance.diagonal(1)[::2])

    def run(self, *, format: str = "tt", **choices: Any) -> lr.Report:
        H, start = self.operator(), time.perf_counter()
        choices |= {"rtol": self.rtol, "seed": self.seed}
        if self.task == "ground":
            solution: lr.Solution = lr.eigsh(H, format=format, **choices)
        else:
            along = lr.from_factors([np.full(2, 0.5**0.5)] * self.spins, format=format)
            solution = lr.evolve(-1j * H, along, [0, self.duration], **choices)
        seconds, x = time.perf_counter() - start, solution.x
        energy = float(x.dot(H @ x).real)
        found = np.array([float(x.dot(x.mode_product(_X, k)).real) for k in range(self.spins)])
        error = abs(energy / self.ground_energy() - 1)
        if self.task == "quench":
            exact = self.magnetisations(self.duration)
            error = float(np.linalg.norm(found - exact) / np.linalg.norm(exact))
        return lr.Report(
            solution=solution,
            figures={
                "error": error,
                "energy": energy,
                "magnetisation": float(found.mean()),
                "solve_seconds": seconds,
            },
            error=error,
            tensors={"state": x},
            points=np.arange(1.0, self.spins + 1)[:, None],
            fields={"magnetisation": found},
            measure="residual" if self.task == "ground" else "share of the time that is left",
            tol=self.rtol if self.task == "ground" else None,
        )

    def _majoranas(self) -> Array:
        """The matrix h of H = (i / 4) Σ h_mn γ_m γ_n, after Jordan and Wigner."""
        upper = np.diag(np.tile([-2 * self.field, -2.0], self.spins)[:-1], 1)
        return np.asarray(upper - upper.T)
