"""The age over time."""

import numpy as np

from aoi_gym.arrays import Array


def age_path(last: Array, waits: Array, following: Array) -> tuple[Array, Array]:
    """Times and ages at the foot and the peak of each tooth."""
    deliveries = np.append(0.0, np.cumsum(waits + following))
    times = np.column_stack([deliveries[:-1], deliveries[1:]])
    return times.ravel(), np.column_stack([last, last + waits + following]).ravel()
