"""One sweep of AMEn over the cores."""

import bisect
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.linear.amen.local import LocalSystem
from torchlr.toolkit import LinearSystem, from_cores, heartbeat, to_cores
from torchlr.toolkit.linalg import flip, left_singular, orthogonalize, unfold_core, unfold_operator


class Interface(NamedTuple):
    """A x and b on one side of a bond, projected onto the cores of a test train on that side."""

    operator: Tensor  # test rank × (channels · rank of x)
    load: Tensor  # test rank × rank of b


class Sweeper:
    """The iterate x, and a low-rank guess z of its residual that is known only by its interfaces.

    Every sweep runs from the first core to the last and then reverses all lists, so that the next
    one runs the other way. Between sweeps, all cores but the first are orthogonal from the right.
    """

    def __init__(self, system: LinearSystem, x: LowRankTensor, enrichment: int) -> None:
        self._system, self._enrichment = system, enrichment
        self._reversed = False
        self._generator = system.truncation.generator()
        self.stages, self._load = list(system.A.stages), to_cores(system.b)
        self._cores = orthogonalize(to_cores(x))
        end = Interface(*[self._cores[0].new_ones(1, 1)] * 2)
        # Entry k is the interface at the bond before core k: from the left if the sweep has
        # passed it, and from the right if not.
        self._on_x, self._on_z = [end] * (x.ndim + 1), [end] * (x.ndim + 1)
        for k, core in enumerate(self._cores[:-1]):
            self._advance(k, core.new_zeros(len(self._on_z[k].load), core.shape[1], 0), enrichment)
        self._reverse()
        self.capped = False
        """Whether the last sweep cut a core further than its tolerance allowed."""

    def iterate(self) -> LowRankTensor:
        return from_cores(flip(self._cores) if self._reversed else self._cores)

    def sweep(self, rtol: float, *, enrich: bool) -> float:
        """Update every core. Returns the largest relative local residual before an update."""
        worst, self.capped = 0.0, False
        for k, stage in enumerate(self.stages):
            left, right = self._on_x[k], self._on_x[k + 1]
            rhs = self._unfold_load(k, left) @ right.load.T
            local = LocalSystem(self._system, stage, left.operator, right.operator, rhs)
            self._cores[k], before, after = local.solve(self._cores[k], rtol / 2)
            worst = max(worst, before)
            if k < len(self.stages) - 1:
                # The local solve may have stopped short, and truncation may lose a little more.
                self._move_on(k, local, max(rtol, 1.1 * after), enrich)
        self._reverse()
        return worst

    def _move_on(self, k: int, local: LocalSystem, rtol: float, enrich: bool) -> None:
        """Truncate and enrich core k, and make it orthogonal."""
        r, n, before = self._cores[k].shape
        basis, weights = self._truncate(self._cores[k], local, rtol)
        core, rank = (basis @ weights).reshape(r, n, -1), len(weights)
        if enrich:
            directions = local.smooth(self._residual(k, self._on_x[k], core)).flatten(0, 1)
            basis, triangle = torch.linalg.qr(torch.cat([basis, directions], dim=1))
            weights = triangle[:, :rank] @ weights
        self._cores[k] = basis.reshape(r, n, -1)
        self._cores[k + 1] = unfold_core(weights, self._cores[k + 1])
        growing = rank == before and not self.capped
        width = max(self._enrichment, rank // 2 if growing else 0)
        self._advance(k, self._residual(k, self._on_z[k], core), width)

    def _truncate(self, core: Tensor, local: LocalSystem, rtol: float) -> tuple[Tensor, Tensor]:
        """The SVD of the core, cut to the least rank whose local residual is within `rtol`."""
        basis, _ = left_singular(core.flatten(0, 1))
        weights = basis.T @ core.flatten(0, 1)

        def suffices(rank: int) -> bool:
            return local.residual((basis[:, :rank] @ weights[:rank]).reshape(core.shape)) <= rtol

        rank = bisect.bisect_left(range(len(weights)), True, lo=1, key=suffices)
        cap = self._system.truncation.max_rank
        if cap is not None and rank > cap:
            rank, self.capped = cap, True
        heartbeat(rank)
        return basis[:, :rank], weights[:rank]

    def _residual(self, k: int, left: Interface, core: Tensor) -> Tensor:
        """b − A x, projected by `left` on the left and onto z on the right."""
        right = self._on_z[k + 1]
        image = unfold_operator(self.stages[k], left.operator, core).times(right.operator)
        return self._unfold_load(k, left) @ right.load.T - image

    def _advance(self, k: int, residual: Tensor, width: int) -> None:
        """Move both interfaces past core k. The core of z spans `residual`, in `width` columns."""
        p, n, known = residual.shape
        columns = residual.flatten(0, 1)
        if known > width:
            columns = left_singular(columns)[0][:, :width]
        sizes = (p * n, max(0, width - known))
        fresh = torch.randn(sizes, generator=self._generator, dtype=torch.float32).to(columns)
        z = torch.linalg.qr(torch.cat([columns, fresh], dim=1)).Q.reshape(p, n, -1)
        for interfaces, basis in ((self._on_x, self._cores[k]), (self._on_z, z)):
            mapped = k == 0 and not self._reversed and self._system.test_map
            test = mapped.along(basis, 1) if mapped else basis
            left = interfaces[k]
            operator = unfold_operator(self.stages[k], left.operator, self._cores[k])
            load = test.flatten(0, 1).T @ self._unfold_load(k, left).flatten(0, 1)
            interfaces[k + 1] = Interface(operator.project(test), load)

    def _unfold_load(self, k: int, left: Interface) -> Tensor:
        return unfold_core(left.load, self._load[k])

    def _reverse(self) -> None:
        self._cores, self._load = flip(self._cores), flip(self._load)
        self.stages = [stage.flipped for stage in reversed(self.stages)]
        self._on_x.reverse()
        self._on_z.reverse()
        self._reversed = not self._reversed
