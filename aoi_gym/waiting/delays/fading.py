"""A channel that switches between a fast and a slow state in continuous time.

The channel also switches while the source waits, so a wait changes the distribution of the next
delay. `aoi_gym.waiting.links.fading` simulates and solves that problem.
"""

from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_number, check_scale
from aoi_gym.waiting.delays.chain import Chain


class FadingChannel(Chain):
    """An update takes `low` if the channel is fast when it is sent, and `high` if it is slow.

    The channel stays fast for exponential times of mean `fast`, and slow for times of mean `slow`.
    The transitions that it has as a `Chain` are those of a source that never waits.

    Attributes:
        delays: The array [low, high].
        slow_share: The long-run share of time in which the channel is slow.
        switching_rate: The sum of the two rates, which is how fast the state is forgotten.
        mean: The mean delay of an update that is sent at a random time.
    """

    def __init__(self, low: float, high: float, fast: float, slow: float) -> None:
        # With a delay of zero, no time would pass for a source that never waits.
        self.low = check_number("low", low, above=0)
        self.high = check_number("high", high, above=self.low)
        mean_time_fast, mean_time_slow = check_scale("fast", fast), check_scale("slow", slow)
        self.slow_share = mean_time_slow / (mean_time_fast + mean_time_slow)
        self.switching_rate = 1 / mean_time_fast + 1 / mean_time_slow
        self.delays = np.array([self.low, self.high])
        to_slow, to_fast = self.switch_probabilities(np.array([False, True]), self.delays)
        super().__init__(self.delays, [[1 - to_slow, to_slow], [to_fast, 1 - to_fast]])
        self.mean = self.low + self.slow_share * (self.high - self.low)
        self.correlation = np.nan  # It depends on the policy.

    def switch_probabilities(self, is_slow: Any, times: Array) -> Array:
        """Return the probability that the channel is in its other state after each time."""
        other_share = np.where(is_slow, 1 - self.slow_share, self.slow_share)
        return -other_share * np.expm1(-self.switching_rate * times)
