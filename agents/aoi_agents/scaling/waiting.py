"""What the scalings of all links share: logarithms of observations, and a range of waits."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space

from aoi_agents.scaling.base import Scaling
from aoi_agents.training_env import TrainingEnv
from aoi_gym.agent_api import Array, Json, Network, check_number, waits_at_price


@dataclass(frozen=True)
class WaitScaling(Scaling):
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

    def raw_actions(self, actions: Array) -> Array:
        return self.waits(np.asarray(actions, dtype=float)[:, 0])

    def spaces(self, env: Any) -> tuple[Space[Any], Space[Any]]:
        return Box(-1e4, 1e4, env.observation_space.shape), Box(-1, 1, (1,))

    @classmethod
    def unscaled_network(cls, env: TrainingEnv, layers: list[Json], is_squashed: bool) -> Network:
        if is_squashed:  # to [-1, 1], which is stretched to the action space
            half = env.max_wait / 2
            layers = [*layers, {"weight": [[half]], "bias": [half], "activation": "identity"}]
        return Network(layers, None, env.max_wait, env.state)

    @classmethod
    def probe(cls, env: TrainingEnv) -> Array:
        return (
            env.max_wait * np.random.default_rng(0).random((64, len(env.state) + env.memory)) ** 4
        )

    def network(self, env: TrainingEnv, layers: list[Json]) -> Network:
        """The policy of layers from features to an action, with both maps folded in."""
        first, *later = layers
        weight = first["weight"] / self.spread
        first = first | {"weight": weight, "bias": first["bias"] - (self.centre * weight).sum(1)}
        slope = self.longest_wait / (1 - self.zero_action)
        final = {"weight": [[slope]], "bias": [-slope * self.zero_action], "activation": "identity"}
        return Network([first, *later, final], self.scale, self.longest_wait, env.state)


def checked_range(settings: Json) -> tuple[float, float]:
    """The settings `headroom` and `rest`, by default those of the presets."""
    headroom = check_number("headroom", settings.get("headroom", 1.1), above=0)
    return headroom, check_number("rest", settings.get("rest", -0.6), at_least=-1, below=1)


def age_at_rate(env: TrainingEnv, rate: float, scale: float) -> float:
    """Where g reaches `rate`, or the longest wait if that is less."""
    (age,) = waits_at_price(
        lambda ages, _: env.penalty.rate(ages), np.zeros(1), rate, env.max_wait, 1e-6 * scale
    )
    return age
