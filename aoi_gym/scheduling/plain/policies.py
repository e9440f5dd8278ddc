"""Scheduling policies as data."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Json, Mask
from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.numerics.perceptron import Perceptron
from aoi_gym.scheduling.actions import actions_of, first_in, picks_of
from aoi_gym.scheduling.plain.states import strides
from aoi_gym.scheduling.plain.system import ages_and_readiness


class SchedulingPolicy(StoredPolicy):
    """A stored policy that picks sources."""

    size: int  # the number of sources
    channels: int
    max_age: int

    def __call__(self, observations: Any) -> Array:
        """With one channel a source's number for each row, and else priorities of 1 and -1."""
        return actions_of(self.picks(observations), self.channels)

    def picks(self, observations: Any) -> Mask:
        """For each row of observations, whether each source is picked."""
        return self._picks(*ages_and_readiness(observations, self.size, self.max_age))

    @abstractmethod
    def _picks(self, ages: Indices, ready: Mask) -> Mask: ...


@dataclass(eq=False)
class IndexPolicy(SchedulingPolicy):
    """Picks the ready sources with the highest indices that are not negative; the oldest in a tie.

    The index of source i at the age h is scales[i] * tables[rows[i]][h - 1] - offsets[i].
    """

    kind = "ranking"

    tables: Array
    rows: Indices
    scales: Array
    offsets: Array
    channels: int

    def __post_init__(self) -> None:
        self.tables, self.rows = _finite("tables", self.tables, 2), _counts("rows", self.rows)
        self.scales, self.offsets = _finite("scales", self.scales), _finite("offsets", self.offsets)
        self.size, self.max_age = len(self.rows), self.tables.shape[1]
        self.channels = check_integer("channels", self.channels)
        if {len(self.scales), len(self.offsets)} != {self.size} or max(self.rows) >= len(
            self.tables
        ):
            raise InputError("a ranking needs a row of its tables, a scale and an offset a source")

    def _picks(self, ages: Indices, ready: Mask) -> Mask:
        indices = np.where(ready, self.scales * self.tables[self.rows, ages - 1] - self.offsets, -1)
        return first_in(np.lexsort((-ages, -indices)), self.channels) & (indices >= 0)


@dataclass(eq=False)
class TabularPolicy(SchedulingPolicy):
    """The picks in every state, as runs of states that share them.

    A state's number has the digits: whether each `sporadic` source is ready, and then each age
    less one. A run begins at each of `starts`, and bit i of its entry in `senders` picks source i.
    """

    kind = "schedule"

    size: int
    channels: int
    max_age: int
    sporadic: Indices
    starts: Indices
    senders: Indices

    def __post_init__(self) -> None:
        self.size, self.channels = (
            check_integer("size", self.size, at_most=62),
            check_integer("channels", self.channels),
        )
        self.max_age, self.sporadic = (
            check_integer("max_age", self.max_age),
            _counts("sporadic", self.sporadic),
        )
        self.starts, self.senders = _counts("starts", self.starts), _counts("senders", self.senders)
        is_ordered = self.starts[:1].tolist() == [0] and (np.diff(self.starts) > 0).all()
        if not is_ordered or len(self.starts) != len(self.senders):
            raise InputError("a schedule's starts must ascend from 0, with senders for each")
        if (np.bitwise_count(self.senders) > self.channels).any():
            raise InputError(f"a schedule picks more sources than its {self.channels} channel(s)")
        if (self.sporadic >= self.size).any() or (self.senders >> self.size).any():
            raise InputError(f"a schedule of {self.size} sources names a source past those")

    @classmethod
    def of(
        cls, senders: Indices, size: int, channels: int, max_age: int, sporadic: Indices
    ) -> "TabularPolicy":
        """From the senders in each state."""
        starts = np.flatnonzero(np.diff(senders, prepend=-1))
        return cls(size, channels, max_age, sporadic, starts, senders[starts])

    def _picks(self, ages: Indices, ready: Mask) -> Mask:
        patterns = ready[:, self.sporadic] @ strides(len(self.sporadic), 2)
        states = patterns * self.max_age**self.size + (ages - 1) @ strides(self.size, self.max_age)
        senders = self.senders[self.starts.searchsorted(states, side="right") - 1]
        return senders[:, None] >> np.arange(self.size) & 1 > 0


@dataclass(eq=False)
class SchedulingNetwork(SchedulingPolicy):
    """A perceptron, whose outputs are priorities or else rate each discrete action.

    Its inputs are `features[i][h - 1]` of each source i in turn, and then any readiness, as 0 or 1.
    """

    kind = "scheduling-network"

    layers: list[Json]
    features: Array
    channels: int

    def __post_init__(self) -> None:
        self._perceptron, self.features = (
            Perceptron(self.layers, np.float32),
            _finite("features", self.features, 3),
        )
        self.layers, self.channels = (
            self._perceptron.layers,
            check_integer("channels", self.channels),
        )
        self.size, self.max_age, _ = self.features.shape
        # Only the order of its outputs counts, and single precision is several times quicker.
        self._rows = self.features.reshape(self.size * self.max_age, -1).astype(np.float32)

    def _picks(self, ages: Indices, ready: Mask) -> Mask:
        rows = ages + (np.arange(self.size) * self.max_age - 1)
        inputs = self._rows.take(rows, axis=0).reshape(len(ages), -1)
        if self._perceptron.inputs > inputs.shape[1]:
            inputs = np.hstack([inputs, ready])
        return picks_of(self._perceptron(inputs), len(ages), self.size, self.channels)


def _finite(name: str, values: Any, dimensions: int = 1) -> Array:
    array = np.asarray(values, dtype=float)
    if array.ndim != dimensions or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite numbers, in {dimensions} level(s) of lists")
    return array


def _counts(name: str, values: Any) -> Indices:
    array = _finite(name, values)
    if (array < 0).any() or (array % 1).any():
        raise InputError(f"{name} must be whole numbers from 0")
    return array.astype(np.intp)
