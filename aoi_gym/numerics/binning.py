"""Two ways to group measured delays.

Each function returns the group of every delay. Groups are numbered from 0 in order of increasing
delay, and none is empty.
"""

import numpy as np

from aoi_gym.common.aliases import Array, Indices


def quantile_bins(delays: Array, bins: int) -> Indices:
    """Group delays into at most `bins` bins that are about equally full.

    Equal delays always share a bin. If there are few distinct values, each has a bin of its own.
    """
    values, value_of_delay, counts = np.unique(delays, return_inverse=True, return_counts=True)
    if len(values) <= bins:
        return value_of_delay
    quantile_of_value = (np.cumsum(counts) - counts / 2) / len(delays)
    return _renumber((quantile_of_value * bins).astype(np.intp))[value_of_delay]


def round_to_levels(delays: Array, levels: int) -> Indices:
    """Group delays into at most `levels` groups of nearly equal ones.

    The groups are evenly spaced near the shortest delay, and logarithmically further out. So they
    resolve both the typical delays and a long tail.
    """
    values, value_of_delay = np.unique(delays, return_inverse=True)
    if len(values) <= levels:
        group = np.arange(len(values))
    else:
        # The spacing turns logarithmic at a tenth of the median distance from the shortest delay.
        excess = values - values[0]
        logs = np.log1p(excess / np.median(excess) * 10)
        group = (logs / logs[-1] * (levels - 1)).astype(np.intp)
    # Merge neighbouring groups that a float32 observation could not tell apart.
    smallest = values[np.flatnonzero(np.diff(group, prepend=-1))]
    is_distinct = np.append(True, np.diff(smallest) > 1e-6 * smallest[1:])
    merged_group = np.cumsum(is_distinct) - 1
    return merged_group[_renumber(group)][value_of_delay]


def _renumber(ascending: Indices) -> Indices:
    """Close the gaps in sorted labels, so that [2, 2, 5] becomes [0, 0, 1]."""
    return np.cumsum(np.diff(ascending, prepend=ascending[0]) > 0)
