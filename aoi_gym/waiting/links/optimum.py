"""What solving a link gives."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Json
from aoi_gym.interfaces.solver import Optimum

_CHUNK = 2048  # steps at a time, which stay in the cache


@dataclass
class LinkOptimum(Optimum):
    zero_wait_penalty: float

    @abstractmethod
    def action_values(self, observations: Array, waits: Array) -> Array:
        """E[q] - price * interval + E[the next state's relative value], less any term of state."""

    def verdict(self) -> tuple[bool, str]:
        """Whether zero-wait is optimal, and why."""
        if self.zero_wait_penalty <= self.best.ratio * (1 + max(self.best.error, 1e-12)):
            return True, "the solver finds no wait that gains more than its numerical error"
        gain = 100 - 100 * self.best.ratio / self.zero_wait_penalty
        return False, f"the solver finds waits that lower the penalty by {gain:.3g}%"

    def solution_fields(self) -> Json:
        is_optimal, reason = self.verdict()
        return {
            "bound": float(self.best.ratio),
            "zero_wait_penalty": float(self.zero_wait_penalty),
            "zero_wait_optimal": is_optimal,
            "zero_wait_reason": reason,
        }

    def regrets(self, observations: Array, actions: Array) -> Array:
        observations, waits = np.asarray(observations, float), np.asarray(actions, float)
        regrets = np.zeros(len(waits))
        for start in range(0, len(waits), _CHUNK):
            rows = np.arange(start, min(start + _CHUNK, len(waits)))
            best = self.policy(observations[rows])
            differ = best != waits[rows]
            if differ.any():
                seen, rows = observations[rows[differ]], rows[differ]
                with np.errstate(over="ignore", invalid="ignore"):
                    own = self.action_values(seen, waits[rows])
                    regrets[rows] = own - self.action_values(seen, best[differ])
        return np.nan_to_num(regrets, nan=np.inf, posinf=np.inf).clip(0)
