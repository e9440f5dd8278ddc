"""A small table that waits about as long as some observed steps did."""

import numpy as np
from scipy.ndimage import distance_transform_edt

from aoi_gym.common.aliases import Array
from aoi_gym.numerics.binning import round_to_levels
from aoi_gym.waiting.policies import Grid, Table, WaitPolicy

_KNOTS = 24


def imitate(observations: Array, waits: Array, state: tuple[str, ...]) -> WaitPolicy:
    """The mean wait in each cell of states and last delays. An empty cell copies the nearest."""
    states = observations[:, 0] if state else np.zeros(len(waits))
    rows, columns = (round_to_levels(values, _KNOTS) for values in (states, observations[:, -1]))
    totals, counts = np.zeros((2, rows.max() + 1, columns.max() + 1))
    np.add.at(totals, (rows, columns), waits)
    np.add.at(counts, (rows, columns), 1)
    nearest = tuple(distance_transform_edt(counts == 0, return_indices=True)[1])
    table = totals[nearest] / counts[nearest]
    levels = np.bincount(rows, states) / np.bincount(rows)
    delays = np.bincount(columns, observations[:, -1]) / np.bincount(columns)
    return Grid(levels, delays, table, state) if state else Table(delays, table[0])
