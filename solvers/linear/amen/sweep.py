"""One sweep of AMEn, over a train or a tree."""

import itertools
import math

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.linear.amen.local import LocalSolver, LocalSystem
from torchlr.solvers.linear.amen.network import network_of
from torchlr.solvers.linear.amen.ranks import least_rank
from torchlr.solvers.linear.amen.sites import Interface, Site
from torchlr.toolkit import LinearSystem, heartbeat
from torchlr.toolkit.linalg import left_singular

# Enrichment multiplies the size of a site once for each bond. So a site with more bonds than this,
# the core of a Tucker tensor, is enriched slowly.
_MANY_BONDS = 5
_FEW_DIRECTIONS = 2  # The number of directions that each bond of such a site gains at a time.


class Sweeper:
    """The iterate x, and a low-rank guess z of its residual that is known only by its interfaces.

    All sites are orthogonal towards the one that is being solved for, and the interface at each
    bond stands for the side that is away from that one.

    Attributes:
        capped: whether the last sweep cut a core further than its tolerance allowed.
        enriched: whether it added directions at any bond.
        noise: the relative residual that rounding errors in one core would leave, as far as the
            last sweep could tell.
        sites: their number.
    """

    def __init__(self, system: LinearSystem, x: LowRankTensor, enrichment: int) -> None:
        self._system, self._enrichment = system, enrichment
        self._generator = system.truncation.generator()
        network = network_of(system.A, system.b, x)
        self.iterate, self._ends = network.tensor, network.ends
        self._routes = itertools.cycle(network.routes)
        self._at: dict[int, list[Site]] = {}
        for site in network.sites:
            for bond in site.bonds:
                self._at.setdefault(bond, []).append(site)
        self._on_x, self._on_z = dict(network.ends), dict(network.ends)
        self._local = LocalSolver(system)
        self.capped = self.enriched = False
        self.noise, self.sites = 0.0, len(network.sites)
        for site, bond in network.inward:
            self._pass_on(site, bond, *torch.linalg.qr(site.facing(bond).flatten(0, 1)))
            self._advance(site, bond, None, enrichment)

    def sweep(self, rtol: float, *, negligible: float) -> float:
        """Update every site. Returns the largest relative local residual before an update.

        Enrichment begins at the first site that shows a residual above `negligible`. So a sweep
        over a solution only cuts its ranks.
        """
        worst, self.noise = 0.0, 0.0
        self.capped = self.enriched = False
        for site, bond in next(self._routes):
            local = self._local.at(site, bond, self._on_x)
            core, before, after = self._local.solve(local, site.facing(bond), rtol / 2)
            site.store(bond, core)
            worst, self.noise = max(worst, before), max(self.noise, local.noise(core))
            if bond not in self._ends:
                self.enriched |= before > negligible
                # The local solve may have stopped short, and truncation may lose a little more.
                self._move_on(site, bond, local, max(rtol, 1.1 * after), negligible)
        return worst

    def _move_on(
        self, site: Site, bond: int, local: LocalSystem, rtol: float, negligible: float
    ) -> None:
        """Truncate and enrich the site's bond, and make the site orthogonal."""
        r, n, before = (whole := site.facing(bond)).shape
        basis, weights = self._truncate(whole, local, rtol)
        rank = len(weights)
        if negligible < math.inf:
            residual = local.tested((basis @ weights).reshape(r, n, -1), self._on_z[bond])
            self.enriched = self.enriched or local.relative(residual) > negligible
            if self.enriched:
                directions = local.smooth(residual).flatten(0, 1)
                basis, triangle = torch.linalg.qr(torch.cat([basis, directions], dim=1))
                weights = triangle[:, :rank] @ weights
        self._pass_on(site, bond, basis, weights)
        growing = rank == before and not self.capped
        width = max(self._enrichment, rank // (2 if growing else 6))
        self._advance(site, bond, self._on_z[bond].after(weights), width)

    def _pass_on(self, site: Site, bond: int, basis: Tensor, weights: Tensor) -> None:
        """The site keeps the basis, and its neighbour takes the weights."""
        site.store(bond, basis.reshape(-1, *site.facing(bond).shape[1:2], basis.shape[1]))
        (neighbour,) = (other for other in self._at[bond] if other is not site)
        neighbour.absorb(bond, weights)

    def _truncate(self, core: Tensor, local: LocalSystem, rtol: float) -> tuple[Tensor, Tensor]:
        """The SVD of the core, cut to the least rank whose local residual is within `rtol`."""
        basis, values = left_singular(core.flatten(0, 1))
        weights = basis.mH @ core.flatten(0, 1)

        def residual(rank: int) -> float:
            return local.residual((basis[:, :rank] @ weights[:rank]).reshape(core.shape))

        rank = least_rank(residual, values[: len(weights)], rtol)
        cap = self._system.truncation.max_rank
        if cap is not None and rank > cap:
            rank, self.capped = cap, True
        heartbeat(rank)
        return basis[:, :rank], weights[:rank]

    def _advance(self, site: Site, bond: int, ahead: Interface | None, width: int) -> None:
        """Move the interfaces of x and z past the site.

        The new basis of z has `width` columns: the leading directions of the residual, as z sees it
        with the interface `ahead`, filled up with random ones.
        """
        core = site.facing(bond)
        mapped = self._system.test_map if site.mode == 0 else None
        for sides in (self._on_x, self._on_z):
            behind = self._behind(site, bond, sides)
            image, load = site.image(bond, behind, core), site.load(bond, behind)
            if sides is self._on_x:
                test = core
            else:
                known = (
                    load @ ahead.load.T - image.times(ahead.operator) if ahead else load[..., :0]
                )
                test = self._basis_of_z(bond, known, width)
            test = mapped.along(test.conj(), 1).conj() if mapped else test
            sides[bond] = Interface(image.project(test), test.flatten(0, 1).mH @ load.flatten(0, 1))

    def _basis_of_z(self, bond: int, residual: Tensor, width: int) -> Tensor:
        if any(len(other.bonds) > _MANY_BONDS for other in self._at[bond]):
            width = _FEW_DIRECTIONS
        p, n, known = residual.shape
        columns = residual.flatten(0, 1)
        if known > width:
            return left_singular(columns)[0][:, :width].reshape(p, n, -1)
        if known < width:
            sizes = (p * n, width - known)
            fresh = torch.randn(sizes, generator=self._generator, dtype=torch.float32, device="cpu")
            columns = torch.cat([columns, fresh.to(columns)], dim=1)
        basis: Tensor = torch.linalg.qr(columns).Q
        return basis.reshape(p, n, -1)

    def _behind(self, site: Site, bond: int, sides: dict[int, Interface]) -> list[Interface]:
        return [sides[other] for other in site.behind(bond)]
