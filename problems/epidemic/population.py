"""The sizes of five age bands, and their contacts."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from torchlr.problems.epidemic.tables import read_table

Array = NDArray[np.float64]

PLACES = ("home", "work", "school", "other")


class Population(NamedTuple):
    sizes: Array
    contacts: Array
    """For each of `PLACES`: the daily contacts of a person in band i with people in band j."""


def read_population(folder: Path) -> Population:
    sizes = read_table(folder, "pop", 5, 1)
    contacts = [read_table(folder, f"Contact_{place}", 5, 5) for place in PLACES]
    return Population(sizes, np.array(contacts))


def made_up_population() -> Population:
    """A population of no real country. Contacts are a_i a_j exp(−|i − j| / 2) N_j / N̄, with an
    activity a for each place and band."""
    sizes = 1e6 * np.array([13.0, 15.0, 15.0, 10.0, 3.0])
    bands = np.arange(5)
    activities = np.array(
        [
            [0.9, 0.9, 0.9, 0.9, 0.7],
            [0.2, 1.3, 1.2, 0.3, 0],
            [1.4, 0.3, 0.2, 0, 0],
            [0.6, 1.1, 1.1, 1.1, 0.6],
        ]
    )
    mixing = np.exp(-np.abs(bands[:, None] - bands) / 2) * sizes / sizes.mean()
    return Population(sizes, activities[:, :, None] * activities[:, None] * mixing)
