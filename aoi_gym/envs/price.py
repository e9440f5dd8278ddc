"""The blind track's price, learned from experience alone."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import gymnasium as gym

from aoi_gym.common.aliases import Array, Json
from aoi_gym.envs.shared import reward

# Dual ascent alone overshoots, since a learner answers a new price late. A term proportional to
# the recent shortfall damps it.
_PROPORTIONAL = 2.0
_RECENT_STEPS = 1000
_ASCENT_STEPS = 6000  # a shortfall of 100% takes this long to raise the price e-fold

# A long run meets delays so rare that one alone would move the price for the rest of it.
_SETTLED_STEPS = 100_000
_LARGEST_RISE = 0.02

_MOST_DISCOUNTED = 0.4  # freaks may also be real, so they never lose more of the mean than this
_MOST_FREAKS = 15  # penalties that come more often than this are no freaks


@dataclass
class _Means:
    """Running means of a penalty and an interval, in which step t weighs t^forgetting.

    A few freak penalties would lift the mean for good. So the largest count only up to where the
    tail of the next ones points: from rank 4^(depth + 1) to rank 4^depth is one step of that tail,
    and `depth` more such steps reach rank 1.
    """

    forgetting: int
    depth: int
    calm_after: float = math.inf  # steps, from when on no one step may more than double the mean
    steps: int = 0
    penalty: float = 0.0
    interval: float = 0.0
    largest: list[tuple[float, float]] = field(default_factory=list)  # penalties, with weights
    freaks: float = 0.0  # their weighted excess over the tail, not yet divided by `_all_weights`

    @property
    def usual_penalty(self) -> float:
        """Without the freaks' excess."""
        excess = self.freaks / self._all_weights if self.steps else 0.0
        return self.penalty - min(excess, _MOST_DISCOUNTED * self.penalty)

    @property
    def _all_weights(self) -> float:
        return self.steps ** (self.forgetting + 1)

    def add(self, penalty: float, interval: float, count: int, whole: float) -> None:
        """`whole` is the mean penalty of which this one is a part."""
        self.steps += count
        weight = 1 - (1 - count / self.steps) ** (self.forgetting + 1)
        change = weight * (penalty - self.penalty)
        if self.steps > _SETTLED_STEPS and whole:
            change = min(change, max(_LARGEST_RISE, weight) * whole)
        elif self.steps > self.calm_after and whole:
            change = min(change, whole)
        self._rank(count * (self.penalty + change / weight), weight * self._all_weights / count)
        self.penalty += change
        self.interval += weight * (interval - self.interval)

    def _rank(self, penalty: float, weight: float) -> None:
        kept = 4 ** (self.depth + 1)
        if len(self.largest) == kept and penalty <= self.largest[-1][0]:
            return
        self.largest = sorted([*self.largest, (penalty, weight)], reverse=True)[:kept]
        if len(self.largest) == kept and (far := self.largest[-1][0]) > 0:
            near = self.largest[kept // 4 - 1][0]
            limit = math.prod([near] + [near / far] * self.depth)
            limit = max(limit, self.largest[_MOST_FREAKS][0])
            self.freaks = sum(own * (size - limit) for size, own in self.largest if size > limit)


@dataclass
class PriceLearner:
    """The running ratio of penalty to time, raised by dual ascent while the rate cap binds.

    Early blunders must be forgotten, so recent steps weigh most. But the part of a step that no
    policy changes holds no blunders, and most of the noise. Where it is known, it is averaged
    evenly over the whole run, and more of its tail is trusted.

    The ascent moves the whole price, not a multiplier on top of the ratio, so that a binding cap
    shields the price from the ratio's heavy-tailed noise.
    """

    recent: _Means = field(default_factory=lambda: _Means(forgetting=2, depth=2))
    fixed: _Means = field(default_factory=lambda: _Means(forgetting=0, depth=3, calm_after=1000))
    level: float = 0.0  # the price that the cap calls for
    shortfall: float = 0.0  # the recent relative shortfall of the interval

    @classmethod
    def restored(cls, fields: Json) -> Self:
        """From `asdict` of one. Older checkpoints hold the recent means alone, among the rest."""
        ascent = {key: fields[key] for key in ("level", "shortfall")}
        recent = fields.get("recent") or {key: fields[key] for key in fields.keys() - ascent}
        new = cls()
        fixed = replace(new.fixed, **fields.get("fixed", {}))
        return cls(replace(new.recent, **recent), fixed, **ascent)

    def to_checkpoint(self) -> Json:
        """Return the learner's state, from which `restored` rebuilds it."""
        return asdict(self)

    @property
    def price(self) -> float:
        return max(self._ratio, self.level * math.exp(_PROPORTIONAL * self.shortfall))

    @property
    def _ratio(self) -> float:
        penalty = self.recent.usual_penalty + self.fixed.usual_penalty
        interval = self.recent.interval + self.fixed.interval
        return penalty / interval if interval else 0.0

    def update(
        self,
        penalty: float,
        interval: float,
        cost: float,
        count: int = 1,
        fixed: Sequence[float] = (),
    ) -> None:
        """Takes the means of `info` over `count` steps, and of any zero-wait outcome."""
        whole, luck = self.recent.penalty + self.fixed.penalty, 0.0
        if fixed and self.fixed.steps == self.recent.steps:  # both must cover the same steps
            self.fixed.add(fixed[0], fixed[1], count, whole)
            self.recent.add(penalty - fixed[0], interval - fixed[1], count, whole)
            luck = fixed[1] - self.fixed.interval  # delays that happened to be long meet no cap
        else:
            self.recent.add(penalty, interval, count, whole)
        if cost:
            shortfall = (cost + luck) / (cost + interval)
            self.shortfall += min(count / _RECENT_STEPS, 1) * (shortfall - self.shortfall)
            rise = math.exp(min(count / _ASCENT_STEPS, 1) * self.shortfall)
            self.level = min(max(self.level * rise, self._ratio / 2), 1e4 * self._ratio)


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
