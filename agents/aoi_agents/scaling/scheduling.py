"""The scaling for scheduling plain sources, whose only state is their age.

A network sees two standardised features of each age: log(age), and log(1 + urgency / a typical
urgency). The *urgency* is a discounted mean of the penalty over the next slots. It shows that a
deadline is near, which a network would otherwise have to learn. A *round* is the time in which
every source can send once.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from aoi_agents.scaling.base import MAX_FEATURE, Scaling, Step
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import Array, Json, SchedulingNetwork, ages_and_readiness, check_number

MAX_TABLE_SIZE = 2_000_000  # With more sources x max_age, the policy's file would be too large.
_EXAMPLE_ROUNDS = 3  # An exported network is checked on ages of up to this many rounds.


@dataclass(frozen=True, eq=False)
class SchedulingScaling(Scaling):
    """A scaling that looks up the features of each age, and divides rewards by a typical penalty.

    Attributes:
        table: The features, with the shape (sources, ages, features).
        unit: The divisor of the rewards.
        priorities: Whether an action is a priority for each source, and not a discrete choice.
            A discrete action picks one source or none, so it is used only with one channel.
    """

    family = "plain-sources"
    released = ("scaling", "age-features", "scheduling-scaling")  # Its defaults in presets.toml.

    table: Array
    unit: float
    priorities: bool

    @classmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Measure a typical penalty while serving the oldest sources."""
        table, penalties = age_features(env, settings), []
        for _ in range(max(steps // batch.count, 1)):
            _, info = batch.step(oldest_first(env, batch.observations))
            penalties.append(info["penalty"])
        later_half = penalties[len(penalties) // 2 :]  # At the start, all ages are low.
        # The mean is zero if the penalties start only at a deadline that no age reached.
        typical = float(np.mean(later_half)) or env.weights.mean() or 1.0
        reward_scale = check_number("reward_scale", settings["reward_scale"], above=0)
        priorities = settings.get("priorities") or isinstance(env.action_space, Box)
        return cls(table, float(typical / reward_scale), bool(priorities))

    @classmethod
    def from_fields(cls, stored: Json) -> Self:
        return super().from_fields(stored | {"table": np.asarray(stored["table"])})

    @classmethod
    def example_observations(cls, env: TrainingEnv) -> Array:
        space: Any = env.observation_space
        highest = np.minimum(space.high, _EXAMPLE_ROUNDS * round_length(env))
        return np.random.default_rng(0).uniform(space.low, highest, (64, len(highest))).round()

    @classmethod
    def unscaled_network(
        cls, env: TrainingEnv, layers: list[Json], is_squashed: bool
    ) -> SchedulingNetwork:
        ages = np.tile(np.arange(1.0, env.max_age + 1)[:, None], (len(env.weights), 1, 1))
        priorities = isinstance(env.action_space, Box)
        identity = cls.from_fields({"table": ages, "unit": 1.0, "priorities": priorities})
        return identity.network(env, layers)

    def network(self, env: TrainingEnv, layers: list[Json]) -> SchedulingNetwork:
        *hidden, last = layers
        if self.priorities and last["activation"] == "identity":
            last = last | {"activation": "clip"}  # Stable-Baselines3 clips actions to their space.
        return SchedulingNetwork([*hidden, last], self.table, env.channels)

    def spaces(self, env: Any) -> tuple[Space[Any], Space[Any]]:
        source_count = len(self.table)
        shape = self.features(env.observation_space.high).shape
        actions = Box(-1, 1, (source_count,)) if self.priorities else Discrete(source_count + 1)
        return Box(-MAX_FEATURE, MAX_FEATURE, shape), actions

    def features(self, observations: Array) -> Array:
        """Replace each age by its features, and keep any flags that say which sources are ready."""
        ages, ready = np.split(observations, [len(self.table)], axis=-1)
        features = self.table[np.arange(len(self.table)), ages.astype(np.intp) - 1]
        return np.concatenate([features.reshape(*ages.shape[:-1], -1), ready], axis=-1)

    def raw_actions(self, actions: Array) -> Array:
        return actions

    def rewards(self, known: Json, step: Step, price: float) -> Array:
        return (price - step.info["penalty"]) / self.unit


def round_length(env: TrainingEnv) -> float:
    """Return the number of slots in which every source can have a channel once."""
    return max(len(env.weights) / env.channels, 1)


def oldest_first(env: TrainingEnv, observations: Array) -> Array:
    """Return priorities that serve the oldest of the sources that are ready."""
    ages, ready = ages_and_readiness(observations, len(env.weights), env.max_age)
    return np.where(ready, ages, 0.0)


def penalty_rates(env: TrainingEnv) -> Array:
    """Tabulate the unweighted penalties, with a row for each source and a column for each age."""
    if len(env.weights) * env.max_age > MAX_TABLE_SIZE:
        raise InputError(f"for a network, sources x max_age must be at most {MAX_TABLE_SIZE:,}")
    ages = np.arange(1.0, env.max_age + 1)
    return np.array([penalty.rate(ages) for penalty in env.penalties])


def urgencies(env: TrainingEnv, settings: Json) -> Array:
    """Tabulate the discounted mean penalty of the next ages. `lookahead` is the discount factor."""
    discount = check_number("lookahead", settings["lookahead"], at_least=0, below=1)
    rates = penalty_rates(env)
    means = rates.copy()
    for age in reversed(range(env.max_age - 1)):
        means[:, age] = (1 - discount) * rates[:, age + 1] + discount * means[:, age + 1]
    return means


def age_features(env: TrainingEnv, settings: Json) -> Array:
    """Tabulate both features, with the shape (sources, ages, 2).

    A source's features are standardised over its usual ages, from 1 to about `usual_rounds` rounds.
    """
    rounds = check_number("usual_rounds", settings["usual_rounds"], above=0, at_most=10**6)
    min_spread = check_number("min_spread", settings["min_spread"], above=0)
    usual_count = int(rounds * round_length(env)) + 2  # A spread needs at least two ages.
    urgency = urgencies(env, settings)
    typical_urgency = np.maximum(urgency[:, :usual_count].mean(axis=1, keepdims=True), 1e-300)
    log_ages = np.broadcast_to(np.log(np.arange(1, env.max_age + 1)), urgency.shape)
    table = np.stack([log_ages, np.log1p(urgency / typical_urgency)], axis=2)
    centre = table[:, :usual_count].mean(axis=1, keepdims=True)
    spread = table[:, :usual_count].std(axis=1, keepdims=True)
    return (table - centre) / np.maximum(spread, min_spread)
