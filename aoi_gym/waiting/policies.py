"""Waiting policies as data."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from aoi_gym.common.aliases import Array, Indices, Json
from aoi_gym.common.checks import check_non_negative, check_number
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.numerics.perceptron import Perceptron


class WaitPolicy(StoredPolicy):
    """A stored policy that chooses waits."""

    memory = 1
    """How many delays it reads."""

    state: Sequence[str] = ()
    """The names of what it reads before the delays, such as "charge"."""

    def __call__(self, observations: Any) -> Array:
        """Waits, shape (n,), from observations: a link's state, then the delays, newest last."""
        seen, named = np.asarray(observations, dtype=float), len(self.state)
        if seen.ndim != 2 or seen.shape[1] < named + self.memory:
            raise InputError(
                f"observations must have shape (n, {named + self.memory}), not {seen.shape}; "
                f"for a single step call .wait({', '.join([*self.state, 'delay'])})"
            )
        if seen.shape[1] > named + self.memory:
            seen = np.hstack([seen[:, :named], seen[:, -self.memory :]])
        return self._waits(seen)

    def wait(self, *delays: float) -> float:
        """The wait after any state and the delays, newest last: the call for a sender's loop."""
        return float(self(check_non_negative("delays", [delays]))[0])

    @abstractmethod
    def _waits(self, observations: Array) -> Array: ...


@dataclass(eq=False)
class Table(WaitPolicy):
    """The wait against the last delay: linear between the points, and level beyond them."""

    kind = "table"

    delays: Array
    waits: Array
    unit: str | None = None

    def __post_init__(self) -> None:
        self.delays, self.waits = (
            check_non_negative("delays", self.delays),
            check_non_negative("waits", self.waits),
        )
        if self.waits.ndim > 1 or self.delays.shape != self.waits.shape:
            raise InputError("a table needs one wait for each delay")
        if (np.diff(self.delays) < 0).any():
            raise InputError("a table's delays must ascend")

    def _waits(self, observations: Array) -> Array:
        return np.interp(observations[:, -1], self.delays, self.waits)


def constant_policy(wait: float, unit: str | None = None) -> Table:
    """The same wait after any delay."""
    return Table(np.zeros(1), np.array([wait]), unit)


def water_filling(level: float, max_wait: float) -> Table:
    """Eq. 21: wait until the age reaches `level`, or for `max_wait` if that comes first."""
    return Table(np.array([max(level - max_wait, 0), level]), np.array([min(level, max_wait), 0]))


@dataclass(eq=False)
class Lookup(WaitPolicy):
    """The wait of the nearest of some observations."""

    kind = "lookup"

    states: Array
    waits: Array
    state: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.states, self.waits = (
            check_non_negative("states", self.states),
            check_non_negative("waits", self.waits),
        )
        if self.states.ndim != 2 or self.states.shape[:1] != self.waits.shape:
            raise InputError("a lookup needs one wait for each list of delays")
        self.memory = self.states.shape[1] - len(self.state)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.states / self._units)

    @cached_property
    def _units(self) -> Array:
        """Delays are in a unit of their own, and must not drown a state or be drowned by it."""
        named = len(self.state)
        return np.array([1.0] * named + [self.states[:, named:].max() or 1.0] * self.memory)

    def _waits(self, observations: Array) -> Array:
        return self.waits[self._tree.query(observations / self._units)[1]]


@dataclass(eq=False)
class Grid(WaitPolicy):
    """The wait against a link's state and the last delay: bilinear, and level beyond the grid."""

    kind = "grid"

    levels: Array  # of the state
    delays: Array
    waits: Array  # a row for each level
    state: Sequence[str] = ("state",)

    def __post_init__(self) -> None:
        self.levels = check_non_negative("levels", self.levels)
        self.delays = check_non_negative("delays", self.delays)
        self.waits = check_non_negative("waits", self.waits)
        if self.waits.shape != (self.levels.size, self.delays.size) or len(self.state) != 1:
            raise InputError("a grid needs one state, and one wait for each level and each delay")
        if (np.diff(self.levels) < 0).any() or (np.diff(self.delays) < 0).any():
            raise InputError("a grid's levels and delays must ascend")

    def _waits(self, observations: Array) -> Array:
        below, above, up = _between(observations[:, 0], self.levels)
        left, right, across = _between(observations[:, 1], self.delays)
        lower = (1 - across) * self.waits[below, left] + across * self.waits[below, right]
        upper = (1 - across) * self.waits[above, left] + across * self.waits[above, right]
        return (1 - up) * lower + up * upper


def _between(values: Array, knots: Array) -> tuple[Indices, Indices, Array]:
    """Each value's two neighbours, and how far it is from the first to the second."""
    place = np.interp(values, knots, np.arange(len(knots)))
    first = place.astype(np.intp)
    return first, np.minimum(first + 1, len(knots) - 1), place - first


@dataclass(eq=False)
class Network(WaitPolicy):
    """A perceptron.

    Its input is log(1 + delay / scale), or with no scale the delay itself. A list gives each
    column its own scale. Its output is the wait, clipped to [0, max_wait].
    """

    kind = "network"

    layers: list[Json]
    scale: float | list[float] | None
    max_wait: float
    state: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._perceptron = Perceptron(self.layers)
        self.layers = self._perceptron.layers
        self.max_wait = check_number("max_wait", self.max_wait, at_least=0)
        if isinstance(self.scale, list):
            self.scale = [check_number("scale", scale, above=0) for scale in self.scale]
        elif self.scale is not None:
            self.scale = check_number("scale", self.scale, above=0)
        self.memory = self._perceptron.inputs - len(self.state)
        if isinstance(self.scale, list) and len(self.scale) not in (1, self._perceptron.inputs):
            raise InputError("a network needs one scale, or one for each of its inputs")

    def _waits(self, observations: Array) -> Array:
        signal = observations if self.scale is None else np.log1p(observations / self.scale)
        return self._perceptron(signal)[:, 0].clip(0, self.max_wait)
