"""One sweep of AMEn, over a train or a tree."""

import itertools

import torch
from torch import Tensor

from torchlr import LowRankTensor
from torchlr.solvers.linear.amen.local import LocalSystem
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
        self.capped, self.sites = False, len(network.sites)
        for site, bond in network.inward:
            self._pass_on(site, bond, *torch.linalg.qr(site.facing(bond).flatten(0, 1)))
            unknown = site.load(bond, self._behind(site, bond, self._on_z))[:, :, :0]
            self._advance(site, bond, unknown, enrichment)

    def sweep(self, rtol: float, *, enrich: bool) -> float:
        """Update every site. Returns the largest relative local residual before an update."""
        worst, self.capped = 0.0, False
        for site, bond in next(self._routes):
            local = LocalSystem(self._system, site, bond, self._on_x)
            core, before, after = local.solve(site.facing(bond), rtol / 2)
            site.store(bond, core)
            worst = max(worst, before)
            if bond not in self._ends:
                # The local solve may have stopped short, and truncation may lose a little more.
                self._move_on(site, bond, local, max(rtol, 1.1 * after), enrich)
        return worst

    def _move_on(
        self, site: Site, bond: int, local: LocalSystem, rtol: float, enrich: bool
    ) -> None:
        """Truncate and enrich the site's bond, and make the site orthogonal."""
        r, n, before = (whole := site.facing(bond)).shape
        basis, weights = self._truncate(whole, local, rtol)
        core, rank = (basis @ weights).reshape(r, n, -1), len(weights)
        if enrich:
            directions = local.smooth(self._residual(site, bond, self._on_x, core)).flatten(0, 1)
            basis, triangle = torch.linalg.qr(torch.cat([basis, directions], dim=1))
            weights = triangle[:, :rank] @ weights
        self._pass_on(site, bond, basis, weights)
        growing = rank == before and not self.capped
        width = max(self._enrichment, rank // (2 if growing else 6))
        self._advance(site, bond, self._residual(site, bond, self._on_z, core), width)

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

    def _residual(self, site: Site, bond: int, sides: dict[int, Interface], core: Tensor) -> Tensor:
        """b − A x, projected by `sides` behind the site, and onto z ahead of it."""
        behind, ahead = self._behind(site, bond, sides), self._on_z[bond]
        image = site.image(bond, behind, core).times(ahead.operator)
        return site.load(bond, behind) @ ahead.load.T - image

    def _advance(self, site: Site, bond: int, residual: Tensor, width: int) -> None:
        """Move the interfaces of x and z past the site.

        The new basis of z has `width` columns: the leading directions of `residual`, filled up with
        random ones.
        """
        if any(len(other.bonds) > _MANY_BONDS for other in self._at[bond]):
            width = _FEW_DIRECTIONS
        p, n, known = residual.shape
        columns, core = residual.flatten(0, 1), site.facing(bond)
        if known > width:
            columns = left_singular(columns)[0][:, :width]
        sizes = (p * n, max(0, width - known))
        fresh = torch.randn(sizes, generator=self._generator, dtype=torch.float32, device="cpu")
        fresh = fresh.to(columns)
        z = torch.linalg.qr(torch.cat([columns, fresh], dim=1)).Q.reshape(p, n, -1)
        mapped = self._system.test_map if site.mode == 0 else None
        for sides, basis in ((self._on_x, core), (self._on_z, z)):
            test = mapped.along(basis.conj(), 1).conj() if mapped else basis
            behind = self._behind(site, bond, sides)
            load = test.flatten(0, 1).mH @ site.load(bond, behind).flatten(0, 1)
            sides[bond] = Interface(site.image(bond, behind, core).project(test), load)

    def _behind(self, site: Site, bond: int, sides: dict[int, Interface]) -> list[Interface]:
        return [sides[other] for other in site.behind(bond)]
