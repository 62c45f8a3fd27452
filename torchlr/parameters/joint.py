"""The parameters of a model: their laws, their names and their correlation."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.special
import scipy.stats
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchlr import checks
from torchlr.linalg.arrays import Array, as_list, as_real, to_numpy
from torchlr.linalg.streams import Stream
from torchlr.parameters.discrete import Discrete, switches
from torchlr.parameters.frozen import arguments, family_name
from torchlr.parameters.joint_laws import NORMAL, Joint, Table, of_scipy
from torchlr.parameters.laws import check_law
from torchlr.parameters.tables import named_columns, parsed
from torchlr.parameters.variables import Variable

Joints = Sequence[tuple[tuple[int, ...], Joint]]

_LARGEST_WEIGHT = 30.0  # Rejection would take too many draws for larger ones, which are cut.
# The tolerance in checking a correlation matrix, or that a point is in its support. Either may have
# been computed in float32.
_SLACK = 1e-6


class Parameters(tuple[Any, ...]):
    """The checked law of each parameter.

    Correlated ones are functions of independent standard normal *latent* variables, one for each.
    A `Joint` law has latent variables of its own. Any other parameter is its own latent variable.

    Attributes:
        names: None, or one for each parameter.
        correlation: None, or that of their normal scores.
    """

    names: tuple[str, ...] | None = None
    correlation: Array | None = None
    _joints: Joints = ()  # Each with the numbers of its parameters.

    @classmethod
    def _of(
        cls, laws: Iterable[Any], names: Any = None, correlation: Any = None, joints: Joints = ()
    ) -> Self:
        found = tuple.__new__(cls, laws)
        found._joints = tuple(joints)
        found.names = None if names is None else tuple(names)
        found.correlation = None if correlation is None else np.array(correlation, float)
        return found

    @classmethod
    def _of_joint(cls, joint: Joint, names: Any = None) -> Self:
        return cls._of(joint.marginals, names, None, [(tuple(range(len(joint.marginals))), joint)])

    def __reduce__(self) -> tuple[Any, ...]:
        return self._of, (tuple(self), self.names, self.correlation, self._joints)

    def _label(self, k: int) -> str:
        """Parameter k, for a message."""
        return str(k) if self.names is None else repr(self.names[k])

    def _place(self, point: Tensor | Array) -> str:
        """A point, for a message."""
        values = [f"{value:.6g}" for value in point.tolist()]
        pairs = (
            values if self.names is None else map("=".join, zip(self.names, values, strict=True))
        )
        return f"({', '.join(pairs)})"

    def _number(self, name: str, given: Any) -> int:
        """Return the number of a parameter, given by name or number in the argument `name`."""
        if not isinstance(given, str):
            return checks.mode(name, given, len(self))
        checks.choice("parameter", given, self.names or ())
        return (self.names or ()).index(given)

    def _in_order(self, order: Iterable[int]) -> "Parameters":
        order = list(order)
        return Parameters._of(
            [self[k] for k in order],
            self.names and [self.names[k] for k in order],
            None if self.correlation is None else self.correlation[np.ix_(order, order)],
            [(tuple(map(order.index, columns)), joint) for columns, joint in self._joints],
        )

    @cached_property
    def _correlated(self) -> list[int]:
        """The parameters that are correlated with any other by the copula."""
        if self.correlation is None:
            return []
        return np.flatnonzero(np.count_nonzero(self.correlation, axis=0) > 1).tolist()

    @cached_property
    def _joined(self) -> list[int]:
        """Those that belong to a joint law."""
        return [k for columns, _ in self._joints for k in columns]

    @property
    def _dependent(self) -> list[int]:
        return sorted([*self._correlated, *self._joined])

    @property
    def _switches(self) -> list[int]:
        """Those that take a few values, in any combination with the others."""
        return [k for k in switches(self) if k not in self._joined]

    @property
    def _is_weighted(self) -> bool:
        return any(joint.weighted for _, joint in self._joints)

    @cached_property
    def _table(self) -> Table | None:
        """All values that they take together, if they are a table's beside any constants."""
        if len(self._joints) != 1 or not isinstance(table := self._joints[0][1], Table):
            return None
        lower, upper = self._limits[:2]
        if any(lower[k] < upper[k] for k in range(len(self)) if k not in self._joined):
            return None
        points = np.tile(lower, (len(table.points), 1))
        points[:, self._joined] = table.points
        return Table(points, table.weights)

    @cached_property
    def _independent(self) -> "Parameters":
        """Each with its own law, if any belong to a joint one. A model is smooth in those, and need
        not be in a joint law's latent variables."""
        return Parameters._of(self, self.names) if self._joints else self

    @cached_property
    def _root(self) -> Array:
        """The symmetric square root of the correlation, which is independent of the order."""
        found, block = np.eye(len(self)), np.ix_(self._correlated, self._correlated)
        if self.correlation is not None:
            values, vectors = np.linalg.eigh(self.correlation[block])
            found[block] = vectors * np.sqrt(values) @ vectors.T
        return found

    def _mixed(self, scores: Array) -> Array:
        """The normal scores of the parameters, from those of the latent variables."""
        found = scores @ self._root if self._correlated else scores
        if self._joints:
            found, points = found.copy(), self._at_scores(scores.reshape(-1, len(self)))
            for k in self._joined:
                found[..., k] = self._variables[k].scores(points[:, k]).reshape(scores.shape[:-1])
        return found

    @cached_property
    def _latent(self) -> "Parameters":
        laws = [NORMAL if k in self._correlated else law for k, law in enumerate(self)]
        for columns, joint in self._joints:
            for k, law in zip(columns, joint.latent, strict=True):
                laws[k] = law
        return Parameters._of(laws, self.names)

    def _from_latent(self, points: Array, weights: Array | None = None) -> Array:
        """Any `weights` are multiplied in place by those of the joint laws."""
        found, scores = points.copy(), points @ self._root if self._correlated else points
        for k in self._correlated:
            found[:, k] = self._variables[k].quantiles(scores[:, k])
        for columns, joint in self._joints:
            if weights is None or not joint.weighted:
                found[:, columns] = joint.from_latent(points[:, columns])
            else:
                found[:, columns], own = joint.with_weights(points[:, columns])
                weights *= own
        return found

    def _to_latent(self, points: Array) -> Array:
        found, correlated = points.copy(), self._correlated
        if correlated:
            scores = np.array([self._variables[k].scores(points[:, k]) for k in correlated])
            root = self._root[np.ix_(correlated, correlated)]
            found[:, correlated] = np.linalg.solve(root, scores).T
        for columns, joint in self._joints:
            found[:, columns] = joint.to_latent(points[:, columns])
        return found

    def _at_scores(self, scores: Array, weights: Array | None = None) -> Array:
        """The points at these normal scores of the latent variables."""
        pairs = zip(self._latent._variables, scores.T, strict=True)
        return self._from_latent(np.column_stack([v.quantiles(x) for v, x in pairs]), weights)

    def _at_uniforms(self, uniforms: Array) -> Array:
        return self._at_scores(scipy.special.ndtri(uniforms))

    def _scores_of(self, points: Array) -> Array:
        """The inverse of `_at_scores`."""
        pairs = zip(self._latent._variables, self._to_latent(points).T, strict=True)
        return np.column_stack([variable.scores(column) for variable, column in pairs])

    def _weighted(self, scores: Array) -> tuple[Array, Array]:
        """Those points, and weights of the mean 1 that correct the map's law."""
        weights = np.ones(len(scores))
        return self._at_scores(scores, weights), weights

    def _weights(self, scores: Array) -> Array:
        return self._weighted(scores)[1] if self._is_weighted else np.ones(len(scores))

    def _sample(self, count: int, stream: Stream) -> Array:
        """Independent points of equal weight. Weights are met by rejection."""
        random, found = stream.generator(), np.zeros((0, len(self)))
        while (missing := count - len(found)) > 0:
            size = max(1024, min(2 * missing, 2**16)) if self._is_weighted else missing
            points, weights = self._weighted(random.standard_normal((size, len(self))))
            top = min(np.quantile(weights, 0.999), _LARGEST_WEIGHT)
            found = np.vstack([found, points[top * random.random(size) <= weights]])
        return found[:count]

    def _affine(self, user: str) -> tuple[Array, Array]:
        """The offset and the matrix that give the parameters from the latent variables."""
        offset, matrix = np.zeros(len(self)), self._root.copy()
        if self._joints:
            raise ValueError(
                f"{user} needs independent or normal parameters, and these have a joint law: state "
                "the equation with lr.Parametric"
            )
        for k in self._correlated:
            if family_name(self[k]) != "norm":
                raise ValueError(
                    f"{user} needs correlated parameters to be normal, and parameter "
                    f"{self._label(k)} is not: build the coefficient by lr.surrogate on a grid"
                )
            _, offset[k], scale = arguments(self[k])
            matrix[k] *= scale
        return offset, matrix

    def _points(self, given: Any) -> Tensor:
        """Return checked N × d points, from an array or from a table of named columns."""
        if self.names and (columns := named_columns(given)) is not None:
            given = self._from_columns(columns)
        elif getattr(given, "ndim", None) == 1 and hasattr(given, "to_numpy"):
            # It is the only column of a frame, or else one of its rows.
            given = parsed("points", given).reshape((-1, 1) if len(self) == 1 else (1, -1))
        found = as_real("points", parsed("points", given))
        if found.ndim != 2 or found.shape[1] != len(self):
            shape = tuple(found.shape)
            hint = checks.transposed(shape, 1, len(self))
            raise ValueError(f"points must have shape (N, {len(self)}), got {shape}{hint}")
        values, (lower, upper, _) = to_numpy(found), self._limits
        if (outside := self._outside(values)).any():
            row, k = np.argwhere(outside)[0]
            raise ValueError(
                f"points[{row}, {self._label(k)}] is {values[row, k]:g}, outside the support "
                f"[{lower[k]:g}, {upper[k]:g}] of that parameter"
            )
        return found

    def _outside(self, points: Array) -> NDArray[np.bool_]:
        """For each of N × d values, whether it lies beyond the ends of its parameter's support."""
        lower, upper, slack = self._limits
        return np.asarray((points < lower - slack) | (points > upper + slack))

    def _in_gaps(self, points: Array) -> NDArray[np.bool_]:
        """For each, whether its parameter is discrete and does not take that value."""
        found = np.zeros(points.shape, bool)
        for k, (law, x) in enumerate(zip(self, points.T, strict=True)):
            if isinstance(law, Discrete):
                found[:, k] = ~np.isclose(x, law.nearest(x), _SLACK, _SLACK * law.std())
        return found

    def _from_columns(self, table: Mapping[Any, Any]) -> Tensor:
        """Stack a table's named columns. Those of constant parameters may be missing."""
        columns = []
        for name, lower, upper in zip(self.names or (), *self._limits[:2], strict=True):
            if name not in table and lower != upper:
                raise ValueError(f"points has no column {name!r}")
            column = parsed(f"points[{name!r}]", table.get(name, lower))
            columns.append(as_real(f"points[{name!r}]", column).double().reshape(-1))
        if len({len(column) for column in columns} - {1}) > 1:
            raise ValueError(f"points has columns of the lengths {list(map(len, columns))}")
        return torch.stack(list(torch.broadcast_tensors(*columns)), dim=1)

    @cached_property
    def _variables(self) -> list[Variable]:
        found = {id(law): Variable(law, "value") for law in self}
        return [found[id(law)] for law in self]

    @cached_property
    def _limits(self) -> Array:
        """3 × d: the ends of each support, and how far a point may lie beyond them."""

        def limits(law: Any) -> tuple[float, float, float]:
            ends = np.array(law.support(), float)
            inner = law.ppf([0.01, 0.99]) if np.isinf(ends).sum() == 1 else ends
            return ends[0], ends[1], _SLACK * (np.ptp(inner) or abs(inner[0]))

        found = {key: limits(law) for key, law in {id(law): law for law in self}.items()}
        return np.array([found[id(law)] for law in self]).T


class Correlated(Parameters):
    """Parameters that depend on each other through a Gaussian copula.

    It goes wherever a list of distributions does, as a multivariate normal law of scipy or torch
    does too.

    Args:
        marginals: a list of the parameters' own distributions or constants, or a dict by name.
        correlation: that of their normal scores, which for normal laws is their own. A d × d
            matrix, from which constants may be left out; a dict from pairs of names or numbers to
            their correlation; or one number for all pairs.

    Raises:
        ValueError: if `correlation` is not symmetric and positive definite with a diagonal of 1.

    >>> laws = {"load": scipy.stats.norm(), "wind": scipy.stats.norm()}
    >>> s = lr.surrogate(lambda p: p.prod(1), lr.Correlated(laws, {("load", "wind"): 0.5}))
    >>> round(float(s.mean()), 3)
    0.5
    """

    def __new__(cls, marginals: Any, correlation: Any) -> Self:
        laws = as_parameters("marginals", marginals)
        if laws.correlation is not None or laws._joints:
            raise ValueError("marginals are correlated already")
        return cls._of(laws, laws.names, _checked_correlation(laws, correlation))

    def __repr__(self) -> str:
        return f"Correlated({len(self)} parameters, {len(self._correlated)} of them dependent)"


def as_parameters(name: str, given: Any) -> Parameters:
    """Make `Parameters` from a law of several, or from a list or dict of laws and constants."""
    if (whole := _several(name, given)) is not None:
        return whole
    if hasattr(given, "to_numpy") or getattr(given, "ndim", 0) > 1:
        raise TypeError(
            f"{name} must be distributions: for a table of values, give lr.Empirical(table)"
        )
    names = list(given) if isinstance(given, Mapping) else None
    if names and not all(isinstance(key, str) for key in names):
        raise TypeError(f"{name} must have names as its keys, got {names}")
    listed = as_list(name, given if names is None else given.values(), "distributions, or a dict")
    checked: dict[int, Any] = {}
    for key, law in zip(names or range(len(listed)), listed, strict=True):
        if id(law) not in checked:
            label = f"{name}[{key!r}]"
            checked[id(law)] = _several(label, law) or check_law(label, law)
    parts = [checked[id(law)] for law in listed]
    if any(isinstance(part, Parameters) for part in parts):
        return _side_by_side(name, parts, names)
    return Parameters._of(parts, names)


def _several(name: str, given: Any) -> Parameters | None:
    """The parameters of a law that may have several, or None for any other object."""
    if isinstance(given, Parameters):
        return given
    if isinstance(law := getattr(given, "_law", None), Parameters):  # That of a posterior.
        return law
    if isinstance(given, torch.distributions.MultivariateNormal) and not given.batch_shape:
        return _normal(name, to_numpy(given.mean), to_numpy(given.covariance_matrix))
    if type(given).__name__ == "multivariate_normal_frozen":
        return _normal(name, given.mean, given.cov)
    if (joint := of_scipy(given)) is None:
        return None
    return Parameters._of_joint(joint) if joint.marginals[1:] else Parameters._of(joint.marginals)


def _side_by_side(name: str, parts: Sequence[Any], keys: Sequence[str] | None) -> Parameters:
    """Independent laws, each of one parameter or of several."""
    laws, names, blocks, joints = list[Any](), list[Any](), list[Array](), list[Any]()
    for k, part in enumerate(parts):
        part = part if isinstance(part, Parameters) else Parameters._of([part])
        if keys is not None and (len(part) == 1 or not part.names):
            names += [f"{keys[k]}[{j}]" for j in range(len(part))] if part[1:] else [keys[k]]
        else:
            names += part.names or [None] * len(part)
        joints += [(tuple(len(laws) + j for j in own), law) for own, law in part._joints if own[1:]]
        blocks.append(np.eye(len(part)) if part.correlation is None else part.correlation)
        laws += part
    if None not in names and len(set(names)) < len(names):
        raise ValueError(
            f"{name} has several parameters of the name {max(names, key=names.count)!r}"
        )
    correlation = scipy.linalg.block_diag(*blocks)
    mixed = np.count_nonzero(correlation) > len(laws)
    return Parameters._of(
        laws, None if None in names else names, correlation if mixed else None, joints
    )


def _normal(name: str, mean: Array, covariance: Array) -> Parameters:
    deviations = np.sqrt(covariance.diagonal())
    laws = [scipy.stats.norm(m, s) if s else m for m, s in zip(mean, deviations, strict=True)]
    varying = np.flatnonzero(deviations)
    units = deviations[varying]
    correlation = covariance[np.ix_(varying, varying)] / units[:, None] / units
    return Correlated(as_parameters(name, laws), correlation)


def _checked_correlation(laws: Parameters, given: Any) -> Array:
    size, varying = len(laws), np.flatnonzero(laws._limits[0] < laws._limits[1])
    matrix, block = np.eye(size), np.ix_(varying, varying)
    if isinstance(given, Mapping):
        for pair, value in given.items():
            if not isinstance(pair, tuple) or len(pair) != 2:
                raise TypeError(f"correlation must have pairs of parameters as keys, got {pair!r}")
            i, j = (laws._number("correlation", key) for key in pair)
            matrix[i, j] = matrix[j, i] = float(as_real(f"correlation[{pair}]", value))
    elif isinstance(given, numbers.Real):
        matrix[block] += float(as_real("correlation", given)) * (1 - matrix[block])
    elif (values := to_numpy(as_real("correlation", given))).shape == (size, size):
        matrix = values.copy()
    elif values.shape == (len(varying),) * 2:
        matrix[block] = values
    else:
        raise ValueError(f"correlation must have shape ({size}, {size}), got {values.shape}")
    _check_matrix(laws, matrix)
    found = np.eye(size)
    found[block] = ((matrix + matrix.T) / 2)[block]
    np.fill_diagonal(found, 1.0)
    return found


def _check_matrix(laws: Parameters, matrix: Array) -> None:
    faults = {
        "must have 1 on its diagonal, unlike a covariance": np.diag(matrix.diagonal() - 1),
        "must be symmetric": matrix - matrix.T,
        "must lie between −1 and 1": np.maximum(np.abs(matrix) - 1, 0),
    }
    for fault, excess in faults.items():
        if np.abs(excess).max() > _SLACK:
            i, j = divmod(int(np.abs(excess).argmax()), len(matrix))
            entry = f"[{laws._label(i)}, {laws._label(j)}]"
            raise ValueError(f"correlation {fault}, and has {matrix[i, j]:g} at {entry}")
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -_SLACK:
        raise ValueError(
            f"correlation is not positive definite, so no parameters can have it: its least "
            f"eigenvalue is {least:.2g}"
        )
    if least < 1e-12:
        raise ValueError(
            "correlation is singular, not positive definite: some parameter is a function of the "
            "others, so compute it from them in the model"
        )
