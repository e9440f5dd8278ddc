"""The age over the steps that one link took."""

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.interfaces.trajectory import Trajectory


def age_path(last: Array, waits: Array, following: Array) -> tuple[Array, Array]:
    """Times and ages at the foot and the peak of each tooth, where every update arrives."""
    deliveries = np.append(0.0, np.cumsum(waits + following))
    times = np.column_stack([deliveries[:-1], deliveries[1:]])
    return times.ravel(), np.column_stack([last, last + waits + following]).ravel()


def lost(path: Trajectory) -> Mask:
    return path.info.get("lost", np.zeros(len(path.decisions), dtype=bool))


def corners(path: Trajectory, age_column: int) -> tuple[Array, Array]:
    """Times and ages at the foot and the peak of each tooth, up to the last delivery."""
    ages, delays = path.observations[:, age_column], path.observations[1:, -1]
    arrived = ~lost(path)
    # An update that arrived did so when the age was its delay.
    arrivals = (path.times[1:] - (ages[1:] - delays))[arrived]
    feet = np.append(ages[0], delays[arrived])
    return age_path(feet[:-1], np.diff(arrivals, prepend=0) - feet[1:], feet[1:])
