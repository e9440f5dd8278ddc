"""The scaling for several sources.

A network sees two features of each age: its logarithm, and its urgency, which is the penalty that
lies just ahead. Urgency shows a deadline coming, which the age alone leaves to be learned.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from aoi_agents.scaling.base import Scaling, Step
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import Array, Json, SchedulingNetwork, ages_and_readiness, check_number

MAX_CELLS = 2_000_000  # sources times max_age, so that the stored policy is within its limit
_LOOKAHEAD = 0.6  # the weight of each later slot's penalty in the urgency, over the one before
_USUAL_TURNS = 3  # ages of up to this many turns of all sources are the usual ones


@dataclass(frozen=True, eq=False)
class SchedulingScaling(Scaling):
    table: Array  # the features of each source at each age
    unit: float
    priorities: bool

    @classmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Spends `steps` on the oldest sources, to see how large penalties are."""
        table, penalties = age_features(env), []
        for _ in range(max(steps // batch.count, 1)):
            penalties.append(batch.step(oldest_ready(env, batch.observations))[1]["penalty"])
        unit = float(np.mean(penalties[len(penalties) // 2 :])) or env.weights.mean() or 1.0
        scale = check_number("reward_scale", settings.get("reward_scale", 1.0), above=0)
        priorities = settings.get("priorities") or isinstance(env.action_space, Box)
        return cls(table, float(unit / scale), bool(priorities))

    @classmethod
    def probe(cls, env: TrainingEnv) -> Array:
        space: Any = env.observation_space
        highest = np.minimum(space.high, _USUAL_TURNS * turn(env))
        return np.random.default_rng(0).uniform(space.low, highest, (64, len(highest))).round()

    @classmethod
    def unscaled_network(
        cls, env: TrainingEnv, layers: list[Json], is_squashed: bool
    ) -> SchedulingNetwork:
        ages = np.tile(np.arange(1.0, env.max_age + 1)[:, None], (len(env.weights), 1, 1))
        return cls(ages, 1.0, isinstance(env.action_space, Box)).network(env, layers)

    def spaces(self, env: Any) -> tuple[Space[Any], Space[Any]]:
        size, shape = len(self.table), self.features(env.observation_space.high).shape
        actions = Box(-1, 1, (size,)) if self.priorities else Discrete(size + 1)
        return Box(-1e4, 1e4, shape), actions

    def features(self, observations: Array) -> Array:
        ages, ready = np.split(observations, [len(self.table)], axis=-1)
        own = self.table[np.arange(len(self.table)), ages.astype(np.intp) - 1]
        return np.concatenate([own.reshape(*ages.shape[:-1], -1), ready], axis=-1)

    def raw_actions(self, actions: Array) -> Array:
        return actions

    def rewards(self, known: Json, step: Step, price: float) -> Array:
        return (price - step.info["penalty"]) / self.unit

    def network(self, env: TrainingEnv, layers: list[Json]) -> SchedulingNetwork:
        if self.priorities and layers[-1]["activation"] == "identity":
            layers = [*layers[:-1], layers[-1] | {"activation": "clip"}]  # as the library does
        return SchedulingNetwork(layers, self.table, env.channels)


def turn(env: TrainingEnv) -> float:
    """The slots in which every source can have a channel once."""
    return max(len(env.weights) / env.channels, 1)


def oldest_ready(env: TrainingEnv, observations: Array) -> Array:
    """Priorities that go round all the sources."""
    ages, ready = ages_and_readiness(observations, len(env.weights), env.max_age)
    return np.where(ready, ages, 0.0)


def rates_of(env: TrainingEnv) -> Array:
    """g, with a row for each source and a column for each age."""
    if len(env.weights) * env.max_age > MAX_CELLS:
        raise InputError(f"for a network, sources x max_age must be at most {MAX_CELLS:,}")
    ages = np.arange(1.0, env.max_age + 1)
    return np.array([penalty.rate(ages) for penalty in env.penalties])


def urgencies(env: TrainingEnv) -> Array:
    """For each source and age, a mean of g over the next ages, in which the nearest weigh most."""
    rates = rates_of(env)
    means = rates.copy()
    for age in reversed(range(env.max_age - 1)):
        means[:, age] = (1 - _LOOKAHEAD) * rates[:, age + 1] + _LOOKAHEAD * means[:, age + 1]
    return means


def age_features(env: TrainingEnv) -> Array:
    """Standardised for each source over its usual ages. Shape: sources, ages, 2."""
    usual, urgency = int(_USUAL_TURNS * turn(env)) + 2, urgencies(env)
    typical = urgency[:, :usual].mean(axis=1, keepdims=True)
    logs = np.broadcast_to(np.log(np.arange(1, env.max_age + 1)), urgency.shape)
    table = np.stack([logs, np.log1p(urgency / np.maximum(typical, 1e-300))], axis=2)
    centre, spread = table[:, :usual].mean(axis=1), table[:, :usual].std(axis=1)
    return (table - centre[:, None]) / np.maximum(spread, 0.1)[:, None]
