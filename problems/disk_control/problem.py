"""The settings of the disk problem, its statement and its figures."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse.linalg
import scipy.stats
import torch

import torchlr as lr
from torchlr.problems.baselines import sobol_newton
from torchlr.problems.disk_control.discretization import Array, Discretization
from torchlr.problems.sizes import check_mesh
from torchlr.toolkit import fibres

# Tables 1 and 2 of the paper, for 10, 14, 18 and 22 parameters.
_PUBLISHED = {
    "initial_optimality": (1.67e-2, 1.85e-2, 1.23e-2, 1.07e-2),
    "optimality": (0.70e-5, 0.58e-5, 0.81e-5, 2.59e-5),
    "distance_to_deterministic": (0.94e-2, 1.03e-2, 0.67e-2, 0.57e-2),
    "state_error_mean": (0.9e-4, 3.4e-4, 4.3e-4, 4.3e-4),
    "state_error_max": (0.34e-3, 1.08e-3, 1.34e-3, 1.51e-3),
    "adjoint_error_mean": (0.9e-4, 2.7e-4, 3.1e-4, 4.6e-4),
    "adjoint_error_max": (0.72e-3, 2.84e-3, 1.89e-3, 1.96e-3),
    "iterations": (2, 2, 2, 2),
    "max_rank": (105, 105, 105, 105),
    "seconds": (1.4 * 3600, 2.4 * 3600, 3.5 * 3600, 4.8 * 3600),
}
_PUBLISHED_PARAMETERS = (10, 14, 18, 22)


@dataclass(frozen=True, kw_only=True)
class DiskControl(lr.Problem):
    """Optimal control of diffusion through disks of uncertain size and conductivity.

    From §5.1 of Garreis and Ulbrich, "Constrained optimization with low-rank tensors and
    applications to parametric problems with PDEs". Each disk has two parameters, uniform on
    (−1, 1): its radius, then its coefficient. They are adjacent because they interact most.
    """

    small: ClassVar[dict[str, Any]] = {"parameters": 4, "cells": 16, "nodes": 3, "checks": 16}
    headline: ClassVar[tuple[str, ...]] = ("solve_seconds", "objective", "optimality")
    baselines: ClassVar[dict[str, Any]] = {
        "sobol": sobol_newton.sobol,
        "sobol-in-blocks": partial(sobol_newton.sobol, best=True),
    }

    parameters: int = lr.setting(10, "random parameters, two for each disk", least=2, most=200)
    cells: int = lr.setting(100, "squares along each side of the mesh", least=2, most=2048)
    nodes: int = lr.setting(9, "Gauss nodes for each parameter", least=1, most=200)
    regularization: float = lr.setting(5e-3, "weight of the control's cost", above=0)
    lower: float = lr.setting(-2.0, "lower bound of the control", infinite=True)
    upper: float = lr.setting(2.0, "upper bound of the control", infinite=True)
    target_amplitude: float = lr.setting(0.1, "factor of the target state")
    background: float = lr.setting(1.5, "coefficient outside the disks", above=0)
    coefficient: float = lr.setting(5.0, "mean coefficient inside the disks", above=0)
    variation: float = lr.setting(
        0.25, "relative variation of a disk's coefficient", least=0, below=1
    )
    ring: float = lr.setting(0.7, "radius of the circle of the disks' centres", above=0, below=1)
    min_radius: float = lr.setting(0.4, "least radius, relative to the most that fits", above=0)
    max_radius: float = lr.setting(0.8, "greatest radius, likewise", above=0, below=1)
    tol: float = lr.setting(3e-5, "optimality to reach", above=0)
    rtol: float = lr.setting(1e-4, "accuracy wanted of state and adjoint", above=0)
    rank_budget: int = lr.setting(180, "rank at which rtol is no longer pursued", least=1)
    max_iterations: int = lr.setting(50, "most Newton steps", least=0)
    checks: int = lr.setting(
        100, "direct solves that the tensors are compared with", least=1, most=10**5
    )
    seed: int = lr.setting(0, "seed of all samples", least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_mesh("cells", self.cells, self.cells**2, self.parameters)
        if self.parameters % 2:
            raise ValueError(
                f"parameters must be even, a radius and a coefficient for each disk; "
                f"got {self.parameters}"
            )
        if self.min_radius > self.max_radius:
            raise ValueError(f"min_radius={self.min_radius} is above max_radius={self.max_radius}")

    def statement(self) -> lr.LinearControl:
        """The problem, as `lr.minimize` takes it."""
        space = self._space
        return lr.LinearControl(
            operator=lr.KroneckerOperator(self._terms, (len(space.interior), *self._grid.shape)),
            grid=self._grid,
            control_matrix=space.control_matrix,
            mass=space.mass,
            control_mass=space.lumped_mass,
            target=self._target,
            regularization=self.regularization,
            bounds=(self.lower, self.upper),
        )

    def run(self, **choices: Any) -> lr.Report:
        statement = self.statement()
        starts: list[lr.Step] = []
        start = time.perf_counter()
        solution = lr.minimize(
            statement,
            tol=self.tol,
            rtol=self.rtol,
            rank_budget=self.rank_budget,
            max_iterations=self.max_iterations,
            seed=self.seed,
            callback=lambda step: None if step.iteration else starts.append(step),
            **choices,
        )
        seconds = time.perf_counter() - start
        if solution.state is None or solution.adjoint is None:  # No time for the first iterate.
            figures = {"solve_seconds": seconds}
            return lr.Report(solution=solution, figures=figures, measure="optimality", tol=self.tol)
        space = self._space
        # The method starts from the deterministic optimum, unless it resumes.
        unmoved = lr.solvers.SemismoothNewton(tol=self.tol, max_iterations=0)
        first = starts[0] if starts else unmoved.minimize(statement, format="tt", x0=None)
        control, deterministic = solution.x.numpy(), first.x.numpy()
        distance = np.sqrt(np.sum(space.lumped_mass * (control - deterministic) ** 2))
        size = np.sqrt(np.sum(space.lumped_mass * deterministic**2))
        checked = self._checks(control, deterministic, solution.state, solution.adjoint)
        return lr.Report(
            solution=solution,
            figures={
                "objective": solution.objective,
                "initial_optimality": checked.pop("initial_optimality"),
                "optimality": solution.residual,
                "optimality_error": solution.error,
                "distance_to_deterministic": float(distance / (size or 1.0)),
                **checked,
                "evaluations": solution.evaluations,
                "solve_seconds": seconds,
            },
            error=checked["state_error_mean"],
            published=self._published(),
            tensors={"state": solution.state, "adjoint": solution.adjoint},
            points=space.mesh.p.T,
            triangles=space.mesh.t.T,
            fields={
                "control": control,
                "control_minus_deterministic": control - deterministic,
                "state_mean": space.on_all_nodes(self._grid.mean(solution.state)),
                "state_std": space.on_all_nodes(self._grid.variance(solution.state).sqrt()),
            },
            measure="optimality",
            tol=self.tol,
        )

    @cached_property
    def _space(self) -> Discretization:
        return Discretization(self.cells)

    @cached_property
    def _grid(self) -> lr.ParameterGrid:
        return lr.ParameterGrid([scipy.stats.uniform(-1, 2)] * self.parameters, nodes=self.nodes)

    @cached_property
    def _target(self) -> Array:
        x, y = self._space.mesh.p[:, self._space.interior]
        bump = self.target_amplitude * np.sin(np.pi * x) * np.sin(np.pi * y)
        return np.asarray(bump * np.exp(x + 1))

    @cached_property
    def _terms(self) -> list[dict[int, Any]]:
        """The operator's Kronecker terms: the background, and for each disk and radius the term
        stiffness matrix ⊗ indicator of that radius's node ⊗ contrast of the coefficient."""
        alpha = self._grid.nodes[0].numpy()
        disks = self.parameters // 2
        # A single disk has no neighbour to keep clear of.
        room = min(self.ring * np.sin(np.pi / max(disks, 2)), 1 - self.ring)
        radii = room * ((1 + alpha) * self.max_radius + (1 - alpha) * self.min_radius) / 2
        contrast = self.coefficient * (1 + self.variation * alpha) - self.background
        terms = [{0: self.background * self._space.laplacian()}]
        for disk in range(disks):
            angle = 2 * np.pi * disk / disks
            center = self.ring * np.array([np.cos(angle), np.sin(angle)])
            matrices = self._space.disks(center, radii)
            for matrix, node in zip(matrices, np.eye(self.nodes), strict=True):
                terms.append({0: matrix, 2 * disk + 1: node, 2 * disk + 2: contrast})
        return terms

    def _factorized(self, index: list[int]) -> Any:
        """The LU factorisation of the operator at one grid point."""
        weights = [np.prod([term[k][index[k - 1]] for k in term if k]) for term in self._terms]
        matrix = sum(w * term[0] for w, term in zip(weights, self._terms, strict=True) if w)
        return scipy.sparse.linalg.splu(
            scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
        )

    def _checks(
        self, control: Array, start: Array, state: lr.LowRankTensor, adjoint: lr.LowRankTensor
    ) -> dict[str, float]:
        """Relative L² errors against direct solves at random grid points, which share no code
        and no point with the solver.

        They also give the optimality at the start, for which the solver needed only one digit:
        the adjoint there is the final one plus a small change.
        """
        mass, B, lumped = self._space.mass, self._space.control_matrix, self._space.lumped_mass
        load, load_change = B @ control, B @ (start - control)

        def solve(index: list[int]) -> dict[str, Array]:
            factors = self._factorized(index)
            y = factors.solve(load)
            return {
                "state": y,
                "adjoint": factors.solve(mass @ (self._target - y)),
                "adjoint_change": -factors.solve(mass @ factors.solve(load_change)),
            }

        def errors(tensor: lr.LowRankTensor, exact: Array) -> Array:
            differences = fibres(tensor, np.array(indices)).numpy().T - exact
            squares, sizes = (np.sum(v * (mass @ v), axis=0) for v in (differences, exact))
            return np.asarray(np.sqrt(squares / np.where(sizes > 0, sizes, 1.0)))

        generator = np.random.default_rng(self.seed)
        indices = generator.integers(self.nodes, size=(self.checks, self.parameters)).tolist()
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            solved = list(pool.map(solve, indices))
        change = np.mean([exact["adjoint_change"] for exact in solved], axis=0)
        mean_adjoint = self._grid.mean(adjoint).numpy() + change
        wanted = B.T @ mean_adjoint / (self.regularization * lumped)
        residual = start - wanted.clip(self.lower, self.upper)
        figures = {"initial_optimality": float(np.sqrt(lumped @ residual**2))}
        for name, tensor in (("state", state), ("adjoint", adjoint)):
            found = errors(tensor, np.stack([exact[name] for exact in solved], axis=1))
            figures[f"{name}_error_mean"] = float(found.mean())
            figures[f"{name}_error_max"] = float(found.max())
        return figures

    def _published(self) -> dict[str, float]:
        free = ("parameters", "rtol", "rank_budget", "max_iterations", "checks", "seed")
        as_published = self == DiskControl(**{name: getattr(self, name) for name in free})
        if not as_published or self.parameters not in _PUBLISHED_PARAMETERS:
            return {}
        column = _PUBLISHED_PARAMETERS.index(self.parameters)
        return {name: values[column] for name, values in _PUBLISHED.items()}
