"""The fading link: the next delay's law depends on the time between two sends.

Its states are the two delays, so policy iteration needs no linear algebra.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Policy, ScalarOrArray
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.numerics.minimising import minimise, scan_points
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.waiting.delays.fading import FadingChannel
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.optimum import LinkOptimum
from aoi_gym.waiting.policies import Table, WaitPolicy

_IS_SLOW = np.array([False, True])


class FadingLink(Link):
    name = "fading"
    delay: FadingChannel

    @classmethod
    def is_asked_for(cls, delay: DelayProcess, options: Json) -> bool:
        return isinstance(delay, FadingChannel)

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> "_Simulator":
        return _Simulator(self, rng, count, memory)

    def expected_intervals(self, observations: Array, waits: Array) -> Array:
        return observations[:, -1] + waits

    def step_costs(
        self, observations: Array, waits: Array, price: float, slowness: float = 0.0
    ) -> Array:
        """With `slowness`, the relative value of a slow delay, these are the action values."""
        channel, area = self.delay, self.penalty.area
        is_slow = observations[:, -1] > (channel.low + channel.high) / 2
        last = channel.delays[is_slow.astype(int)]
        switch = channel.switch_chances(is_slow, last + waits)
        slow, fast = np.where(is_slow, [1 - switch, switch], [switch, 1 - switch])
        peak = fast * area(last + waits + channel.low) + slow * area(last + waits + channel.high)
        return peak - area(last) - price * (last + waits) + slow * slowness

    def score(self, policy: Policy) -> PolicyValue:
        return self._evaluate(policy(self.delay.delays[:, None]))[0]

    def solve(self) -> LinkOptimum:
        states = self.delay.delays[:, None]
        waits: Array = np.zeros(2)
        points = scan_points(min(self.delay.low, 1 / self.delay.switching), self.max_wait, 2)
        at_once = self._evaluate(waits)[0]

        def action_values(price: float, slowness: float, waits: Array, rows: Indices) -> Array:
            return self.step_costs(states[rows], waits, price, slowness)

        for _ in range(100):
            point, slowness = self._evaluate(waits)
            cost = partial(action_values, point.ratio, slowness)
            better, least = minimise(cost, 2, points)
            # The Bellman residual for each unit of time bounds the distance to the optimum.
            residual = (cost(waits, np.arange(2)) - least).clip(0) / states[:, 0]
            error = float(residual.max()) / (point.ratio or 1.0)
            if error < 1e-12:
                break
            waits = better
        best = PolicyValue(point.ratio, point.cost, point.interval, error + self.rule.error)
        return _Optimum(best, at_once.ratio, self, waits, slowness)

    def _evaluate(self, waits: Array) -> tuple[PolicyValue, float]:
        """The score of a wait for each delay, and the relative value of the slow one."""
        delays = self.delay.delays
        switch = self.delay.switch_chances(_IS_SLOW, delays + waits)
        shares = switch[::-1] / switch.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            costs = np.nan_to_num(
                self.step_costs(delays[:, None], waits, 0), nan=np.inf, posinf=np.inf
            )
            cost, interval = float(shares @ costs), float(shares @ (delays + waits))
            fast, slow = costs - cost / interval * (delays + waits)
            return PolicyValue(math.nan, cost, interval, self.rule.error), (
                slow - fast
            ) / switch.sum()


@dataclass
class _Optimum(LinkOptimum):
    link: FadingLink
    waits: Array
    slowness: float

    @cached_property
    def policy(self) -> WaitPolicy:
        return Table(self.link.delay.delays, self.waits)

    def action_values(self, observations: Array, waits: Array) -> Array:
        return self.link.step_costs(observations, waits, self.best.price, self.slowness)


class _Simulator:
    def __init__(
        self, link: FadingLink, rng: np.random.Generator, count: int | None, memory: int
    ) -> None:
        channel = link.delay
        self._channel, self._area, self._rng, self._count = channel, link.penalty.area, rng, count
        self._exp = math.exp if count is None else np.exp
        is_slow = rng.random((memory,) if count is None else (count, memory)) < channel.slow_share
        self._seen = channel.delays[is_slow.astype(int)].astype(np.float32)
        self._is_slow = bool(is_slow[-1]) if count is None else is_slow[:, -1]
        self._last = self._delays()

    def observations(self) -> Array:
        return self._seen.copy()

    def step(self, waits: ScalarOrArray) -> Json:
        last, share = self._last, self._channel.slow_share
        interval = last + waits
        memory = self._exp(-self._channel.switching * interval)
        self._is_slow = self._rng.random(self._count) < share + (self._is_slow - share) * memory
        following = self._last = self._delays()
        if self._seen.shape[-1] > 1:
            self._seen[..., :-1] = self._seen[..., 1:]
        self._seen[..., -1] = following
        penalty = self._area(interval + following) - self._area(last)
        return step_info(penalty, interval, waits + following)

    def _delays(self) -> ScalarOrArray:
        return self._channel.low + self._is_slow * (self._channel.high - self._channel.low)
