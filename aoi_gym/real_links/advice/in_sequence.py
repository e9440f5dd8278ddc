"""Replay a log in sequence: each update gets the next delay, however long the sender waited.

This is the paper's model, in which waiting does not affect the delays. It needs no timestamps, but
it is only right if each probe in the log was sent after the reply to the one before.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.waiting.fitting import DelayPairs, Objective, fit_policy
from aoi_gym.waiting.policies import Table


@dataclass(frozen=True)
class SequenceReplay:
    """A `backtest.Replay` over pairs of consecutive delays. Lost probes are ignored."""

    pairs: DelayPairs
    goal: Objective

    @property
    def delays(self) -> Array:
        return self.pairs.last_delays

    def subset(self, kept: Mask) -> "SequenceReplay":
        return SequenceReplay(self.pairs[np.flatnonzero(kept)], self.goal)

    def fit(self) -> tuple[Table, int]:
        table, bins = fit_policy(self.pairs, self.goal)
        assert isinstance(table, Table)
        return table, bins

    def average_penalty(self, policy: Table) -> float:
        return self._average_for_waits(self._meet_rate_cap(policy(self.pairs.observations)))

    def zero_wait(self) -> tuple[float, Array]:
        average = self._average_for_waits(0.0) if len(self.pairs) else np.nan
        return average, self.goal.costs(self.pairs, 0.0)

    def _average_for_waits(self, waits: Array | float) -> float:
        """Return the total penalty divided by the total time, or 0 if no time passes."""
        elapsed = float(np.sum(waits + self.pairs.next_delays))
        return float(self.goal.costs(self.pairs, waits).sum()) / elapsed if elapsed else 0.0

    def _meet_rate_cap(self, waits: Array) -> Array:
        """Add to all waits the smallest constant that meets the rate cap, up to `max_wait`."""
        goal = self.goal

        def longer(extra: float) -> Array:
            return np.minimum(waits + extra, goal.max_wait)

        def shortfall(extra: float) -> float:
            return goal.min_interval - float(np.mean(self.pairs.last_delays + longer(extra)))

        if shortfall(0) <= 0:
            return waits
        if shortfall(goal.max_wait) >= 0:
            return longer(goal.max_wait)
        return longer(brentq(shortfall, 0, goal.max_wait, xtol=1e-9 * goal.min_interval))
