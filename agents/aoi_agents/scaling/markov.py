"""The scaling for problems with Markov sources, whose features `state_features.py` describes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box, Discrete, Space

from aoi_agents.scaling.base import MAX_FEATURE, Scaling, Step
from aoi_agents.scaling.state_features import SourceProfile, source_profiles
from aoi_agents.training_env import Batch, TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import (
    Array,
    Indices,
    Json,
    MarkovNetwork,
    PriorityPolicy,
    StateSpace,
    check_integer,
    check_number,
)

_MAX_TABLE_ENTRIES = 4_000_000  # With more features in all, the policy's file would be too large.
_DECIMALS = 4  # Features are rounded to this many decimals, which keeps that file short.


@dataclass(frozen=True, eq=False)
class MarkovScaling(Scaling):
    """A scaling that looks up the features of each state, and divides rewards by a typical penalty.

    Attributes:
        states: The table of states of each kind of source.
        tables: The features of each kind, with a row for each state.
        kinds: The kind of each source. Sources of one kind may differ in their probabilities.
        actions: The number of actions of each source, including waiting.
        unit: The divisor of the rewards.
        priorities: Whether an action is a priority for each sending action, and not a choice.
    """

    family = "markov-sources"
    released = ("scaling", "state-features", "scheduling-scaling", "markov-scaling")

    states: list[Array]
    tables: list[Array]
    kinds: Indices
    actions: Indices
    unit: float
    priorities: bool

    @classmethod
    def measure(cls, env: TrainingEnv, batch: Batch, steps: int, settings: Json) -> Self:
        """Measure a typical penalty while serving the sources that a send would relieve most.

        Each source's lowest penalty (its floor) is left out, so that adding a constant to a
        source's penalties changes no reward.
        """
        profiles = source_profiles(env, settings | {"thresholds": _threshold_limit(env, settings)})
        tables = _feature_tables(profiles, settings)
        if sum(table.size for table in tables) > _MAX_TABLE_ENTRIES:
            raise InputError(
                f"for a network, the sources' states may have at most {_MAX_TABLE_ENTRIES:,} "
                "features in all; give the sources fewer states, or use the agent `structured`"
            )
        typical = _typical_penalty(env, batch, steps, profiles)
        reward_scale = check_number("reward_scale", settings["reward_scale"], above=0)
        priorities = settings.get("priorities") or isinstance(env.action_space, Box)
        return cls._with_tables(env, tables, typical / reward_scale, bool(priorities))

    @classmethod
    def _with_tables(
        cls, env: TrainingEnv, tables: list[Array], unit: float, priorities: bool
    ) -> Self:
        actions = np.array([structure.actions for structure in env.structures])
        return cls(env.state_space.states, tables, env.state_space.kinds, actions, unit, priorities)

    @classmethod
    def from_fields(cls, stored: Json) -> Self:
        arrays: Json = {name: np.asarray(stored[name]) for name in ("kinds", "actions")}
        for name in ("states", "tables"):
            arrays[name] = [np.asarray(table, dtype=float) for table in stored[name]]
        return super().from_fields(stored | arrays)

    @classmethod
    def example_observations(cls, env: TrainingEnv) -> Array:
        space = env.state_space
        numbers = np.random.default_rng(0).integers(space.sizes, size=(64, len(space.sizes)))
        return space.observations(numbers)

    @classmethod
    def unscaled_network(
        cls, env: TrainingEnv, layers: list[Json], is_squashed: bool
    ) -> MarkovNetwork:
        priorities = isinstance(env.action_space, Box)
        return cls._with_tables(env, env.state_space.states, 1.0, priorities).network(env, layers)

    def network(self, env: TrainingEnv, layers: list[Json]) -> MarkovNetwork:
        *hidden, last = layers
        if self.priorities and last["activation"] == "identity":
            last = last | {"activation": "clip"}  # Stable-Baselines3 clips actions to their space.
        features = [self.tables[kind] for kind in self.kinds]
        return MarkovNetwork.of(
            self._state_space, self.actions.tolist(), env.channels, [*hidden, last], features
        )

    def spaces(self, env: Any) -> tuple[Space[Any], Space[Any]]:
        sends = int((self.actions - 1).sum())
        actions = Box(-1, 1, (sends,)) if self.priorities else Discrete(sends + 1)
        return Box(-MAX_FEATURE, MAX_FEATURE, (self._feature_space.width,)), actions

    def features(self, observations: Array) -> Array:
        numbers = self._state_space.numbers(observations.reshape(-1, observations.shape[-1]))
        return self._feature_space.observations(numbers).reshape(*observations.shape[:-1], -1)

    def raw_actions(self, actions: Array) -> Array:
        return actions

    def rewards(self, known: Json, step: Step, price: float) -> Array:
        return (price - step.info["penalty"]) / self.unit

    @cached_property
    def _state_space(self) -> StateSpace:
        return StateSpace(self.states, self.kinds)

    @cached_property
    def _feature_space(self) -> StateSpace:
        """The features as a space of their own, whose observations are the network's inputs."""
        return StateSpace(self.tables, self.kinds)


def _feature_tables(profiles: list[SourceProfile], settings: Json) -> list[Array]:
    """Add to each kind's features its relief on a linear scale that all the sources share.

    Much of a policy's regret comes from rare, costly states, where logarithms hide which source
    needs the channel most. This column lets a network extrapolate to them.
    """
    limit = check_number("max_relief", settings["max_relief"], at_least=0, at_most=MAX_FEATURE)
    reliefs = {profile: profile.reliefs.max(axis=1) for profile in dict.fromkeys(profiles)}
    unit = np.mean([profile.usual_shares @ abs(reliefs[profile]) for profile in profiles]) or 1.0
    tables = []
    for profile, relief in reliefs.items():
        column = ((relief - profile.usual_shares @ relief) / unit).clip(-limit, limit)
        tables.append(np.column_stack([profile.features, column]).round(_DECIMALS))
    return tables


def _threshold_limit(env: TrainingEnv, settings: Json) -> int:
    """Give each component fewer thresholds if there are many sources, or very many states."""
    space = env.state_space
    in_all = check_integer("total_thresholds", settings["total_thresholds"], at_least=0)
    # The thresholds may fill a quarter of the entries that the tables of features may have.
    room_in_tables = _MAX_TABLE_ENTRIES // (4 * sum(table.size for table in space.states))
    wanted = check_integer("thresholds", settings["thresholds"], at_least=0)
    return min(wanted, in_all // space.width, room_in_tables)


def _typical_penalty(
    env: TrainingEnv, batch: Batch, steps: int, profiles: list[SourceProfile]
) -> float:
    """Spend about `steps` steps, and return their mean penalty in excess of the sources' floors."""
    reliefs = [profile.reliefs for profile in profiles]
    policy = PriorityPolicy.of(env.state_space, env.channels, reliefs)
    floors, excesses = np.array([profile.floor for profile in profiles]), []
    for _ in range(max(steps // batch.count, 1)):
        _, info = batch.step(policy.picks(batch.observations))
        excesses.append((info["penalties"] - floors).sum(axis=1))
    later_half = excesses[len(excesses) // 2 :]  # The first slots are still near the start.
    return float(np.mean(later_half) or np.mean([profile.unit for profile in profiles]))
