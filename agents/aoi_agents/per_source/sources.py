"""What an agent may know in advance of each source, in one form for plain and Markov sources.

The states of all the sources are listed in one table, source after source, and a state is known by
its *row* there. Sources that look alike have rows of their own, since their probabilities may
differ. A *round* is the time in which every source can have a channel once.
"""

from abc import ABC, abstractmethod

import numpy as np

from aoi_agents.presets import released_values
from aoi_agents.scaling.scheduling import (
    MAX_TABLE_SIZE,
    age_features,
    penalty_rates,
    round_length,
    urgencies,
)
from aoi_agents.scaling.state_features import SourceProfile, source_profiles
from aoi_agents.training_env import TrainingEnv
from aoi_gym import InputError
from aoi_gym.agent_api import (
    ActionLayout,
    Array,
    IndexPolicy,
    Indices,
    Json,
    Mask,
    PriorityPolicy,
    SchedulingPolicy,
    SourceStructure,
    ages_and_readiness,
    check_number,
)

_MAX_FEATURE = 10  # Standardised features are clipped to this size.
_MIN_LOG_UNIT = -5  # This is the lowest value of the feature log(a source's unit / the mean unit).
_COMMON_COLUMNS = 2  # A profile's urgency and relief mean the same for every Markov source.
_MAX_GROUPS = 8  # Any further groups of Markov sources reuse the columns of earlier ones.
_OVERDUE_FACTOR = 3  # After two rounds, a linear penalty is about this many times its usual size.


class Sources(ABC):
    """The sources of a scheduling problem.

    Attributes:
        layout: The sources' sending actions, and the number of channels.
        count: The number of sources.
        actions: The number of actions of each source. Action 0 waits.
        first_rows: The row at which each source's states begin.
        source_of: The source of each row.
        start_rows: The row of a state in which each source may start.
        units: The rough size of each source's values: a round's penalty, plus the cost of a send.
        features: A network's inputs for each row, which do not depend on the problem's units.
        has_readiness: Whether observations also say which sources are ready to send.
    """

    start_rows: Indices
    units: Array
    features: Array
    has_readiness = False

    def __init__(self, layout: ActionLayout, state_counts: Indices) -> None:
        if state_counts.sum() > MAX_TABLE_SIZE:
            raise InputError(
                f"for a network, the sources may have at most {MAX_TABLE_SIZE:,} states in all, "
                f"but these have {state_counts.sum():,}; use fewer sources or a lower max_age"
            )
        self.layout = layout
        self.count = layout.size
        self.actions = np.bincount(layout.source_of) + 1
        self.first_rows = np.cumsum(state_counts) - state_counts
        self.source_of = np.arange(self.count).repeat(state_counts)

    @abstractmethod
    def read(self, observations: Array) -> tuple[Indices, Mask]:
        """Return each source's row in each observation, and whether that source is ready."""

    @abstractmethod
    def penalties(self, actions: Indices, next_rows: Indices, info: Json) -> Array:
        """Return what each source paid in a step of a batch, in which only ready sources sent."""

    @abstractmethod
    def policy(self, priorities: Array) -> SchedulingPolicy:
        """Build the policy of a table that has a priority for each row and each sending action.

        Where a source has fewer actions than another, the extra columns are ignored.
        """

    def _log_units(self) -> Array:
        return np.log(self.units / self.units.mean()).clip(_MIN_LOG_UNIT)


class PlainSources(Sources):
    """Sources whose state is their age. Their readiness is not part of it."""

    def __init__(self, env: TrainingEnv, settings: Json) -> None:
        ones = np.ones(len(env.weights), dtype=np.intp)
        super().__init__(ActionLayout(ones, env.channels), env.max_age * ones)
        self.start_rows = self.first_rows
        self.has_readiness = env.observation_space.shape != (self.count,)
        self._max_age, self._costs = env.max_age, env.costs
        self._rates = (env.weights[:, None] * penalty_rates(env)).ravel()

        slots = round_length(env)
        typical_age = min(round(2 * slots), env.max_age)
        urgency = urgencies(env, settings)[:, typical_age - 1]
        self.units = _positive(env.weights * urgency * slots + env.costs)

        max_rounds = check_number("max_rounds", settings["max_rounds"], above=0)
        rounds = np.minimum(np.arange(1, env.max_age + 1) / slots, max_rounds)
        send_costs = env.costs / self.units
        columns = np.broadcast_arrays(rounds, self._log_units()[:, None], send_costs[:, None])
        standardised = age_features(env, settings).clip(-_MAX_FEATURE, _MAX_FEATURE)
        table = np.dstack([standardised, *columns])
        self.features = table.reshape(len(self.source_of), -1).astype(np.float32)

    def read(self, observations: Array) -> tuple[Indices, Mask]:
        ages, ready = ages_and_readiness(observations, self.count, self._max_age)
        return self.first_rows + ages - 1, ready

    def penalties(self, actions: Indices, next_rows: Indices, info: Json) -> Array:
        return self._rates[next_rows] + actions * self._costs[self.source_of[next_rows]]

    def policy(self, priorities: Array) -> IndexPolicy:
        """Make the priorities non-decreasing in the age, which covers rarely visited ages."""
        count = self.count
        tables = np.maximum.accumulate(priorities.reshape(count, self._max_age), axis=1)
        return IndexPolicy(
            tables, np.arange(count), np.ones(count), np.zeros(count), self.layout.channels
        )


class MarkovSources(Sources):
    """Sources with any states and actions. A source's lowest penalty counts as zero."""

    def __init__(self, env: TrainingEnv, settings: Json) -> None:
        self._state_space = env.state_space
        super().__init__(env.action_layout, self._state_space.sizes)
        structures, profiles = env.structures, source_profiles(env, settings)
        self.start_rows = self.first_rows + [structure.starts[0] for structure in structures]
        self._floors = np.array([profile.floor for profile in profiles])

        slots = max(self.count / env.channels, 1)
        typical = np.array([profile.unit for profile in profiles])
        cheapest = {one: _cheapest_send(one) for one in dict.fromkeys(structures)}
        send_costs = np.array([cheapest[structure] for structure in structures]) - self._floors
        self.units = _positive(_OVERDUE_FACTOR * typical * slots + send_costs)

        by_source = np.column_stack([self._log_units(), send_costs / self.units])
        by_state = _in_shared_columns(structures, profiles)
        self.features = np.hstack([by_state, by_source[self.source_of]], dtype=np.float32)

    def read(self, observations: Array) -> tuple[Indices, Mask]:
        rows = self.first_rows + self._state_space.numbers(observations)
        return rows, np.ones(rows.shape, dtype=bool)

    def penalties(self, actions: Indices, next_rows: Indices, info: Json) -> Array:
        return info["penalties"] - self._floors

    def policy(self, priorities: Array) -> PriorityPolicy:
        by_source = zip(np.split(priorities, self.first_rows[1:]), self.actions, strict=True)
        tables = [table[:, : actions - 1] for table, actions in by_source]
        return PriorityPolicy.of(self._state_space, self.layout.channels, tables)


def sources_of(env: TrainingEnv, settings: Json) -> Sources:
    """Describe the sources of an environment. Missing settings take their released values."""
    if "markov-sources" in env.families:
        return MarkovSources(env, released_values("state-features") | settings)
    if "plain-sources" in env.families:
        return PlainSources(env, released_values("age-features", "per-source") | settings)
    raise InputError(
        "only a scheduling problem has sources to learn for one at a time; for a problem of "
        "waiting, use ScaledVecEnv"
    )


def _positive(units: Array) -> Array:
    """Keep the units away from zero, since values are divided by them."""
    return np.maximum(units, 1e-6 * units.max()) if units.any() else np.ones(len(units))


def _cheapest_send(structure: SourceStructure) -> float:
    """Return the lowest penalty of a slot in which the source sends."""
    return float(structure.penalties[structure.rows % structure.actions > 0].min())


def _in_shared_columns(structures: list[SourceStructure], profiles: list[SourceProfile]) -> Array:
    """Stack the profiles' features, with the same columns for features that mean the same.

    Sources form a *group* if their components have the same names. Each group has columns of its
    own for the features of those components, after one that marks its members.
    """
    all_names = dict.fromkeys(structure.names for structure in structures)
    group_of = {names: number % _MAX_GROUPS for number, names in enumerate(all_names)}
    groups = [group_of[structure.names] for structure in structures]
    widths = np.zeros(max(groups) + 1, dtype=np.intp)
    np.maximum.at(widths, groups, [one.features.shape[1] - _COMMON_COLUMNS + 1 for one in profiles])
    markers = _COMMON_COLUMNS + np.cumsum(widths) - widths

    tables = []
    for profile, marker in zip(profiles, markers[groups], strict=True):
        common, components = np.hsplit(profile.features, [_COMMON_COLUMNS])
        table = np.zeros((len(common), _COMMON_COLUMNS + widths.sum()), dtype=np.float32)
        table[:, :_COMMON_COLUMNS] = common
        table[:, marker] = 1
        table[:, marker + 1 : marker + 1 + components.shape[1]] = components
        tables.append(table)
    return np.vstack(tables)
