"""Stored policies for problems with Markov sources. Their fields are the keys of a policy file.

Each policy holds the sources' states, so that it can read an observation without the problem. Equal
sources are of one *kind*, and share their tables. The class attribute `kind` is unrelated to that:
it is the tag by which a policy file names the class.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Mask
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.perceptron import Perceptron
from aoi_gym.scheduling.actions import ActionLayout
from aoi_gym.scheduling.grouping import group_by
from aoi_gym.scheduling.limits import MAX_ACTIONS
from aoi_gym.scheduling.markov.state_space import StateSpace
from aoi_gym.scheduling.policies import (
    SchedulingPolicy,
    checked_runs,
    finite_numbers,
    look_up_runs,
    merge_ties,
    to_runs,
    whole_numbers,
)


@dataclass(eq=False)
class MarkovPolicy(SchedulingPolicy):
    """A stored policy that reads each source's state.

    Attributes:
        states: A table for each kind of source, with a row for each state and a column for each of
            its components.
        kinds: The kind of each source.
        actions: The number of actions of each source, including waiting.
        channels: How many sources may send in one slot.
    """

    states: list[Any]
    kinds: Indices
    actions: Indices
    channels: int

    def __post_init__(self) -> None:
        tables = _checked_tables("states", self.states)
        self.states = [table.tolist() for table in tables]
        self.kinds = whole_numbers("kinds", self.kinds)
        self.actions = whole_numbers("actions", self.actions)
        self.channels, self.size = check_integer("channels", self.channels), len(self.kinds)
        if not 0 < self.size == len(self.actions) or self.kinds.max() >= len(tables):
            raise InputError("each source needs a kind that has states, and a number of actions")
        if self.actions.min() < 2 or self.actions.max() > MAX_ACTIONS:
            raise InputError(f"each source must have from 2 to {MAX_ACTIONS:,} actions")
        self.state_space = StateSpace(tables, self.kinds)
        self._layout = ActionLayout(self.actions - 1, self.channels)

    def _per_source(self, name: str, tables: Any, table_of: Any) -> tuple[list[Array], Indices]:
        """Check that each source i has tables[table_of[i]], with a row for each of its states."""
        tables, table_of = _checked_tables(name, tables), whole_numbers("rows", table_of)
        fits = len(table_of) == self.size and table_of.max() < len(tables)
        if not fits or [len(tables[own]) for own in table_of] != self.state_space.sizes.tolist():
            raise InputError(f"each source needs one of the {name}, with a row for each state")
        return tables, table_of


@dataclass(eq=False)
class PriorityPolicy(MarkovPolicy):
    """Gives the channels to the highest positive priorities, which it reads from tables.

    Attributes:
        priorities: Tables with a row for each state and a column for each sending action.
        rows: Which of the tables each source uses.
    """

    kind = "markov-priorities"

    priorities: list[Any]
    rows: Indices

    def __post_init__(self) -> None:
        super().__post_init__()
        tables, self.rows = self._per_source("priorities", self.priorities, self.rows)
        self.priorities = [table.tolist() for table in tables]
        if [tables[row].shape[1] + 1 for row in self.rows] != self.actions.tolist():
            raise InputError("a source's priorities need a column for each of its sending actions")
        self._columns = _Columns(tables, self.rows, np.float64)

    @classmethod
    def of(cls, space: StateSpace, channels: int, priorities: Sequence[Array]) -> Self:
        """Make the policy from each source's priorities, of shape (states, sending actions).

        Priorities within 1e-9 of each other, or of 0, are tied.
        """
        tables, rows = group_by(id, priorities)
        merged = merge_ties(np.concatenate([table.ravel() for table in tables]))
        parts = np.split(merged, np.cumsum([table.size for table in tables])[:-1])
        tables = [part.reshape(table.shape) for part, table in zip(parts, tables, strict=True)]
        actions = np.array([table.shape[1] + 1 for table in tables])[rows]
        return cls(space.states, space.kinds, actions, channels, tables, rows)

    def picks(self, observations: Any) -> Mask:
        return self._layout.highest(self._columns.read(self.state_space.numbers(observations)))


@dataclass(eq=False)
class MarkovNetwork(MarkovPolicy):
    """A perceptron whose outputs are priorities, or the values of the discrete actions.

    Attributes:
        layers: The layers of a `Perceptron`. Its inputs are the features of each source in turn.
        features: Tables with a row for each state and a column for each feature.
        rows: Which of the tables each source uses.
    """

    kind = "markov-network"

    layers: list[Json]
    features: list[Any]
    rows: Indices

    def __post_init__(self) -> None:
        super().__post_init__()
        tables, self.rows = self._per_source("features", self.features, self.rows)
        self.features = [table.tolist() for table in tables]
        # Only the order of the outputs counts, and single precision is several times quicker.
        self._perceptron = Perceptron(self.layers, np.float32)
        self.layers = self._perceptron.layers
        self._columns = _Columns(tables, self.rows, np.float32)
        if self._perceptron.inputs != sum(tables[row].shape[1] for row in self.rows):
            raise InputError("the network needs an input for each feature of each source")

    @classmethod
    def of(
        cls,
        space: StateSpace,
        actions: Sequence[int],
        channels: int,
        layers: list[Json],
        features: Sequence[Array],
    ) -> Self:
        """Make the policy from each source's features, of shape (states, features)."""
        tables, rows = group_by(id, features)
        return cls(space.states, space.kinds, np.array(actions), channels, layers, tables, rows)

    def picks(self, observations: Any) -> Mask:
        inputs = self._columns.read(self.state_space.numbers(observations))
        return self._layout.decide(self._perceptron(inputs), len(inputs))


@dataclass(eq=False)
class JointTablePolicy(MarkovPolicy):
    """A run-length encoded table of all the sources' actions, for each combination of states.

    Both combinations are numbered by `np.ravel_multi_index`, so the first source's digit is the
    most significant.

    Attributes:
        starts: The number of the joint state at which each run of equal entries begins.
        codes: The number of the joint action throughout each run.
    """

    kind = "markov-schedule"

    starts: Indices
    codes: Indices

    def __post_init__(self) -> None:
        super().__post_init__()
        self.starts, self.codes = checked_runs(self.starts, self.codes, "codes")
        try:
            np.unravel_index(self.starts[-1], self.state_space.sizes)
            senders = np.count_nonzero(np.unravel_index(self.codes, self.actions), axis=0)
        except ValueError:
            raise InputError(
                "a schedule names a state or an action that its sources lack"
            ) from None
        if senders.max() > self.channels:
            raise InputError(f"a schedule picks more sources than its {self.channels} channel(s)")

    @classmethod
    def of(cls, space: StateSpace, actions: Indices, channels: int, codes: Indices) -> Self:
        """Compress a table that has the code of each joint state's action."""
        return cls(space.states, space.kinds, actions, channels, *to_runs(codes))

    def picks(self, observations: Any) -> Mask:
        numbers = self.state_space.numbers(observations)
        joint_states = np.ravel_multi_index(tuple(numbers.T), self.state_space.sizes)
        codes = look_up_runs(self.starts, self.codes, np.asarray(joint_states))
        return self._layout.picks(np.stack(np.unravel_index(codes, self.actions), axis=1))


class _Columns:
    """Reads a row from each source's table, and puts those rows side by side."""

    def __init__(self, tables: list[Array], table_of: Indices, dtype: type) -> None:
        # All the tables are flattened into one array. A column of the result is found in it at
        # its source's state * stride + offset, where the stride is the width of that source's
        # table, and the offset is where that column's entry lies in the table's first row.
        self._entries: Array = np.concatenate([table.ravel() for table in tables]).astype(dtype)
        widths = np.array([table.shape[1] for table in tables])[table_of]
        table_starts = np.cumsum([0, *(table.size for table in tables)])[table_of]
        self._source_of = np.arange(len(table_of)).repeat(widths)
        self._strides = widths[self._source_of]
        first_columns = np.cumsum(widths) - widths
        self._offsets = np.arange(widths.sum()) + (table_starts - first_columns)[self._source_of]

    def read(self, numbers: Indices) -> Array:
        """Return the rows of the states with these numbers."""
        return self._entries.take(numbers[:, self._source_of] * self._strides + self._offsets)


def _checked_tables(name: str, tables: Any) -> list[Array]:
    checked = [finite_numbers(name, table, 2) for table in tables] if type(tables) is list else []
    if not checked or not all(table.size for table in checked):
        raise InputError(f"{name} must be a list of tables, none of which is empty")
    return checked
