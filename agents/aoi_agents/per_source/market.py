"""The price of a request for a channel, and the rewards that it gives each source.

A source that requests a channel pays the *channel price*, whether or not it is served. The price
rises while the requests exceed a target, and otherwise falls towards zero. The number of requests
varies by about its square root, so the target exceeds the number of channels by a share of that, or
channels would often stay idle. A source's reward is

    -(its penalty + the price if it made a request - its running mean of both) / unit

The *unit* is the price plus a few times the usual deviation of a penalty from its mean. Rewards are
then of a moderate size in any units, even if the channels are so plentiful that they are free.
"""

import copy

import numpy as np

from aoi_agents.per_source.sources import Sources
from aoi_gym.agent_api import Array, Json, Mask, check_number

_MAX_RATE = 0.1  # However large a batch is, one step moves a running value by at most this share.
_MIN_DEVIATION = 1e-6  # The deviation never falls below this share of its first value.
_STORED = ("price", "deviation", "mean_penalties", "mean_requests", "updates")


class Market:
    """The price and the running means. They start from guesses that need no steps.

    Args:
        sources: The sources, and the number of channels.
        settings: Those of the group `released.per-source` in `presets.toml`.

    Attributes:
        price: The channel price.
        deviation: The running mean of the distance between a penalty and its source's mean.
        mean_penalties: The running mean of each source's penalty.
        mean_requests: The running mean of each source's requests in a slot.
        updates: How many steps of the batch have been settled.
    """

    def __init__(self, sources: Sources, settings: Json) -> None:
        first_price, overbooking, self._price_steps, self._mean_steps, self._deviations = (
            check_number(key, settings[key], above=0)
            for key in ("first_price", "overbooking", "price_steps", "mean_steps", "deviations")
        )
        channels, guess = sources.layout.channels, first_price * float(sources.units.mean())
        self._target_requests = channels + overbooking * channels**0.5
        self.price = guess if sources.count > channels else 0.0
        self.deviation = guess * min(channels / sources.count, 1)
        self._min_deviation = _MIN_DEVIATION * self.deviation
        self.mean_penalties = np.zeros(sources.count)
        self.mean_requests = np.zeros(sources.count)
        self.updates = 0

    @property
    def unit(self) -> float:
        """The penalty that lowers a reward by 1."""
        return self.price + self._deviations * self.deviation

    @property
    def request_cost(self) -> float:
        """By how much a request lowers a reward, which is less than 1."""
        return float(self.price / self.unit)

    def settle(self, penalties: Array, requests: Mask) -> Array:
        """Return the rewards of a step, with a row for each simulation, and move the price."""
        steps = len(penalties)
        self.updates += 1
        rate = min(steps / self._mean_steps, _MAX_RATE)
        mean_rate = max(rate, 1 / self.updates)  # At first, all steps so far weigh the same.
        self.mean_penalties += mean_rate * (penalties.mean(axis=0) - self.mean_penalties)
        self.mean_requests += mean_rate * (requests.mean(axis=0) - self.mean_requests)
        excess = penalties - self.mean_penalties
        self.deviation += rate * (max(abs(excess).mean(), self._min_deviation) - self.deviation)
        rewards = -(excess + self.price * (requests - self.mean_requests)) / self.unit

        # The surplus is capped, or the price would soar before an untrained policy could respond.
        surplus = min(requests.sum() / steps / self._target_requests - 1, 1)
        change = min(steps / self._price_steps, _MAX_RATE) * self.unit * surplus
        self.price = max(self.price + change, 0.0)
        return rewards

    def state(self) -> Json:
        """Return a copy of all that changes in training. Checkpoints store it under these names."""
        return {name: copy.copy(getattr(self, name)) for name in _STORED}

    def restore(self, state: Json) -> None:
        """Continue from what `state` returned."""
        for name in _STORED:
            setattr(self, name, copy.copy(state[name]))
