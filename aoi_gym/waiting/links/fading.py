"""The fading link, on which the next delay depends on the time between two sends.

The channel is a two-state Markov chain in continuous time. An update takes the delay `low` if it is
sent while the channel is fast, and `high` if it is slow. So a delay Y reveals the channel's state
at the last send, and the next send comes Y + Z later. By then, the channel is slow with probability

    slow_share + (was_slow - slow_share) * exp(-switching * (Y + Z)),

where `slow_share` is the long-run share of time that it is slow. Waiting therefore helps to outlast
a slow spell, but risks wasting a fast one.

This is a semi-Markov decision process with two states, which policy iteration solves. A policy is a
pair of waits, and its stationary distribution and its relative values have closed forms.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Policy, ScalarOrArray
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics.minimising import minimise, scan_points
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.waiting.delays.fading import FadingChannel
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.optimum import LinkOptimum
from aoi_gym.waiting.policies import Table, WaitPolicy

_IS_SLOW = np.array([False, True])  # In every array over the two states, the fast one comes first.
_MAX_ITERATIONS = 100
_TOLERANCE = 1e-12


class FadingLink(Link):
    """A link whose channel switches between a fast and a slow state."""

    name = "fading"
    delay: FadingChannel

    @classmethod
    def is_selected_by(cls, delay: DelayProcess, options: Json) -> bool:
        return isinstance(delay, FadingChannel)

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> "FadingSimulator":
        return FadingSimulator(self, rng, count, memory)

    def expected_intervals(self, observations: Array, waits: Array) -> Array:
        # The mean delay depends on the policy here, so it cannot stand in for the observed one.
        return observations[:, -1] + waits

    def mean_peak_age(self, policy: Policy, interval: float) -> float:
        delays = self.delay.delays
        stationary = self.stationary(policy(delays[:, None]))
        return interval + float(stationary @ delays)

    def stationary(self, waits: Array) -> Array:
        """Return the shares of fast and of slow updates under a pair of waits."""
        p_switch = self.delay.switch_probabilities(_IS_SLOW, self.delay.delays + waits)
        return p_switch[::-1] / p_switch.sum()

    def step_costs(
        self, observations: Array, waits: Array, price: float, slow_value: float = 0.0
    ) -> Array:
        """Return E[q] - price * (Y + Z), plus `slow_value` for a next update that is slow.

        If `slow_value` is the relative value of the slow state, these are the action values.
        """
        channel, area = self.delay, self.penalty.area
        was_slow = observations[:, -1] > (channel.low + channel.high) / 2
        last_delays = channel.delays[was_slow.astype(int)]  # These have no float32 rounding.
        intervals = last_delays + waits
        p_switch = channel.switch_probabilities(was_slow, intervals)
        p_slow = np.where(was_slow, 1 - p_switch, p_switch)
        p_fast = np.where(was_slow, p_switch, 1 - p_switch)
        peak_area = p_fast * area(intervals + channel.low) + p_slow * area(intervals + channel.high)
        return peak_area - area(last_delays) - price * intervals + p_slow * slow_value

    def score(self, policy: Policy) -> PolicyValue:
        value, _ = self._evaluate(policy(self.delay.delays[:, None]))
        return value

    def solve(self) -> LinkOptimum:
        delays = self.delay.delays
        shortest_time = min(self.delay.low, 1 / self.delay.switching_rate)
        candidate_waits = scan_points(shortest_time, self.max_wait, 2)
        waits: Array = np.zeros(2)
        zero_wait, _ = self._evaluate(waits)

        def action_values(price: float, slow_value: float, waits: Array, states: Indices) -> Array:
            return self.step_costs(delays[states, None], waits, price, slow_value)

        for _ in range(_MAX_ITERATIONS):
            value, slow_value = self._evaluate(waits)
            costs = partial(action_values, value.ratio, slow_value)
            better_waits, min_costs = minimise(costs, 2, candidate_waits)
            # A step lasts at least its delay. So the Bellman residual, divided by that delay,
            # bounds how far this policy's average penalty is above the optimum.
            residuals = (costs(waits, np.arange(2)) - min_costs).clip(0) / delays
            error = float(residuals.max()) / (value.ratio or 1.0)
            if error < _TOLERANCE:
                break
            waits = better_waits
        best = PolicyValue(value.ratio, value.cost, value.interval, error + self.rule.error)
        return _FadingOptimum(best, zero_wait.ratio, self, waits, slow_value)

    def _evaluate(self, waits: Array) -> tuple[PolicyValue, float]:
        """Return the value of a pair of waits, and the slow state's value relative to the fast."""
        delays = self.delay.delays
        intervals = delays + waits
        p_switch = self.delay.switch_probabilities(_IS_SLOW, intervals)
        stationary = p_switch[::-1] / p_switch.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            penalties = self.step_costs(delays[:, None], waits, price=0)
            penalties = np.nan_to_num(penalties, nan=np.inf, posinf=np.inf)
            cost, interval = float(stationary @ penalties), float(stationary @ intervals)
            fast_excess, slow_excess = penalties - cost / interval * intervals
            slow_value = (slow_excess - fast_excess) / p_switch.sum()
        return PolicyValue(math.nan, cost, interval, self.rule.error), slow_value


@dataclass
class _FadingOptimum(LinkOptimum):
    """The optimal wait in each of the two states, and the relative value of the slow one."""

    link: FadingLink
    waits: Array
    slow_value: float

    @cached_property
    def policy(self) -> WaitPolicy:
        return Table(self.link.delay.delays, self.waits)

    def action_values(self, observations: Array, waits: Array) -> Array:
        return self.link.step_costs(observations, waits, self.best.price, self.slow_value)

    def occupancy(self) -> OccupancyMeasure:
        observations = self.link.delay.delays[:, None]
        return OccupancyMeasure(observations, self.waits, self.link.stationary(self.waits))


class FadingSimulator:
    """Simulates one fading link on floats, or `count` of them on arrays."""

    def __init__(
        self, link: FadingLink, rng: np.random.Generator, count: int | None, memory: int
    ) -> None:
        self._channel = channel = link.delay
        self._area = link.penalty.area
        self._rng = rng
        self._count = count
        self._exp = math.exp if count is None else np.exp
        was_slow = rng.random((memory,) if count is None else (count, memory)) < channel.slow_share
        self._observations = channel.delays[was_slow.astype(int)].astype(np.float32)
        self._is_slow = bool(was_slow[-1]) if count is None else was_slow[:, -1]
        self._last_delay = self._current_delay()

    def observations(self) -> Array:
        return self._observations.copy()

    def step(self, waits: ScalarOrArray) -> Json:
        last_delay, slow_share = self._last_delay, self._channel.slow_share
        interval = last_delay + waits
        correlation = self._exp(-self._channel.switching_rate * interval)
        p_slow = slow_share + (self._is_slow - slow_share) * correlation
        self._is_slow = self._rng.random(self._count) < p_slow
        next_delay = self._last_delay = self._current_delay()

        if self._observations.shape[-1] > 1:
            self._observations[..., :-1] = self._observations[..., 1:]
        self._observations[..., -1] = next_delay
        penalty = self._area(interval + next_delay) - self._area(last_delay)
        return step_info(penalty, interval, waits + next_delay)

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def _current_delay(self) -> ScalarOrArray:
        return self._channel.low + self._is_slow * (self._channel.high - self._channel.low)
