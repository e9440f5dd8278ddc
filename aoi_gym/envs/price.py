"""The blind track's price, learned from experience alone."""

import math
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from aoi_gym.arrays import Array, Json
from aoi_gym.envs.core import reward

# Dual ascent alone overshoots, since a learner answers a new price late. A term proportional to
# the recent shortfall damps it.
_PROPORTIONAL = 2.0
_RECENT_STEPS = 1000
_ASCENT_STEPS = 6000  # a shortfall of 100% takes this long to raise the price e-fold

# A long run meets delays so rare that one alone would move the price for the rest of it.
_SETTLED_STEPS = 100_000
_LARGEST_RISE = 0.02

# A few freak penalties would lift the price for good. So the largest count only up to where the
# tail of the next ones points: rank 16 over rank 64 is one step of that tail, and two more reach
# rank 1. Freaks may also be real, so they never lose more than a share of the whole penalty.
_NEAR_RANK, _FAR_RANK, _MOST_DISCOUNTED = 16, 64, 0.4


@dataclass
class PriceLearner:
    """The running ratio of penalty to time, raised by dual ascent while the rate cap binds.

    The ascent moves the whole price, not a multiplier on top of the ratio, so that a binding cap
    shields the price from the ratio's heavy-tailed noise.
    """

    steps: int = 0
    penalty: float = 0.0
    interval: float = 0.0
    level: float = 0.0  # the price that the cap calls for
    shortfall: float = 0.0  # the recent relative shortfall of the interval
    largest: list[tuple[float, float]] = field(default_factory=list)  # penalties, with weights
    freaks: float = 0.0  # their weighted excess over the tail; weights are times steps^3

    @property
    def price(self) -> float:
        return max(self._ratio, self.level * math.exp(_PROPORTIONAL * self.shortfall))

    @property
    def _ratio(self) -> float:
        if not self.interval:
            return 0.0
        discount = min(self.freaks / self.steps**3, _MOST_DISCOUNTED * self.penalty)
        return (self.penalty - discount) / self.interval

    def update(self, penalty: float, interval: float, cost: float, count: int = 1) -> None:
        """Takes the means of `info` over `count` steps."""
        self.steps += count
        # Step t weighs t^2, which forgets early blunders and still averages over half the run.
        weight = 1 - (1 - count / self.steps) ** 3
        change = weight * (penalty - self.penalty)
        if self.steps > _SETTLED_STEPS and self.penalty:
            change = min(change, max(_LARGEST_RISE, weight) * self.penalty)
        counted = count * (self.penalty + change / weight)
        if len(self.largest) < _FAR_RANK or counted > self.largest[-1][0]:
            self._rank(counted, weight * self.steps**3 / count)
        self.penalty += change
        self.interval += weight * (interval - self.interval)
        if cost:
            shortfall = cost / (cost + interval)
            self.shortfall += min(count / _RECENT_STEPS, 1) * (shortfall - self.shortfall)
            rise = math.exp(min(count / _ASCENT_STEPS, 1) * self.shortfall)
            self.level = min(max(self.level * rise, self._ratio / 2), 1e4 * self._ratio)

    def _rank(self, penalty: float, weight: float) -> None:
        self.largest = sorted([*self.largest, (penalty, weight)], reverse=True)[:_FAR_RANK]
        if len(self.largest) == _FAR_RANK and (far := self.largest[-1][0]) > 0:
            near = self.largest[_NEAR_RANK - 1][0]
            limit = near * (near / far) * (near / far)
            self.freaks = sum(own * (size - limit) for size, own in self.largest if size > limit)


class LearnedPrice(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """Recomputes the reward at a price that it learns from the steps so far, across episodes.

    Make the inner environment with `price=0`, and the oracle is never called at all. A few freak
    penalties count only as much as the tail of the others suggests, and after 100,000 steps no one
    step raises the price by more than 2%.
    """

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._learner = PriceLearner()

    @property
    def price(self) -> float:
        """The price of the next step."""
        return self._learner.price

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, Json]:
        observation, _, terminated, truncated, info = self.env.step(action)
        earned = reward(info, self.price)
        self._learner.update(info["penalty"], info["interval"], info["cost"])
        return observation, earned, terminated, truncated, info
