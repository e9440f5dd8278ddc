"""The result of solving a link, and the regrets that follow from it.

The *regret* of a wait is how much its action value, which is a cost, exceeds that of the best wait.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Json
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.interfaces.solver import Optimum
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.wait_limit import max_wait_note

_CHUNK_SIZE = 2048  # The arrays for this many steps fit in the processor's cache.


@dataclass
class LinkOptimum(Optimum):
    """The optimum of a link. Each kind of link adds `policy`, `action_values` and `occupancy`.

    Attributes:
        zero_wait_penalty: The average penalty of the policy that never waits.
        link: The link that was solved.
    """

    zero_wait_penalty: float
    link: Link

    @abstractmethod
    def occupancy(self) -> OccupancyMeasure:
        """Return the optimal policy's observations and waits, with their shares of all steps.

        This may be approximate. It is used only to see whether `max_wait` is worth a note.
        """

    @abstractmethod
    def action_values(self, observations: Array, waits: Array) -> Array:
        """Return the cost Q(s, z) of each wait z, if the optimal policy is followed afterwards.

        This is E[penalty] - price * E[interval] + E[the relative value of the next state], up to a
        term that depends only on the observation s. Lower is better.
        """

    def zero_wait_verdict(self) -> tuple[bool, str]:
        """Return whether zero-wait is optimal, and the reason."""
        if self.zero_wait_penalty <= self.best.ratio * (1 + max(self.best.error, 1e-12)):
            return True, "the solver finds no wait that gains more than its numerical error"
        percent = 100 - 100 * self.best.ratio / self.zero_wait_penalty
        return False, f"the solver finds waits that lower the penalty by {percent:.3g}%"

    def solution_fields(self) -> Json:
        is_optimal, reason = self.zero_wait_verdict()
        note = max_wait_note(self.link, self.best, self.occupancy(), self.action_values)
        return {
            "bound": float(self.best.ratio),
            "zero_wait_penalty": float(self.zero_wait_penalty),
            "zero_wait_optimal": is_optimal,
            "zero_wait_reason": reason,
            "notes": (note,) if note else (),
        }

    def regrets(self, observations: Array, actions: Array) -> Array:
        observations, waits = np.asarray(observations, float), np.asarray(actions, float).ravel()
        if len(observations) != len(waits):
            raise InputError(f"there are {len(observations)} observations but {len(waits)} waits")
        regrets = np.zeros(len(waits))
        for start in range(0, len(waits), _CHUNK_SIZE):
            rows = np.arange(start, min(start + _CHUNK_SIZE, len(waits)))
            best_waits = self.policy(observations[rows])
            differs = best_waits != waits[rows]
            if not differs.any():
                continue
            rows = rows[differs]
            with np.errstate(over="ignore", invalid="ignore"):
                chosen = self.action_values(observations[rows], waits[rows])
                best = self.action_values(observations[rows], best_waits[differs])
                regrets[rows] = chosen - best
        # A NaN comes from a penalty that overflowed, and a negative value from numerical error.
        return np.nan_to_num(regrets, nan=np.inf, posinf=np.inf).clip(0)
