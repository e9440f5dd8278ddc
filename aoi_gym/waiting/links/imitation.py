"""Fitting a small table to the waits of some recorded steps.

A policy that can only be sampled has a noisy score. The table resembles that policy but can be
scored exactly, so scoring uses it as a control variate.
"""

import numpy as np
from scipy.ndimage import distance_transform_edt

from aoi_gym.common.aliases import Array
from aoi_gym.numerics.binning import round_to_levels
from aoi_gym.waiting.policies import Grid, Table, WaitPolicy

_BINS_PER_AXIS = 24


def imitate(observations: Array, waits: Array, state: tuple[str, ...]) -> WaitPolicy:
    """Bin the steps by the link's state and the last delay, and take the mean wait in each cell.

    `state` names the observations' first column, as in ("charge",), or is empty if they hold only
    delays. A cell that holds no step gets the wait of the nearest cell that does.
    """
    states = observations[:, 0] if state else np.zeros(len(waits))
    last_delays = observations[:, -1]
    rows = round_to_levels(states, _BINS_PER_AXIS)
    columns = round_to_levels(last_delays, _BINS_PER_AXIS)

    totals, counts = np.zeros((2, rows.max() + 1, columns.max() + 1))
    np.add.at(totals, (rows, columns), waits)
    np.add.at(counts, (rows, columns), 1)
    _, nearest_filled = distance_transform_edt(counts == 0, return_indices=True)
    mean_waits = totals[tuple(nearest_filled)] / counts[tuple(nearest_filled)]

    levels = np.bincount(rows, states) / np.bincount(rows)
    delays = np.bincount(columns, last_delays) / np.bincount(columns)
    return Grid(levels, delays, mean_waits, state) if state else Table(delays, mean_waits[0])
