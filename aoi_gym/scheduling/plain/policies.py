"""Stored policies for plain sources, whose only state is their age and whether they are ready.

A policy's fields are the keys of its file, and its `kind` is the tag by which the file names it.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Mask
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.perceptron import Perceptron
from aoi_gym.scheduling.actions import ActionLayout, first_in
from aoi_gym.scheduling.plain.system import ages_and_readiness, strides
from aoi_gym.scheduling.policies import (
    SchedulingPolicy,
    checked_runs,
    finite_numbers,
    look_up_runs,
    to_runs,
    whole_numbers,
)


class AgePolicy(SchedulingPolicy):
    """A stored policy that reads the sources' ages, up to `max_age`, and their readiness."""

    max_age: int

    def picks(self, observations: Any) -> Mask:
        return self._picks(*ages_and_readiness(observations, self.size, self.max_age))

    @abstractmethod
    def _picks(self, ages: Indices, ready: Mask) -> Mask: ...


@dataclass(eq=False)
class IndexPolicy(AgePolicy):
    """Picks the ready sources with the highest indices, unless those are negative.

    The index of source i at the age h is scales[i] * tables[rows[i]][h - 1] - offsets[i]. The
    oldest source wins a tie.
    """

    kind = "ranking"

    tables: Array
    rows: Indices
    scales: Array
    offsets: Array
    channels: int

    def __post_init__(self) -> None:
        self.tables = finite_numbers("tables", self.tables, 2)
        self.rows = whole_numbers("rows", self.rows)
        self.scales = finite_numbers("scales", self.scales)
        self.offsets = finite_numbers("offsets", self.offsets)
        self.channels = check_integer("channels", self.channels)
        self.size, self.max_age = len(self.rows), self.tables.shape[1]
        is_complete = len(self.scales) == len(self.offsets) == self.size
        if not (self.size and is_complete and self.rows.max() < len(self.tables)):
            raise InputError(
                "each source needs a row of the policy's tables, a scale and an offset"
            )

    def _indices(self, ages: Indices, ready: Mask) -> Array:
        return np.where(ready, self.scales * self.tables[self.rows, ages - 1] - self.offsets, -1)

    def _picks(self, ages: Indices, ready: Mask) -> Mask:
        indices = self._indices(ages, ready)
        ranking = np.lexsort((-ages, -indices))  # By falling index, and then by falling age.
        return first_in(ranking, self.channels) & (indices >= 0)


class SavingsPolicy(IndexPolicy):
    """An index policy whose index is what a send saves over waiting, as `lagrangian` has it.

    It sends only for a positive saving, and the first source wins a tie.
    """

    kind = "savings"

    def _picks(self, ages: Indices, ready: Mask) -> Mask:
        indices = self._indices(ages, ready)
        return first_in(np.argsort(-indices, kind="stable"), self.channels) & (indices > 0)


@dataclass(eq=False)
class TabularPolicy(AgePolicy):
    """A run-length encoded table of the senders in every state.

    From the most significant digit, a state's number has a binary digit for whether each sporadic
    source is ready, and then each source's age less 1 as a digit in base `max_age`.

    Attributes:
        sporadic: The sources that are not always ready.
        starts: The number of the state at which each run of equal entries begins.
        senders: The entry of each run, whose bit i picks source i.
    """

    kind = "schedule"

    size: int
    channels: int
    max_age: int
    sporadic: Indices
    starts: Indices
    senders: Indices

    def __post_init__(self) -> None:
        self.size = check_integer("size", self.size, at_most=62)  # An int64 holds the senders.
        self.channels = check_integer("channels", self.channels)
        self.max_age = check_integer("max_age", self.max_age)
        self.sporadic = whole_numbers("sporadic", self.sporadic)
        self.starts, self.senders = checked_runs(self.starts, self.senders, "senders")
        if (np.bitwise_count(self.senders) > self.channels).any():
            raise InputError(f"a schedule picks more sources than its {self.channels} channel(s)")
        if (self.sporadic >= self.size).any() or (self.senders >> self.size).any():
            raise InputError(f"a schedule of {self.size} sources names a source past those")

    @classmethod
    def of(
        cls, senders: Indices, size: int, channels: int, max_age: int, sporadic: Indices
    ) -> "TabularPolicy":
        """Compress a table that has the senders of each state."""
        return cls(size, channels, max_age, sporadic, *to_runs(senders))

    def _picks(self, ages: Indices, ready: Mask) -> Mask:
        patterns = ready[:, self.sporadic] @ strides(len(self.sporadic), 2)
        joint_states = (ages - 1) @ strides(self.size, self.max_age)
        states = patterns * self.max_age**self.size + joint_states
        senders = look_up_runs(self.starts, self.senders, states)
        return (senders[:, None] >> np.arange(self.size)) & 1 > 0


@dataclass(eq=False)
class SchedulingNetwork(AgePolicy):
    """A perceptron whose outputs are priorities, or the values of the discrete actions.

    Its inputs are `features[i][h - 1]` for each source i in turn, where h is that source's age.
    If it has more inputs than that, the readiness flags follow as 0 or 1.
    """

    kind = "scheduling-network"

    layers: list[Json]
    features: Array
    channels: int

    def __post_init__(self) -> None:
        # Only the order of the outputs counts, and single precision is several times quicker.
        self._perceptron = Perceptron(self.layers, np.float32)
        self.layers = self._perceptron.layers
        self.features = finite_numbers("features", self.features, 3)
        self.channels = check_integer("channels", self.channels)
        self.size, self.max_age, width = self.features.shape
        if self._perceptron.inputs not in (self.size * width, self.size * (width + 1)):
            raise InputError("the network needs an input for each feature of each source")
        self._feature_rows = self.features.reshape(self.size * self.max_age, -1).astype(np.float32)
        self._layout = ActionLayout(np.ones(self.size, dtype=np.intp), self.channels)

    def _picks(self, ages: Indices, ready: Mask) -> Mask:
        rows = ages + (np.arange(self.size) * self.max_age - 1)
        inputs = self._feature_rows.take(rows, axis=0).reshape(len(ages), -1)
        if self._perceptron.inputs > inputs.shape[1]:
            inputs = np.hstack([inputs, ready])
        return self._layout.decide(self._perceptron(inputs), len(ages))
