"""The units that a network sees, all measured from the run's own first steps.

One preset then fits every task and every unit of time. No scaling of the reward moves the optimum.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from aoi_agents.training_env import TrainingEnv
from aoi_gym import Penalty
from aoi_gym.arrays import Array, Json
from aoi_gym.numerics.pricing import waits_at_price
from aoi_gym.waiting.policies import Network


@dataclass(frozen=True)
class Step:
    """What a batch of links just did."""

    before: Array
    actions: Array
    after: Array
    info: Json


@dataclass(frozen=True)
class Scaling(ABC):
    """A feature is (log(1 + observation / scale) - centre) / spread, for one or for each column."""

    scale: Any
    centre: Any
    spread: Any
    longest_wait: float  # the wait at action +1
    zero_action: float  # the action at and below which the wait is zero
    unit: float  # a typical penalty rate
    pull: float = field(default=0.5, kw_only=True)  # the strength of `drift`

    def features(self, observations: Array) -> Array:
        return (np.log1p(observations / self.scale) - self.centre) / self.spread

    def waits(self, actions: Array) -> Array:
        """Zero has a band of actions to itself, which a squashed policy can reach."""
        share = (actions - self.zero_action) / (1 - self.zero_action)
        return self.longest_wait * share.clip(0, 1)

    def drift(self, actions: Array) -> Array:
        """A cost for sinking deep into that band, where no gradient would lead back out."""
        return self.pull * (self.zero_action - actions).clip(0) ** 2

    @abstractmethod
    def rewards(self, penalty: Penalty, step: Step, price: float) -> Array:
        """About 1 in size, and linear in the price."""

    def network(self, layers: list[Json], state: tuple[str, ...]) -> Network:
        """The policy of layers from features to an action, with both maps folded in."""
        first, *later = layers
        weight = first["weight"] / self.spread
        first = first | {"weight": weight, "bias": first["bias"] - (self.centre * weight).sum(1)}
        slope = self.longest_wait / (1 - self.zero_action)
        final = {"weight": [[slope]], "bias": [-slope * self.zero_action], "activation": "identity"}
        return Network([first, *later, final], self.scale, self.longest_wait, state)


def age_at_rate(env: TrainingEnv, rate: float, scale: float) -> float:
    """Where g reaches `rate`, or the longest wait if that is less."""
    (age,) = waits_at_price(
        lambda ages, _: env.penalty.rate(ages), np.zeros(1), rate, env.max_wait, 1e-6 * scale
    )
    return age
