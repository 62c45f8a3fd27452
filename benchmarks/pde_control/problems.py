"""The problems, as their users would assemble them. Half were put aside until the method was
done."""

import itertools
from functools import partial

import numpy as np
import scipy.sparse as sp
import scipy.stats as st
import skfem
from skfem.helpers import ddot, div, dot, grad, sym_grad
from skfem.models import mass, unit_load

from benchmarks.pde_control.baseline import Case

SYMMETRIC = st.uniform(-1, 2)


def box(*cells, sides=(1, 1, 1)):
    lines = [np.linspace(0, side, count + 1) for count, side in zip(cells, sides, strict=False)]
    mesh = (skfem.MeshTri if len(cells) == 2 else skfem.MeshTet).init_tensor(*lines)
    return skfem.Basis(mesh, mesh.elem(), intorder=2)


def diffusion(basis, coefficient):
    form = skfem.BilinearForm(
        lambda u, v, w: coefficient(w.x.mean(-1, keepdims=True)) * dot(grad(u), grad(v))
    )
    return sp.csr_array(form.assemble(basis))


def transport(basis, *velocity):
    form = skfem.BilinearForm(lambda u, v, _: sum(map(np.multiply, velocity, grad(u))) * v)
    return sp.csr_array(form.assemble(basis))


def edge_mass(basis, where):
    facets = basis.mesh.facets_satisfying(where, boundaries_only=True)
    return sp.csr_array(mass.assemble(skfem.FacetBasis(basis.mesh, basis.elem, facets=facets)))


def cosines(count):
    """Functions of x in the order of their frequency, of which the k-th has the size 1 / k."""
    orders = sorted(itertools.product(range(8), repeat=2), key=lambda o: (np.hypot(*o), o))
    return [
        lambda x, i=i, j=j, k=k: np.cos(np.pi * i * x[0]) * np.cos(np.pi * j * x[1]) / k
        for k, (i, j) in enumerate(orders[:count], start=1)
    ]


def bumps(points, centres, width):
    return np.exp(-np.square(points.T[:, None] - np.array(centres)).sum(2) / width**2)


def restricted(free):
    return lambda matrix: sp.csr_array(matrix)[free][:, free]


def heated_edge(cells, wind=(0, 0), level=0.9):
    """The flux through one edge of a plate, whose conductivity has six terms."""
    basis = box(cells, cells)
    x, y = basis.mesh.p[:, free := basis.mesh.p[0] < 1]
    inside = restricted(free)
    flux = inside(edge_mass(basis, lambda x: x[0] == 0))[:, x == 0]
    nominal = inside(diffusion(basis, lambda x: 1) + transport(basis, *wind))
    terms = [0.35 * inside(diffusion(basis, wave)) for wave in cosines(6)]
    target = (1 - x) * (1 + np.cos(np.pi * y) / 2)
    tracking = flux, flux[x == 0], inside(mass.assemble(basis)), target
    return Case([SYMMETRIC] * 6, (nominal, terms), *tracking, 1e-2, level, (0, 2))


def cantilever():
    """Plane elasticity in SI units: tractions on the upper side hold a loaded steel beam
    straight."""
    scalar = box(80, 16, sides=(2, 0.4))
    basis = scalar.with_element(skfem.ElementVector(scalar.elem))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    inside, (x, y) = restricted(free), basis.doflocs[:, free]

    def part(k):
        def form(u, v, w):
            own = (w.x[0].mean(-1, keepdims=True) * 4).astype(int) == k
            return own * (ddot(sym_grad(u), sym_grad(v)) / 1.3 + 0.33 * div(u) * div(v))

        return inside(skfem.BilinearForm(form).assemble(basis))

    upward = np.isin(free, basis.nodal_dofs[1])
    pads = bumps(np.array([x, y]), [(0.2 * k, 0.4) for k in range(1, 11)], 0.06) * upward[:, None]
    weight = -1e3 * upward * (x == 2)
    laws = [st.lognorm(0.2, scale=2e11)] * 8 + [st.gumbel_r(1, 0.15)]
    M = inside(skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis))
    load = (None, [None] * 8 + [weight])
    operator = (None, [*map(part, range(8)), None])
    tracking = 1e3 * pads, sp.eye_array(10), M, 0 * x
    return Case(laws, operator, *tracking, 1e-11, 0.95, (0, 1), load)


def helmholtz():
    """Loudspeakers shape a standing wave between two resonances, in a medium of uncertain speed."""
    basis = box(48, 40, sides=(1, 0.83))
    inside = restricted(free := basis.mesh.interior_nodes())
    points, M = basis.mesh.p[:, free], inside(mass.assemble(basis))
    forms = (skfem.BilinearForm(lambda u, v, w, f=f: f(w.x) * u * v) for f in cosines(8))
    terms = [-6 * inside(form.assemble(basis)) for form in forms]
    speakers = M @ bumps(points, list(itertools.product((0.2, 0.4, 0.6, 0.8), (0.15, 0.7))), 0.05)
    target = np.sin(2 * np.pi * points[0]) * np.sin(np.pi * points[1] / 0.83)
    operator = (inside(diffusion(basis, lambda x: 1)) - 82 * M, terms)
    return Case([SYMMETRIC] * 8, operator, speakers, sp.eye_array(8), M, target, 1e-8, 0.8)


def stokes():
    """Forces stir a cavity of uncertain viscosity against its lid, whose speed is uncertain too."""
    pressure = skfem.Basis(box(16, 16).mesh, skfem.ElementTriP1(), intorder=4)
    velocity = pressure.with_element(skfem.ElementVector(skfem.ElementTriP2()))
    B = skfem.BilinearForm(lambda u, q, _: -div(u) * q).assemble(velocity, pressure)[1:]
    size, walls = velocity.N + B.shape[0], velocity.get_dofs().all()
    fixed = np.isin(np.arange(size), walls).astype(float)
    rows, padding = sp.diags_array(1 - fixed), sp.csr_array((B.shape[0],) * 2)

    def viscous(f):
        form = skfem.BilinearForm(lambda u, v, w: f(w.x) * ddot(grad(u), grad(v)))
        return 1e-2 * rows @ sp.block_diag([form.assemble(velocity), padding])

    coupling = rows @ sp.block_array([[None, B.T], [B, None]])
    nominal = viscous(lambda x: 1) + coupling + sp.diags_array(fixed)
    x, y = velocity.doflocs
    along = np.isin(
        np.arange(velocity.N), np.append(velocity.nodal_dofs[0], velocity.facet_dofs[0])
    )
    M = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(velocity)
    spots = bumps(velocity.doflocs, list(itertools.product((0.25, 0.5, 0.75), repeat=2)), 0.15)
    forces = M @ np.hstack([spots * along[:, None], spots * ~along[:, None]])
    forces = rows @ np.pad(forces, ((0, B.shape[0]), (0, 0)))
    lid = np.pad(along * (y == 1) * 4 * x * (1 - x), (0, B.shape[0]))
    operator = (nominal, [0.3 * viscous(wave) for wave in cosines(5)] + [None])
    tracking = forces, sp.eye_array(18), sp.block_diag([M, padding], "csr"), np.zeros(size)
    return Case([SYMMETRIC] * 6, operator, *tracking, 1e-4, 0.9, load=(lid, [None] * 5 + [lid / 4]))


def thermal_cube():
    """Heaters on the floor of a cube of eight materials."""
    basis = box(10, 10, 10)
    inside = restricted(free := basis.mesh.p[2] < 1)
    points, floor = basis.mesh.p[:, free], inside(edge_mass(basis, lambda x: x[2] == 0))
    octant = lambda k, x: k == (x > 0.5).T @ (1, 2, 4)  # noqa: E731
    terms = [inside(diffusion(basis, lambda x, k=k: octant(k, x).T)) for k in range(8)]
    heaters = floor @ bumps(
        points[:2], list(itertools.product((0.1, 0.37, 0.63, 0.9), repeat=2)), 0.2
    )
    target = (1 - points[2]) * (1 + points[0])
    tracking = heaters, sp.eye_array(16), inside(mass.assemble(basis)), target
    return Case([st.uniform(0.5, 1.5)] * 8, (None, terms), *tracking, 1e-4, 0.9, (0, 3))


def wavy_wall():
    """A source on every node, under a wall of uncertain shape. Only an assembly function is
    given."""
    basis = box(28, 28)
    inside, (x, y) = restricted(free := basis.mesh.interior_nodes()), basis.mesh.p

    def assemble(p):
        height = 1 + 0.15 * np.sin(np.pi * np.outer(x, k := np.arange(1, 7))) @ (p / k)
        mesh = skfem.MeshTri(np.array([x, y * height]), basis.mesh.t)
        return inside(diffusion(skfem.Basis(mesh, basis.elem, intorder=1), lambda x: 1))

    M, target = inside(mass.assemble(basis)), (x * (1 - x) * (y > 0.5))[free]
    return Case([SYMMETRIC] * 6, (assemble,), M, M, M, target, 1e-5, 0.75, (0, 12))


def penalized_oven():
    """Sensors in an oven whose walls have uncertain temperatures in kelvin, imposed by a
    penalty."""
    basis = box(48, 48)
    (x, y), M = basis.mesh.p, sp.csr_array(mass.assemble(basis))
    penalty = 1e30 * ((x == 0) | (x == 1))
    terms = [0.3 * diffusion(basis, wave) for wave in cosines(5)] + [None] * 2
    operator = (diffusion(basis, lambda x: 1) + sp.diags_array(penalty), terms)
    load = (293 * penalty, [None] * 5 + [5 * penalty * (x == 0), 8 * penalty * (x == 1) * y])
    heaters = M @ bumps(basis.mesh.p, list(itertools.product((0.25, 0.5, 0.75), repeat=2)), 0.1)
    sensors = sp.csr_array(basis.probes(st.qmc.Halton(2, rng=0).random(20).T * 0.6 + 0.2))
    tracking = 1e3 * heaters, sp.eye_array(9), sp.eye_array(20), np.full(20, 350.0)
    return Case([SYMMETRIC] * 7, operator, *tracking, 1.0, 0.9, (0, None), load, sensors)


def pollution():
    """Scrubbers remove a plume that a wind of uncertain speed and direction carries."""
    basis = box(48, 48)
    inside = restricted(free := basis.mesh.interior_nodes())
    points, M = basis.mesh.p[:, free], inside(mass.assemble(basis))
    laws = [st.weibull_min(3), st.uniform(-0.5, 1.2), st.lognorm(0.3, scale=0.03), st.gamma(20)]
    terms = [
        (inside(transport(basis, 1, 0)), lambda p: p[:, 0] * np.cos(np.asarray(p[:, 1]))),
        (inside(transport(basis, 0, 1)), lambda p: p[:, 0] * np.sin(np.asarray(p[:, 1]))),
        (inside(diffusion(basis, lambda x: 1)), lambda p: p[:, 2]),
    ]
    scrubbers = -M @ bumps(points, list(itertools.product((0.35, 0.5), (0.3, 0.45, 0.6))), 0.08)
    load = (None, [None] * 3 + [M @ bumps(points, [(0.2, 0.45)], 0.06)[:, 0]])
    town = sp.diags_array(M.diagonal() * (points[0] > 0.65))
    tracking = scrubbers, sp.eye_array(6), town, 0 * points[0]
    return Case(laws, (0.5 * M, terms), *tracking, 1e-5, 0.95, (0, None), load)


def cooled_fin():
    """A heater on each node of a fin's base. Its four film coefficients span two decades."""
    basis = box(64, 32, sides=(2, 1))
    x, y = basis.mesh.p
    sides = itertools.product((0, 1), repeat=2)
    films = [
        edge_mass(basis, lambda p, i=i, j=j: (p[1] == j) & ((p[0] > 1) == i)) for i, j in sides
    ]
    base = edge_mass(basis, lambda p: p[0] == 0)[:, x == 0]
    tracking = base, base[x == 0], sp.csr_array(mass.assemble(basis)), (1 + y) * np.exp(-x)
    operator = (diffusion(basis, lambda x: 1), films)
    return Case([st.loguniform(0.1, 10)] * 4, operator, *tracking, 1e-3, bounds=(0, 6))


def radiating_plate():
    """A plate that loses heat by radiation, as the fifth power of its temperature."""
    basis = box(24, 24)
    inside = restricted(free := basis.mesh.p[0] > 0)
    points, M = basis.mesh.p[:, free], inside(mass.assemble(basis))
    operator = (
        inside(diffusion(basis, lambda x: 1)),
        [0.3 * inside(diffusion(basis, f)) for f in cosines(7)],
    )
    heaters = M @ bumps(points, list(itertools.product((0.3, 0.6, 0.9), (0.2, 0.8))), 0.2)
    tracking = heaters, sp.eye_array(6), M, 1.5 * points[0] ** 0.5
    power = (5 * unit_load.assemble(basis)[free], 5)
    return Case([SYMMETRIC] * 7, operator, *tracking, 1e-6, 0.8, (0, None), power=power)


def aquifer():
    """Wells hold the head of an aquifer, whose log-normal permeability has 20 terms."""
    basis = box(40, 40)
    inside = restricted(free := (basis.mesh.p[0] > 0) & (basis.mesh.p[0] < 1))
    points, M = basis.mesh.p[:, free], inside(mass.assemble(basis))
    centres = basis.mesh.p[:, basis.mesh.t].mean(1)
    modes = 0.4 * np.array([wave(centres) for wave in cosines(21)[1:]]).T

    def assemble(p):
        return inside(diffusion(basis, lambda x: np.exp(2 * modes @ p)[:, None]))

    wells = M @ bumps(points, list(itertools.product((0.2, 0.4, 0.6, 0.8), (0.2, 0.5, 0.8))), 0.05)
    tracking = wells, sp.eye_array(12), M, np.sin(np.pi * points[0])
    return Case([st.norm()] * 20, (assemble,), *tracking, 1e-7, 0.9)


TARGETS = {
    "heated-edge": partial(heated_edge, 64),
    "windy-edge": partial(heated_edge, 32, (1, 0.5)),
}
DEVELOPED = {
    f.__name__.replace("_", "-"): f
    for f in (cantilever, helmholtz, stokes, thermal_cube, wavy_wall)
}
HELD_OUT = {
    f.__name__.replace("_", "-"): f
    for f in (penalized_oven, pollution, cooled_fin, radiating_plate, aquifer)
}
