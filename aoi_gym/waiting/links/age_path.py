"""The receiver's age over time, which is a sawtooth (Figure 3 of the paper).

The age grows at rate 1, and at each delivery it drops to the delay of the delivered update. So two
corners describe each tooth: its foot, just after a delivery, and its peak, just before the next.
"""

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.interfaces.trajectory import Trajectory


def age_path(last_delays: Array, waits: Array, next_delays: Array) -> tuple[Array, Array]:
    """Return the times and the ages of each step's foot and then its peak, if no update is lost."""
    delivery_times = np.append(0.0, np.cumsum(waits + next_delays))
    times = np.column_stack([delivery_times[:-1], delivery_times[1:]])
    ages = np.column_stack([last_delays, last_delays + waits + next_delays])
    return times.ravel(), ages.ravel()


def lost_updates(trajectory: Trajectory) -> Mask:
    """Return a mask of the steps whose update was lost."""
    return trajectory.info.get("lost", np.zeros(len(trajectory.decisions), dtype=bool))


def sawtooth_corners(trajectory: Trajectory, age_column: int) -> tuple[Array, Array]:
    """Return the times and the ages of the corners on any link, up to the last delivery."""
    ages = trajectory.observations[:, age_column]
    delays = trajectory.observations[1:, -1]
    delivered = ~lost_updates(trajectory)
    # At a delivery the age equals the delay. Any age beyond that is time that has passed since.
    time_since_delivery = ages[1:] - delays
    delivery_times = (trajectory.times[1:] - time_since_delivery)[delivered]
    feet = np.append(ages[0], delays[delivered])
    # Lost updates do not change the age, so their time counts as part of one long wait.
    waits = np.diff(delivery_times, prepend=0) - feet[1:]
    return age_path(feet[:-1], waits, feet[1:])
