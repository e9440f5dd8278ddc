"""A record of consecutive steps of one environment."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aoi_gym.common.aliases import Array, Json


@dataclass(frozen=True)
class Trajectory:
    """Consecutive steps of one environment.

    Attributes:
        observations: The observation before each step, and then the one after the last step.
        decisions: The action of each step, in the checked form that `Dynamics.decide` gives.
        info: Each key of a step's `info`, with an array that has an entry for each step.
    """

    observations: Array
    decisions: Array
    info: Json

    @classmethod
    def from_steps(
        cls, observations: Sequence[Array], decisions: Sequence[Any], infos: Sequence[Json]
    ) -> Self:
        """Stack lists that were collected one step at a time into arrays."""
        info = {key: np.array([step[key] for step in infos]) for key in infos[0]}
        return cls(np.array(observations, dtype=float), np.array(decisions), info)

    @property
    def times(self) -> Array:
        """The time at which each observation was made, starting from 0."""
        return np.append(0.0, np.cumsum(self.info["elapsed"]))
