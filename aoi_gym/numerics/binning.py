"""Two ways to group sampled delays. Each numbers its groups from 0, in order, with none empty."""

import numpy as np

from aoi_gym.common.aliases import Array, Indices


def quantile_bins(delays: Array, bins: int) -> Indices:
    """About equally full bins that never split equal delays; one a value if there are that few."""
    values, value, counts = np.unique(delays, return_inverse=True, return_counts=True)
    if len(values) <= bins:
        return value
    middle = (np.cumsum(counts) - counts / 2) / len(delays)
    return _renumber((middle * bins).astype(np.intp))[value]


def round_to_levels(delays: Array, levels: int) -> Indices:
    """At most `levels` groups of near neighbours, fine in the bulk and fine in the tail."""
    values, value = np.unique(delays, return_inverse=True)
    above = values - values[0]
    if len(values) <= levels:
        position = np.arange(len(values))
    else:
        logs = np.log1p(above / np.median(above) * 10)
        position = (logs / logs[-1] * (levels - 1)).astype(np.intp)
    # Levels that a float32 observation could not tell apart become one.
    firsts = np.flatnonzero(np.diff(position, prepend=-1))
    apart = np.append(True, np.diff(values[firsts]) > 1e-6 * values[firsts[1:]])
    return (np.cumsum(apart) - 1)[_renumber(position)][value]


def _renumber(ascending: Indices) -> Indices:
    return np.cumsum(np.diff(ascending, prepend=ascending[0]) > 0)
