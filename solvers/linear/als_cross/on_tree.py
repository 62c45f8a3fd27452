"""The parameter nodes of a tree, from its leaves to its root.

In a train, all that lies left of a core has been computed, and the equation is projected on it. A
node of a tree has an unknown branch on either side. So here the projection is on the spatial basis
alone, and each node comes from the projected solutions at its children's maxvol indices, with
samples of all other parameters.
"""

import math

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.approximation.pca_cross.sweep import Sweeper
from torchlr.solvers.linear.als_cross.components import Components
from torchlr.solvers.linear.als_cross.samples import RightSamples
from torchlr.solvers.linear.als_cross.sweep import Accuracy, test_functions
from torchlr.solvers.linear.dense import solve_dense
from torchlr.toolkit import (
    LinearSystem,
    ModelOnGrid,
    converted,
    fibres,
    heartbeat,
    max_rank,
    mode_products,
)
from torchlr.toolkit.linalg import as_matrix, conjugate_gradients
from torchlr.toolkit.trees import Tree

_CHUNK_ENTRIES = 2**21
_MOST_STEPS = 40  # Of conjugate gradients. By then a factorisation would have been cheaper.
_OF_SOLVES = 0.05  # Their error, as a share of that of all nodes. Interpolation amplifies it.


def parameter_nodes(
    system: LinearSystem,
    tree: Tree,
    samples: RightSamples,
    spatial: Components,
    accuracy: Accuracy,
    seed: int,
) -> tuple[LowRankTensor, bool]:
    """The iterate, given the spatial basis, and whether the rank cap cut into the tolerance."""
    rtol = max(accuracy.rtol, spatial.error)
    function = ModelOnGrid(
        _Projected(system, samples, spatial, _OF_SOLVES * rtol),
        system.A.shape[1:],
        max_evaluations=2**62,
        allow_complex=True,
    ).mapped(lambda values: values, measure=system.measure)
    function.tree = tree.restricted(range(1, tree.order))
    found = Sweeper(function, seed, None).sweep(rtol, accuracy.max_rank or 2**31)
    found = found if system.measure is None else system.measure.weighted(found)
    basis = as_matrix("basis", spatial.basis, allow_complex=True)
    x = converted(mode_products(found.to(system.b.dtype), {0: basis}), system.b)
    return x, spatial.error > accuracy.rtol or max_rank(x) >= (accuracy.max_rank or math.inf)


class _Projected:
    """The coordinates of the Galerkin solutions in the spatial basis, at any indices."""

    def __init__(
        self, system: LinearSystem, samples: RightSamples, spatial: Components, rtol: float
    ) -> None:
        test = test_functions(system, spatial.basis)
        self._fibres, self._rtol = system.fibres, rtol
        self._matrices, self._rank = self._fibres.projector(test, spatial.basis), spatial.rank
        self._load = mode_products(
            samples.b.to("cpu"), {0: as_matrix("basis", test.mH.resolve_conj(), allow_complex=True)}
        )
        # The basis is then orthonormal in the mean's energy, so the matrices are near the identity.
        self._iterative = self._fibres.definite and system.norm != "error"

    def __call__(self, indices: Tensor) -> Tensor:
        size = max(1, _CHUNK_ENTRIES // self._rank**2)
        return torch.cat([self._solved(part) for part in indices.split(size)])

    def _solved(self, indices: Tensor) -> Tensor:
        heartbeat()
        rhs = fibres(self._load, indices.numpy())
        matrices = self._matrices(indices.numpy()).to(rhs)
        if self._iterative:
            found, converged = conjugate_gradients(
                lambda x: (x.transpose(0, 1) @ matrices.conj()).transpose(0, 1),
                rhs[None].contiguous(),
                rhs[None].clone(),
                error=self._rtol * float(rhs.norm()),
                steps=_MOST_STEPS,
            )
            if converged:
                return found[0]
        return solve_dense(matrices, rhs, definite=self._fibres.definite)
