"""One sweep: solve at each site, cut its bond, and enrich that with directions of the residual."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr import LowRankTensor, Operator
from torchlr.solvers.sweeps.local import Local, Projected, side_by_side
from torchlr.solvers.sweeps.network import Network
from torchlr.solvers.sweeps.parts import Part
from torchlr.solvers.sweeps.ranks import least_rank
from torchlr.solvers.sweeps.sites import Site
from torchlr.toolkit import Truncation, heartbeat
from torchlr.toolkit.linalg import Factor, Unfolding, left_singular
from torchlr.toolkit.trees import Tree

_MOST_CHILDREN = 6
# Enrichment multiplies the size of a site once for each bond. So a site with more bonds than this,
# the core of a Tucker tensor, is enriched slowly.
_MANY_BONDS = 5
_FEW_DIRECTIONS = 2  # The number of directions that each bond of such a site gains at a time.


def takes_tree(tree: Tree) -> bool:
    """With more children to a node, enrichment would make it far larger than the result."""
    return tree.order > 1 and tree.arity <= _MOST_CHILDREN


def extrapolated(error: float, previous: float) -> float:
    """The error after a sweep, from what it and the `previous` one returned, which may be NaN.

    A sweep measures the iterate before it, so their rate is continued by one.
    """
    return error * min(1.0, error / (previous or math.nan))


class _Term(NamedTuple):
    """An operator or a tensor, with its interfaces under the bases of x and of z."""

    given: Operator | LowRankTensor
    parts: dict[Site, Part]
    on_x: dict[int, Tensor]
    on_z: dict[int, Tensor]


class Sweeper:
    """A block of tensors x that differ at only one site, and bases z for a guess of their residual.

    All other sites are orthogonal towards that one, and the interface at each bond stands for the
    side that is away from it.

    Args:
        terms: the operators and tensors of the equation.
        enrichment: the least number of directions that a sweep adds at each bond.
        test_map: as for a `LinearSystem`.

    Attributes:
        capped: whether the last sweep cut a core further than its tolerance allowed.
        enriched: whether it added directions at any bond.
        loss: the largest error that it left at a bond where it was capped.
        sites: their number.
        spread: the factor by which the residuals of all sites may add up.
    """

    def __init__(
        self,
        x: LowRankTensor,
        terms: Sequence[Operator | LowRankTensor],
        truncation: Truncation,
        enrichment: int,
        test_map: Factor | None = None,
    ) -> None:
        self._cap, self._enrichment, self._test_map = truncation.max_rank, enrichment, test_map
        self._generator = truncation.generator()
        self._network = network = Network.of(x)
        self._routes = itertools.cycle(network.routes)
        self._at: dict[int, list[Site]] = {}
        for site in network.sites:
            for bond in site.bonds:
                self._at.setdefault(bond, []).append(site)
        self.capped = self.enriched = False
        self.loss, self.sites = 0.0, len(network.sites)
        self.spread = 2 * math.sqrt(self.sites)
        self._terms = list(map(self._term, terms))
        # For each bond, the site that last crossed it and the core of z there, the latest last.
        self._crossings: dict[int, tuple[Site, Tensor]] = {}
        for site, bond in network.inward:
            self._pass_on(site, bond, *torch.linalg.qr(site.facing(bond).flatten(0, 1)))
            self._advance(site, bond, None, enrichment)
        self._centre, self._end = network.routes[-1][-1]
        self._centre.array = self._centre.array[None]

    def tensors(self, weights: Tensor | None = None) -> list[LowRankTensor]:
        """The block, or the combinations of it that the rows of `weights` give."""
        block, sites = self._centre.array, self._network.sites
        block = block if weights is None else torch.tensordot(weights.to(block), block, dims=1)
        return [
            self._network.tensor([array if s is self._centre else s.array for s in sites])
            for array in block
        ]

    def restate(self, terms: Sequence[Operator | LowRankTensor]) -> None:
        """Go on with another equation, on the same bases."""
        known = {id(term.given): term for term in self._terms}
        self._terms = [known.get(id(given)) or self._followed(given) for given in terms]

    def start_from(self, tensors: Sequence[LowRankTensor]) -> None:
        """Make the block the projections of these tensors on the bases."""
        site, bond = self._centre, self._end
        terms = map(self._followed, tensors)
        cores = [Projected(term.parts[site], site, bond, term.on_x).vector() for term in terms]
        site.store(bond, torch.stack(cores))

    def sweep(
        self, problem: Callable[[Sequence[Projected]], Local], rtol: float, negligible: float = 0.0
    ) -> float:
        """Update every site, by the `problem` of the projected terms there. Returns the largest
        error before an update.

        Enrichment begins at the first site that shows an error above `negligible`. So a sweep over
        a solution only cuts its ranks.
        """
        worst = self.loss = 0.0
        self.capped = self.enriched = False
        for site, bond in next(self._routes):
            local = problem([Projected(t.parts[site], site, bond, t.on_x) for t in self._terms])
            block, before, after = local.solve(site.facing(bond), rtol / 2)
            site.store(bond, block)
            worst = max(worst, before)
            if bond not in self._network.ends:
                self.enriched |= before > negligible
                # The local solve may have stopped short, and truncation may lose a little more.
                self._move_on(site, bond, local, max(rtol, 1.1 * after), negligible)
        self._centre, self._end = site, bond
        return worst

    def _move_on(self, site: Site, bond: int, local: Local, rtol: float, negligible: float) -> None:
        """Truncate and enrich the site's bond, and make the site orthogonal."""
        _, p, n, before = (block := site.facing(bond)).shape
        basis, weights = self._truncate(block, local, rtol)
        rank, mixings = basis.shape[1], local.mixings()
        if negligible < math.inf:
            core = basis.reshape(p, n, -1)
            images = [_image(term, term.on_x, site, bond, core) for term in self._terms]
            residual = _total(images, self._ahead(bond, weights, mixings))
            self.enriched = self.enriched or local.relative(residual) > negligible
            if self.enriched:
                residual = _leading(residual, len(self._terms[0].on_z[bond]))
                directions = local.smooth(residual).flatten(0, 1)
                basis, triangle = torch.linalg.qr(torch.cat([basis, directions], dim=1))
                weights = triangle[:, :rank] @ weights
        self._pass_on(site, bond, basis, weights)
        growing = rank >= before and not self.capped
        width = max(self._enrichment, rank // (2 if growing else 6))
        self._advance(site, bond, self._ahead(bond, weights, mixings), width)

    def _truncate(self, block: Tensor, local: Local, rtol: float) -> tuple[Tensor, Tensor]:
        """The block's common basis and its k × rank × r weights, cut to the least rank whose local
        error is within `rtol`."""
        basis, values = left_singular(side_by_side(block).flatten(0, 1))
        weights = basis.mH @ block.flatten(1, 2)

        def error(rank: int) -> float:
            return local.error((basis[:, :rank] @ weights[:, :rank]).reshape(block.shape))

        rank = least_rank(error, values[: basis.shape[1]], rtol)
        if self._cap is not None and rank > self._cap:
            rank, self.capped, self.loss = self._cap, True, max(self.loss, error(self._cap))
        heartbeat(rank)
        return basis[:, :rank], weights[:, :rank]

    def _pass_on(self, site: Site, bond: int, basis: Tensor, weights: Tensor) -> None:
        """The site keeps the basis, and its neighbour takes the weights."""
        site.store(bond, basis.reshape(-1, site.facing(bond).shape[-2], basis.shape[1]))
        (neighbour,) = (other for other in self._at[bond] if other is not site)
        neighbour.absorb(bond, weights)

    def _ahead(self, bond: int, weights: Tensor, mixings: Sequence[Tensor | float]) -> list[Tensor]:
        """Each term's interface under z beyond the bond, with its rows once for each residual, when
        that side has absorbed the weights."""
        found = []
        for term, mixing in zip(self._terms, mixings, strict=True):
            side = term.on_z[bond]
            if isinstance(term.given, Operator):
                scalar = isinstance(mixing, float)
                mixed = mixing * weights if scalar else torch.tensordot(mixing, weights, ([0], [0]))
                product = side.reshape(-1, weights.shape[2]) @ mixed.mT
                found.append(product.reshape(len(mixed) * len(side), -1))
            else:
                factors = mixing if isinstance(mixing, float) else mixing.reshape(-1, 1, 1)
                found.append((factors * side).flatten(0, -2))
        return found

    def _advance(self, site: Site, bond: int, ahead: Sequence[Tensor] | None, width: int) -> None:
        """Move the interfaces past the site.

        The new basis of z has `width` columns: the leading directions of the residual, as z sees it
        with the interfaces `ahead`, filled up with random ones.
        """
        core = site.facing(bond)
        images = [_image(term, term.on_z, site, bond, core) for term in self._terms]
        rows = math.prod(len(self._terms[0].on_z[other]) for other in site.behind(bond))
        sizes = (1, rows) if site.mode is None else (rows, core.shape[1])
        known = core.new_zeros(*sizes, 0) if ahead is None else _total(images, ahead)
        basis = self._basis_of_z(bond, known, width)
        self._crossings.pop(bond, None)
        self._crossings[bond] = site, basis
        on_x, on_z = self._test(site, core), self._test(site, basis)
        for term, image in zip(self._terms, images, strict=True):
            term.on_z[bond] = image.project(on_z)
            term.on_x[bond] = _image(term, term.on_x, site, bond, core).project(on_x)

    def _basis_of_z(self, bond: int, residual: Tensor, width: int) -> Tensor:
        if any(len(other.bonds) > _MANY_BONDS for other in self._at[bond]):
            width = _FEW_DIRECTIONS
        p, n, known = residual.shape
        if known > width:
            return _leading(residual, width)
        columns = residual.flatten(0, 1)
        if known < width:
            sizes = (p * n, width - known)
            fresh = torch.randn(sizes, generator=self._generator, dtype=torch.float32, device="cpu")
            columns = torch.cat([columns, fresh.to(columns)], dim=1)
        basis: Tensor = torch.linalg.qr(columns).Q
        return basis.reshape(p, n, -1)

    def _test(self, site: Site, basis: Tensor) -> Tensor:
        if self._test_map is None or site.mode != 0:
            return basis
        return self._test_map.along(basis.conj(), 1).conj()

    def _term(self, given: Operator | LowRankTensor) -> _Term:
        parts, ends = self._network.parts(given)
        return _Term(given, parts, dict(ends), dict(ends))

    def _followed(self, given: Operator | LowRankTensor) -> _Term:
        """A term with its interfaces under the present bases."""
        term = self._term(given)
        for bond, (site, basis) in self._crossings.items():
            core = site.facing(bond)
            for sides, test in ((term.on_x, core), (term.on_z, basis)):
                sides[bond] = _image(term, sides, site, bond, core).project(self._test(site, test))
        return term


def _image(term: _Term, sides: dict[int, Tensor], site: Site, bond: int, core: Tensor) -> Unfolding:
    return term.parts[site].image(bond, [sides[other] for other in site.behind(bond)], core)


def _total(images: Sequence[Unfolding], ahead: Sequence[Tensor]) -> Tensor:
    first, *others = (image.times(side) for image, side in zip(images, ahead, strict=True))
    return sum(others, first)


def _leading(array: Tensor, width: int) -> Tensor:
    """At most `width` columns that best span those of a p × n × m array."""
    if array.shape[2] <= width:
        return array
    return left_singular(array.flatten(0, 1))[0][:, :width].reshape(*array.shape[:2], -1)
