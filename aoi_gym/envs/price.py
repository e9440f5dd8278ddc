"""Learning the price of time in the reward from experience alone.

A step's reward is `price * interval - penalty`, where the interval is the time between two sends.
At the optimal price, maximising the reward also minimises the long-run average penalty. That price
is the optimal average penalty, plus a Lagrange multiplier if a rate cap (`max_rate`) binds.

An agent that gets no help from the solver (the "blind" track of the benchmark) uses the estimate

    price = max(ratio, cap price).

The *ratio* is the mean penalty divided by the mean interval so far. As the agent improves at that
price the ratio falls, which is Dinkelbach's iteration in an online form.

The *cap price* is found by dual ascent: it rises while the agent sends more often than the rate cap
allows, and falls while it does not. The usual method would add a multiplier to the ratio. Taking
the maximum has the advantage that, while the cap binds, the ratio's noise does not reach the price.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import gymnasium as gym

from aoi_gym.common.aliases import Array, Json
from aoi_gym.envs.running_means import RunningMeans
from aoi_gym.envs.shared import reward

# The *shortfall* is the fraction by which intervals are shorter than the rate cap's minimum.
_SHORTFALL_STEPS = 1000  # The shortfall is averaged over about this many recent steps.
_ASCENT_STEPS = 6000  # A shortfall of 100% takes this many steps to multiply the price by e.

# Dual ascent alone overshoots, since an agent responds to a new price only after some time. A term
# that is proportional to the shortfall damps it, as in a PI controller.
_PROPORTIONAL_GAIN = 2.0

# The cap price is kept between these multiples of the ratio. The floor lets it take over soon after
# the cap starts to bind, and the ceiling stops it from overflowing if the cap is never met.
_MIN_CAP_PRICE = 0.5
_MAX_CAP_PRICE = 1e4

# Checkpoints store these attributes under the names that they had in earlier releases.
_STORED_KEYS = {
    "zero_wait": "fixed",
    "cap_price": "level",
    "recency": "forgetting",
    "tail_depth": "depth",
    "limit_after": "calm_after",
    "outlier_excess": "freaks",
}
_ATTRIBUTE_NAMES = {key: name for name, key in _STORED_KEYS.items()}


@dataclass
class PriceLearner:
    """Estimates the price from the `info` of the steps so far.

    An agent's early mistakes must be forgotten, so recent steps have the most weight. But what a
    step would have cost with no wait contains none of those mistakes, and most of the noise. Where
    that zero-wait part is known, it is averaged separately and evenly over the whole run.

    Attributes:
        recent: The mean penalty and the mean interval, less the parts that `zero_wait` holds.
        zero_wait: The mean penalty and the mean interval that the same steps would have had with no
            wait. Both stay 0 if `update` is never given them.
        cap_price: The price that dual ascent has reached.
        shortfall: The fraction by which recent intervals fall short of the rate cap's minimum. It
            is negative while the cap is met.
    """

    # Step t has the weight t ** recency. The other arguments set how firmly huge penalties are
    # limited, as `running_means.py` explains.
    recent: RunningMeans = field(default_factory=lambda: RunningMeans(recency=2, tail_depth=2))
    zero_wait: RunningMeans = field(
        default_factory=lambda: RunningMeans(recency=0, tail_depth=3, limit_after=1000)
    )
    cap_price: float = 0.0
    shortfall: float = 0.0

    @property
    def price(self) -> float:
        """The current estimate of the optimal price."""
        return max(self._ratio, self.cap_price * math.exp(_PROPORTIONAL_GAIN * self.shortfall))

    @property
    def _ratio(self) -> float:
        penalty = self.recent.robust_penalty + self.zero_wait.robust_penalty
        interval = self.recent.interval + self.zero_wait.interval
        return penalty / interval if interval else 0.0

    def update(
        self,
        penalty: float,
        interval: float,
        cost: float,
        count: int = 1,
        zero_wait: Sequence[float] = (),
    ) -> None:
        """Learn from `count` steps.

        Args:
            penalty: The mean of their `info["penalty"]`.
            interval: The mean of their `info["interval"]`.
            cost: The mean of their `info["cost"]`. This is the rate cap's minimum interval less the
                actual one, so it may be negative. It is 0 if there is no cap.
            count: The number of steps.
            zero_wait: What the steps give with no wait, if known: the mean penalty and the mean
                interval that the same delays would have given with no wait.
        """
        # Each part limits its own rise to a share of the two parts' sum.
        whole_penalty = self.recent.penalty + self.zero_wait.penalty
        excess_delay = 0.0
        # The two parts add up to whole steps only if both have been kept from the start.
        if zero_wait and self.zero_wait.steps == self.recent.steps:
            zero_wait_penalty, delay = zero_wait
            self.zero_wait.add(zero_wait_penalty, delay, count, whole_penalty)
            self.recent.add(penalty - zero_wait_penalty, interval - delay, count, whole_penalty)
            excess_delay = delay - self.zero_wait.interval
        else:
            # Whatever `zero_wait` already holds is left out, since the ratio adds it back.
            known = self.zero_wait
            self.recent.add(
                penalty - known.penalty, interval - known.interval, count, whole_penalty
            )
        if cost:
            # Delays that happened to be longer than usual do not count towards meeting the cap.
            min_interval = cost + interval
            self._ascend((cost + excess_delay) / min_interval, count)

    def _ascend(self, shortfall: float, count: int) -> None:
        """Update the cap price by dual ascent, given the shortfall of the last `count` steps."""
        self.shortfall += min(count / _SHORTFALL_STEPS, 1) * (shortfall - self.shortfall)
        factor = math.exp(min(count / _ASCENT_STEPS, 1) * self.shortfall)
        floor, ceiling = _MIN_CAP_PRICE * self._ratio, _MAX_CAP_PRICE * self._ratio
        self.cap_price = min(max(self.cap_price * factor, floor), ceiling)

    def to_checkpoint(self) -> Json:
        """Return the learner's state, from which `restored` rebuilds it."""
        return _rename_keys(asdict(self), _STORED_KEYS)

    @classmethod
    def from_checkpoint(cls, checkpoint: Json) -> Self:
        """Rebuild a learner from what `to_checkpoint` returned, in this or an earlier release."""
        stored = _rename_keys(checkpoint, _ATTRIBUTE_NAMES)
        cap_price, shortfall = stored.pop("cap_price"), stored.pop("shortfall")
        new = cls()
        # The oldest checkpoints have only the recent means, whose keys are at the top level.
        recent = replace(new.recent, **stored.get("recent", stored))
        zero_wait = replace(new.zero_wait, **stored.get("zero_wait", {}))
        return cls(recent, zero_wait, cap_price, shortfall)


def _rename_keys(values: Json, new_names: dict[str, str]) -> Json:
    """Rename some keys of a dictionary, and of the dictionaries within it."""
    return {
        new_names.get(key, key): _rename_keys(value, new_names)
        if isinstance(value, dict)
        else value
        for key, value in values.items()
    }


class LearnedPrice(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """A wrapper that recomputes the reward at a price which it learns from the steps so far.

    The reward is `price * info["interval"] - info["penalty"]`. The price is the running ratio of
    penalty to time, in which recent steps have the most weight. It rises further while a rate cap
    is broken. It starts at 0, and is kept across episodes.

    A rare and huge penalty counts for less in that ratio, so that it cannot distort the rest of the
    run. After 100,000 steps, no single step raises the ratio by more than 2%. The module
    `aoi_gym.envs.running_means` has the details.

    Args:
        env: One of our single environments, whose own price is then not used. If it is made with
            `price=0`, the solver is never called.

    Example:
        >>> inner = gym.make("aoi_gym/UpdateOrWait-v0", delay="constant:value=1", price=0)
        >>> env = aoi_gym.LearnedPrice(inner)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, _, _, info = env.step(np.array([0.0]))
        >>> reward, env.price
        (-1.5, 1.5)
    """

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._learner = PriceLearner()

    @property
    def price(self) -> float:
        """The price that the next step's reward will use. It cannot be assigned."""
        return self._learner.price

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, Json]:
        """Take a step, compute its reward at the current price, and then update the price.

        Args:
            action: An action of the wrapped environment.

        Returns:
            What the wrapped environment's `step` returns, with the new reward.
        """
        observation, _, terminated, truncated, info = self.env.step(action)
        step_reward = reward(info, self.price)
        self._learner.update(info["penalty"], info["interval"], info["cost"])
        return observation, step_reward, terminated, truncated, info
