"""The steps that one link took, and the age over that time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aoi_gym.arrays import Array, Json, Mask


def age_path(last: Array, waits: Array, following: Array) -> tuple[Array, Array]:
    """Times and ages at the foot and the peak of each tooth, where every update arrives."""
    deliveries = np.append(0.0, np.cumsum(waits + following))
    times = np.column_stack([deliveries[:-1], deliveries[1:]])
    return times.ravel(), np.column_stack([last, last + waits + following]).ravel()


@dataclass(frozen=True)
class Path:
    """Consecutive steps of one link. There is one more observation than there are waits."""

    observations: Array
    waits: Array
    info: Json

    @classmethod
    def of(cls, seen: Sequence[Array], waits: Sequence[float], infos: Sequence[Json]) -> "Path":
        info = {key: np.array([one[key] for one in infos]) for key in infos[0]}
        return cls(np.array(seen, dtype=float), np.array(waits, dtype=float), info)

    @property
    def choices(self) -> Array:
        """The time of each observation."""
        return np.append(0.0, np.cumsum(self.info["elapsed"]))

    @property
    def lost(self) -> Mask:
        return self.info.get("lost", np.zeros(len(self.waits), dtype=bool))

    def corners(self, age_column: int) -> tuple[Array, Array]:
        """Times and ages at the foot and the peak of each tooth, up to the last delivery."""
        ages, delays = self.observations[:, age_column], self.observations[1:, -1]
        # An update that arrived did so when the age was its delay.
        arrivals = (self.choices[1:] - (ages[1:] - delays))[~self.lost]
        feet = np.append(ages[0], delays[~self.lost])
        return age_path(feet[:-1], np.diff(arrivals, prepend=0) - feet[1:], feet[1:])
