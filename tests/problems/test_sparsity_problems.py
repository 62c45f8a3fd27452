import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import ddot, sym_grad, trace

from tests.dense import array, relative
from torchlr.problems.poisson import SparsePoisson
from torchlr.problems.topology import Topology
from torchlr.problems.topology.beam import Beam

BEAM, POINT = Beam(3, 2, 0.1, 0.3, 0.1), torch.tensor([[0.5, -1.0]]).double()
DESIGN = 0.6 + 0.3 * torch.arange(36).double().cos()[None]


@pytest.mark.parametrize(
    ("weight", "misfit", "objective"), [(0.0, 0.064487, 0.052780), (0.1, 0.176324, 0.137049)]
)
def test_the_figures_are_those_of_the_full_grid(weight, misfit, objective):
    """The reference is a minimisation on all 17⁴ points, without tensors."""
    figures = SparsePoisson(sparsity_weight=weight).run().figures
    assert figures["misfit"] == pytest.approx(misfit, rel=1e-3)
    assert figures["objective"] == pytest.approx(objective, rel=1e-4)


def test_the_state_in_the_plane_belongs_to_the_control():
    problem = SparsePoisson(dimension=2, cells=8, nodes=3)
    tensors, index = problem.run().tensors, (0, 2, 1, 0, 2, 2)
    point = torch.stack(
        [nodes[i] for nodes, i in zip(problem.equation.grid.nodes, index, strict=True)]
    )
    exact = problem.equation.state(tensors["control"][:, *index].to_dense()[None], point[None])[0]
    assert relative(tensors["state"][:, *index], exact) < 1e-3


def test_the_compliance_is_that_of_a_plain_assembly():
    mesh = skfem.MeshQuad.init_tensor(np.arange(13.0), np.arange(4.0))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    centres = mesh.p[:, mesh.t].mean(1).T
    neighbours = 1.0 * (np.abs(centres[:, None] - centres).sum(2) == 1)
    filtered = np.linalg.solve(
        np.eye(36) + 0.1 * (np.diag(neighbours.sum(1)) - neighbours), array(DESIGN[0])
    )
    moduli = filtered**3 * (1 + BEAM.modes @ array(POINT[0]))

    @skfem.BilinearForm
    def plane_stress(u, v, _):
        e, f = sym_grad(u), sym_grad(v)
        return moduli[:, None] * (0.7 * ddot(e, f) + 0.3 * trace(e) * trace(f)) / 0.91

    (x, y), (across, down) = mesh.p, basis.nodal_dofs
    load, fixed = np.zeros(basis.N), np.append(across[x == 0], down[(x == 12) & (y == 0)])
    load[down[(x == 0) & (y == 3)]] = -1
    exact = load @ skfem.solve(*skfem.condense(plane_stress.assemble(basis), load, D=fixed))
    assert BEAM.compliances(DESIGN, POINT)[0] == pytest.approx(exact, rel=1e-6)


def test_the_sensitivities_match_finite_differences():
    steps, points = 1e-5 * torch.eye(36).double(), POINT.expand(36, -1)
    up, down = (BEAM.compliances(DESIGN + step, points)[0] for step in (steps, -steps))
    assert relative(BEAM.compliances(DESIGN, POINT)[1](torch.ones(1))[0], (up - down) / 2e-5) < 1e-5


def test_the_beam_keeps_its_volume_and_gets_stiffer():
    report = Topology(**Topology.small, volume_fraction=0.4, sparsity_weight=0.0).run()
    assert array(report.solution.x).mean(0) == pytest.approx(0.4)
    assert report.figures["compliance"] < report.solution.history[0].objective / 2
    assert report.figures["compliance_error"] < 1e-3
