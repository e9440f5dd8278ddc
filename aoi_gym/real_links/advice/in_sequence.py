"""The replay for a log with no clock: each update takes the next delay, however long it waited."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.waiting.fitting import Goal, Pairs, fit
from aoi_gym.waiting.policies import Table


@dataclass(frozen=True)
class InSequence:
    pairs: Pairs
    goal: Goal

    @property
    def delays(self) -> Array:
        return self.pairs.last

    def part(self, kept: Mask) -> "InSequence":
        return InSequence(self.pairs[np.flatnonzero(kept)], self.goal)

    def fit(self) -> tuple[Table, int]:
        table, bins = fit(self.pairs, self.goal)
        assert isinstance(table, Table)
        return table, bins

    def average(self, policy: Table) -> float:
        return self._average(self._within_cap(policy(self.pairs.observations)))

    def zero_wait(self) -> tuple[float, Array]:
        return self._average(0.0) if len(self.pairs) else np.nan, self.goal.costs(self.pairs, 0.0)

    def _average(self, waits: Array | float) -> float:
        """sum(q) / sum(z + y'), or 0 if no time passes."""
        elapsed = float(np.sum(waits + self.pairs.following))
        return float(self.goal.costs(self.pairs, waits).sum()) / elapsed if elapsed else 0.0

    def _within_cap(self, waits: Array) -> Array:
        goal = self.goal

        def longer(extra: float) -> Array:
            return np.minimum(waits + extra, goal.max_wait)

        def shortfall(extra: float) -> float:
            return goal.min_interval - float(np.mean(self.pairs.last + longer(extra)))

        if shortfall(0) <= 0:
            return waits
        if shortfall(goal.max_wait) >= 0:
            return longer(goal.max_wait)
        return longer(brentq(shortfall, 0, goal.max_wait, xtol=1e-9 * goal.min_interval))
