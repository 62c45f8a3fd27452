"""The problems. Each knows its matrix at any point, without tensors, for direct solves."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.stats
import skfem
from skfem.helpers import ddot, div, dot, grad, sym_grad
from skfem.models.elasticity import linear_stress

import torchlr as lr


class Problem(NamedTuple):
    """`operator` builds it, which is timed. `starts` are those of each later kind of unknown."""

    grid: lr.ParameterGrid
    operator: Callable[[], Any]
    matrix: Callable[[np.ndarray], Any]
    load: np.ndarray
    starts: tuple[int, ...] = ()


diffusion = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v)))
mass = skfem.BilinearForm(lambda u, v, _: u * v)
unit_load = skfem.LinearForm(lambda v, _: v)


def square(cells, kind=skfem.MeshTri):
    return kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)


def inner_nodes(basis):
    return basis.complement_dofs(basis.get_dofs())


def by_parts(form, basis, counts, free):
    """The form on each of so many boxes along each axis."""
    mesh = basis.mesh
    centres = (mesh.p[:, mesh.t].mean(1).T / mesh.p.max(1) * counts).astype(int)
    masks = [(centres == box).all(1) for box in itertools.product(*map(range, counts))]
    return [form.assemble(basis, a=1.0 * mask[:, None])[free][:, free] for mask in masks]


def affine(laws, nodes, constant, parts, load, starts=()):
    grid = lr.ParameterGrid(laws, nodes=nodes)

    def matrix(point):
        varying = sum(value * part for value, part in zip(point, parts, strict=True))
        return varying if constant is None else varying + constant

    return Problem(grid, lambda: grid.operator(constant, parts), matrix, load, starts)


def thermal_matrices(blocks, cells=60):
    basis = skfem.Basis(square(cells), skfem.ElementTriP1())
    free = inner_nodes(basis)
    return by_parts(diffusion, basis, (blocks, blocks), free), unit_load.assemble(basis)[free]


def thermal(blocks=3):
    parts, load = thermal_matrices(blocks)
    return affine([scipy.stats.uniform(0.1, 0.9)] * blocks**2, 9, None, parts, load)


def penalized(penalty):
    """The thermal block on 2 × 2 squares, with the boundary value x by a penalty on its edges."""
    basis = skfem.Basis(square(60), skfem.ElementTriP1())
    parts = by_parts(diffusion, basis, (2, 2), slice(None))
    edges = mass.assemble(basis.boundary())
    edges = penalty * edges.multiply(edges > 1e-12)  # It would blow up rounding errors.
    load = unit_load.assemble(basis) + edges @ basis.doflocs[0]
    return affine([scipy.stats.uniform(0.1, 0.9)] * 4, 9, edges, parts, load)


def lognormal(terms):
    basis = skfem.Basis(square(48, skfem.MeshQuad), skfem.ElementQuad1())
    free, centres = inner_nodes(basis), basis.mesh.p[:, basis.mesh.t].mean(1).T
    field = lr.KarhunenLoeve(centres, "matern", length=0.5, std=0.5, terms=terms)
    grid = lr.ParameterGrid([scipy.stats.norm()] * terms, nodes=5)

    def assemble(a):
        return diffusion.assemble(basis, a=a[:, None])[free][:, free]

    return Problem(
        grid,
        lambda: lr.StiffnessOperator(assemble, field.lognormal(grid, weighted=True)),
        lambda point: assemble(np.exp(field.modes.numpy() @ point)),
        unit_load.assemble(basis)[free],
    )


def stokes(viscosity, cells=16):
    mesh = square(cells)
    velocity = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    pressure, free = velocity.with_element(skfem.ElementTriP1()), inner_nodes(velocity)
    form = skfem.BilinearForm(lambda u, v, w: w.a * ddot(grad(u), grad(v)))
    parts = by_parts(form, velocity, (2, 2), free)
    B = -skfem.BilinearForm(lambda u, q, _: div(u) * q).assemble(velocity, pressure)[1:][:, free]
    force = skfem.LinearForm(lambda v, w: w.x[1] ** 2 * v[0] - w.x[0] * v[1]).assemble(velocity)
    grid = lr.ParameterGrid([scipy.stats.uniform(viscosity / 2, viscosity)] * 4, nodes=7)

    def matrix(point):
        K = sum(value * part for value, part in zip(point, parts, strict=True))
        return scipy.sparse.block_array([[K, B.T], [B, None]])

    return Problem(
        grid,
        lambda: lr.BlockOperator([[grid.operator(None, parts), [{0: B.T}]], [[{0: B}], None]]),
        matrix,
        np.append(force[free], np.zeros(B.shape[0])),
        (len(free),),
    )


def convection():
    """A rotating wind of an uncertain speed, at a Péclet number of up to 150."""
    basis = skfem.Basis(square(60), skfem.ElementTriP1())
    free = inner_nodes(basis)
    wind = skfem.BilinearForm(
        lambda u, v, w: ((w.x[1] - 0.5) * grad(u)[0] + (0.7 - w.x[0]) * grad(u)[1]) * v
    )
    parts = [*by_parts(diffusion, basis, (2, 2), free), wind.assemble(basis)[free][:, free]]
    laws = [*[scipy.stats.uniform(0.01, 0.02)] * 4, scipy.stats.uniform(0.5, 1)]
    return affine(laws, 7, None, parts, unit_load.assemble(basis)[free])


def helmholtz(spread=0.05):
    """The squared wave number lies between the second and the third eigenvalue, 49 and 79."""
    basis = skfem.Basis(square(60), skfem.ElementTriP1())
    free = inner_nodes(basis)
    parts = by_parts(diffusion, basis, (3, 2), free)
    load = skfem.LinearForm(lambda v, w: np.exp(3 * w.x[0]) * v).assemble(basis)[free]
    laws = [scipy.stats.uniform(1 - spread, 2 * spread)] * 6
    return affine(laws, 5, -64 * mass.assemble(basis)[free][:, free], parts, load)


def beam():
    """A steel cantilever of one metre under its own weight, in three dimensions and SI units."""
    sides = np.linspace(0, 1, 41), np.linspace(0, 0.1, 7), np.linspace(0, 0.1, 7)
    basis = skfem.Basis(
        skfem.MeshHex.init_tensor(*sides), skfem.ElementVector(skfem.ElementHex1()), intorder=2
    )
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    stress = linear_stress(0.577, 0.385)  # Lamé's constants for a modulus of 1 Pa.
    form = skfem.BilinearForm(lambda u, v, w: w.a * ddot(stress(sym_grad(u)), sym_grad(v)))
    load = skfem.LinearForm(lambda v, _: -9.81 * 7850 * v[2]).assemble(basis)[free]
    laws = [scipy.stats.lognorm(0.15, scale=2.1e11)] * 10
    return affine(laws, 5, None, by_parts(form, basis, (5, 1, 2), free), load)


def cube():
    basis = skfem.Basis(
        skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 23)] * 3), skfem.ElementTetP1()
    )
    free = inner_nodes(basis)
    parts, load = by_parts(diffusion, basis, (2, 2, 2), free), unit_load.assemble(basis)[free]
    return affine([scipy.stats.uniform(0.2, 0.8)] * 8, 7, None, parts, load)


PROBLEMS = {
    "thermal": thermal,
    "penalty-1e8": lambda: penalized(1e8),
    "penalty-1e30": lambda: penalized(1e30),
    "lognormal-50": lambda: lognormal(50),
    "lognormal-100": lambda: lognormal(100),
    "stokes-1": lambda: stokes(1.0),
    "stokes-1e-3": lambda: stokes(1e-3),
    "stokes-1e21": lambda: stokes(1e21),
    "convection": convection,
    "helmholtz": helmholtz,
    "resonance": lambda: helmholtz(0.3),
    "beam": beam,
    "cube": cube,
}
