"""One norm for the outputs of a field, in the place of a tolerance for each."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torchlr.linalg.arrays import Array, Indices
from torchlr.linalg.factors import as_square
from torchlr.models import fields
from torchlr.models.outputs import Names

OWN, FIELD = "each", "field"


class Norm(NamedTuple):
    """Attributes:
    groups: the number of each output's field.
    mass: a sparse matrix whose diagonal has the mean 1.
    """

    groups: Indices
    mass: Any

    @staticmethod
    def checked(given: Any) -> Any:
        """None for a tolerance of each output, else "field" or a sparse matrix."""
        if isinstance(given, str):
            if given not in (OWN, FIELD):
                raise ValueError(f'norm must be "{OWN}", "{FIELD}" or a mass matrix, got {given!r}')
            return None if given == OWN else given
        size = as_square("norm", given).shape[0]
        matrix = scipy.sparse.csr_array(
            fields.mass_matrix("norm", given, size, definite=False).to_scipy()
        )
        if not matrix.diagonal().any():
            raise ValueError("norm is zero")
        return matrix / matrix.diagonal().mean()

    @classmethod
    def of(cls, checked: Any, count: int, names: Names | None) -> "Norm | None":
        """Under "field", the outputs of each name are a field of their own."""
        if checked is None:
            return None
        if isinstance(checked, str):
            sizes = [size or 1 for _, size in names or [("", count)]]
            return cls(
                np.repeat(np.arange(len(sizes)), sizes), scipy.sparse.eye_array(count, format="csr")
            )
        if checked.shape[0] != count:
            raise ValueError(f"norm has shape {checked.shape}, and there are {count} outputs")
        return cls(np.zeros(count, np.int64), checked)

    @property
    def weights(self) -> Array:
        """What each output counts for, if their errors are unrelated."""
        return np.asarray(self.mass.diagonal().clip(1e-6))

    def means(self, rows: Array) -> Array:
        """Those over each field, for each row."""
        members = scipy.sparse.eye_array(self.groups.max() + 1, format="csr")[self.groups]
        return np.asarray(rows @ members / np.bincount(self.groups))

    def squares(self, standard: Array) -> Array:
        """The square of each field's norm, for rows of standardised outputs."""
        values = standard / np.sqrt(self.weights)
        return self.means(values * (self.mass @ values.T).T).clip(0)
