"""What a planned design cannot show: degrees beyond its levels, and aliased interactions.

Cross-validation is blind to both, since the runs that it leaves out lie on the same levels.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchlr.linalg.arrays import Array, Indices
from torchlr.parameters.joint import Parameters
from torchlr.parameters.quadrature import Rule
from torchlr.parameters.variables import Variable
from torchlr.surrogates.expansion import Expansion

# Values that differ by this share of their range are one level, and a term that has this share
# outside the span of simpler ones is aliased. That allows for a table's rounding.
_SAME = 1e-4
_HIGHEST, _MOST_TERMS = 5, 400  # Aliases are sought up to this total degree, and among so many.
_MOST_LEVELS = 20  # A parameter with more is as good as continuous.
# Where the runs show no decay, a coefficient is taken to be this share of the one a degree below.
_DECAY = 0.4
_MOST_GROWTH = 4.0  # The cap on the factor by which poorly placed levels magnify an unseen degree.

Term = tuple[int, ...]
"""The parameters of a monomial in ascending order, each as often as its degree."""


class Unseen(NamedTuple):
    """A guess of the error that no run can show, relative to the deviation, and its main `cause`.

    Attributes:
        blind: whether the effect of a parameter, or the interaction of two, is not seen at all.
    """

    error: float = 0.0
    cause: str = ""
    blind: bool = False


class Aliasing:
    """Attributes:
    levels: for each parameter whose values repeat and are few, those values.
    terms: K × d degrees of the products that equal a sum of simpler ones at every run.
    """

    def __init__(self, variables: Sequence[Variable], points: Array) -> None:
        self._variables, self._points = variables, points
        columns = [variable.of(x) for variable, x in zip(variables, points.T, strict=True)]
        self.levels = {
            k: points[rows, k]
            for k, rows in enumerate(map(_distinct, columns))
            if len(rows) <= min(_MOST_LEVELS, 0.8 * len(points))
        }
        x = np.column_stack(columns)
        x = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1.0)
        counts = [len(self.levels.get(k, x)) for k in range(len(columns))]
        self._pairs = _pairs(x, counts)
        # Without levels the runs may still lie on a plane or a sphere, as a mixture's shares do.
        highest = _HIGHEST if self.levels else 2
        found = [*self._pairs, *_aliased(x, counts, set(self._pairs), highest)]
        degrees = [np.bincount(term, minlength=len(columns)) for term in found]
        self.terms: Indices = np.array(degrees, np.int64).reshape(-1, len(columns))

    def unseen(self, expansion: Expansion, parameters: Parameters) -> Unseen:
        """Each unseen coefficient is guessed from those of the degrees below it."""
        count = len(self._variables)
        # Degree 0 stands for the size that a parameter of unknown effect would have.
        sizes = np.zeros((count, _MOST_LEVELS + 1))
        for row, energies in zip(sizes, expansion.energies, strict=True):
            row[: len(energies)] = np.sqrt(energies[: len(row)].clip(0))
        sizes /= np.linalg.norm(sizes[:, 1:]) or 1.0
        sizes[:, 0] = expansion.scales.deviations.any() / (_DECAY * math.sqrt(count))
        parts = [Unseen()]
        for k in (cases := parameters._switches):  # An unseen case may be a deviation away.
            law, label = parameters[k], parameters._label(k)
            mass = float(law.masses @ ~np.isin(law.values, law.nearest(self._points[:, k])))
            cause = f"no point has those values that parameter {label} takes with a probability of"
            parts += [Unseen(math.sqrt(mass), f"{cause} {mass:.2g}")] * (mass > 0)
        for k, levels in self.levels.items():
            variable, label = self._variables[k], parameters._label(k)
            if len(levels) < variable.most_nodes and k not in cases:
                error = _next_size(sizes[k, : len(levels)]) * _growth(variable, levels)
                has = f"only {len(levels)} levels" if len(levels) > 1 else "only one value"
                parts.append(Unseen(error, f"parameter {label} has {has} in the runs"))
        if len(self.terms):
            # An effect that the runs do not show may still take part in an interaction.
            sizes[:, 1] = sizes[:, 1].clip(_DECAY / math.sqrt(count))
            factors = np.where(self.terms > 0, _DECAY * sizes[np.arange(count), self.terms], 1)
            guesses = factors.prod(1) / _DECAY
            # The fit leaves out a power of one parameter, and so tells nothing of its size.
            alone, total = np.count_nonzero(self.terms, axis=1) == 1, self.terms.sum(1)
            guesses[alone] = _DECAY ** (total[alone] - 1) / math.sqrt(count)
            named = self.terms[0 if self._pairs else guesses.argmax()]
            labels = " and ".join(map(parameters._label, np.flatnonzero(named).tolist()))
            cause = f"the runs cannot show all interactions, such as one of the parameters {labels}"
            if np.count_nonzero(named) == 1:
                cause = f"the runs cannot tell the effect of parameter {labels} from the others'"
            # The term is missing, and its alias is wrong by as much.
            parts.append(Unseen(math.sqrt(2 * guesses @ guesses), cause))
        error = min(1.0, math.hypot(*(part.error for part in parts)))
        blind = bool(self._pairs) or 1 in self.terms.sum(1)
        return Unseen(error, (parts[-1] if blind else max(parts)).cause, blind)


def _distinct(values: Array) -> Indices:
    """A row for each level. Values that follow each other closely over a wide range are none."""
    order, same = values.argsort(), _SAME * np.ptp(values)
    starts = np.flatnonzero(np.r_[True, np.diff(values[order]) > same])
    widths = np.maximum.reduceat(values[order], starts) - values[order[starts]]
    return order[starts] if widths.max() <= 10 * same else order


def _pairs(x: Array, counts: Sequence[int]) -> list[Term]:
    """The pairs whose product is affine in the two, as when one is varied at a time."""
    found = list[Term]()
    for i, j in itertools.combinations(np.flatnonzero(np.array(counts) > 1).tolist(), 2):
        if min(counts[i], counts[j]) < len(x):
            columns = np.column_stack([np.ones(len(x)), x[:, i], x[:, j], x[:, i] * x[:, j]])
            if abs(np.linalg.qr(columns).R[-1, -1]) <= _SAME * math.sqrt(len(x)):
                found.append((i, j))
    return found


def _aliased(x: Array, counts: Sequence[int], known: set[Term], highest: int) -> list[Term]:
    """Go through the monomials from the simplest, as Buchberger and Möller do. Once there are as
    many as runs, any further one depends on them, so only those of lower degrees count."""
    basis, found = np.full((1, len(x)), len(x) ** -0.5), list[Term]()
    last: set[Term] = {()}
    for _ in range(highest):
        raised = {tuple(sorted((*term, k))) for term in last for k in range(len(counts))}
        if len(lower := basis) >= len(x):
            break
        below, last = last, set()
        for term in sorted(raised - known, key=lambda term: (len(set(term)), term)):
            if len(basis) >= _MOST_TERMS:
                return found
            if any(
                term[:i] + term[i + 1 :] not in below or term.count(k) >= counts[k]
                for i, k in enumerate(term)
            ):
                continue
            rest = vector = x[:, term].prod(1)
            simpler = basis if len(basis) < len(x) else lower
            for _ in range(2):
                rest = rest - simpler @ rest @ simpler
            if (length := np.linalg.norm(rest)) <= _SAME * np.linalg.norm(vector):
                found.append(term)
            elif len(basis) < len(x):
                basis = np.vstack([basis, rest / length])
                last.add(term)
    return found


def _next_size(sizes: Array) -> float:
    """Guess the next coefficient from the last two, since a symmetry may cancel one of them."""
    decay = _DECAY
    if len(sizes) > 3 and (earlier := np.linalg.norm(sizes[1:-2][-2:])) > 0:
        decay = min(1.0, math.sqrt(np.linalg.norm(sizes[-2:]) / earlier))
    return float(np.linalg.norm(sizes[::-1][:2] * decay ** np.arange(1, 3)[: len(sizes)]))


def _growth(variable: Variable, levels: Array) -> float:
    """The error with which the levels interpolate the first polynomial that they cannot show."""
    values = Rule.gauss(variable, len(levels) + 1).polynomials(levels)
    alias = np.linalg.lstsq(values[:, :-1], values[:, -1])[0]
    return min(math.sqrt(1 + alias @ alias), _MOST_GROWTH)
