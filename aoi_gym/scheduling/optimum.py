"""What the solutions of all scheduling problems share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.solver import Optimum
from aoi_gym.scheduling.actions import ActionLayout

_ENTRIES_AT_ONCE = 200_000  # Steps times sources, which bounds the memory that regrets take.


@dataclass
class SchedulingOptimum(Optimum):
    """The optimum of a scheduling problem, or the bound that stands in for it."""

    action_layout: ActionLayout

    def regrets(self, observations: Array, actions: Array) -> Array:
        observations, actions = np.asarray(observations), np.asarray(actions)
        if len(observations) != len(actions):
            raise InputError(
                f"there are {len(observations)} observations but {len(actions)} actions"
            )
        regrets = np.zeros(len(actions))
        length = _ENTRIES_AT_ONCE // self.action_layout.size + 1
        for start in range(0, len(actions), length):
            rows = slice(start, start + length)
            picks = self.action_layout.decide(actions[rows], len(actions[rows]))
            regrets[rows] = self._regrets(observations[rows], picks)
        return regrets

    @abstractmethod
    def _regrets(self, observations: Array, picks: Mask) -> Array:
        """Return the regrets of a limited number of checked decisions."""
