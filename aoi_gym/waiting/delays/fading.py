"""A channel that is fast or slow for spells of time, so that a wait changes the next delay."""

from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_number
from aoi_gym.waiting.delays.chain import Chain


class FadingChannel(Chain):
    """Updates take low or high, as the channel switches between spells of means fast and slow.

    As a chain, these are the delays of a sender that never waits. `mean` is the channel's own.
    """

    def __init__(self, low: float, high: float, fast: float, slow: float) -> None:
        # With no delay at all, a sender that never waits would stop the clock.
        self.low = check_number("low", low, above=0)
        self.high = check_number("high", high, above=self.low)
        fast = check_number(
            "fast", check_number("fast", fast, above=0), at_least=1e-30, at_most=1e30
        )
        slow = check_number(
            "slow", check_number("slow", slow, above=0), at_least=1e-30, at_most=1e30
        )
        self.slow_share, self.switching = slow / (fast + slow), 1 / fast + 1 / slow
        self.delays = np.array([self.low, self.high])
        to_slow, to_fast = self.switch_chances(np.array([False, True]), self.delays)
        super().__init__(self.delays, [[1 - to_slow, to_slow], [to_fast, 1 - to_fast]])
        self.mean = self.low + self.slow_share * (self.high - self.low)
        self.correlation = np.nan  # it depends on the waits

    def switch_chances(self, is_slow: Any, times: Array) -> Array:
        """That the channel is in its other state after these times."""
        other_share = np.where(is_slow, 1 - self.slow_share, self.slow_share)
        return -other_share * np.expm1(-self.switching * times)
