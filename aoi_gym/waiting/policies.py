"""Waiting policies that are plain data, and so can be saved as JSON and run without torch.

A class's `kind` and the names of its fields are the keys of a policy file, so they must not change.
"""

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
    """The number of past delays that the policy reads."""

    state: Sequence[str] = ()
    """The name of what the policy observes before the delays, as in ("charge",), if anything."""

    def __call__(self, observations: Any) -> Array:
        """Return the wait for each of a batch of observations.

        Args:
            observations: An array of shape (n, columns). A row holds any state of the link, such as
                a battery's charge, and then the delays with the newest last. Delays that are older
                than the policy's `memory` are ignored.

        Returns:
            The waits, in an array of shape (n,).

        Raises:
            InputError: If the array does not have two dimensions, or has too few columns.
        """
        batch = np.asarray(observations, dtype=float)
        columns = len(self.state) + self.memory
        if batch.ndim != 2 or batch.shape[1] < columns:
            delays = "delay" if self.memory == 1 else f"the last {self.memory} delays, oldest first"
            raise InputError(
                f"observations must have shape (n, {columns}), not {batch.shape}; "
                f"for a single step call .wait({', '.join([*self.state, delays])})"
            )
        if batch.shape[1] > columns:
            batch = np.hstack([batch[:, : len(self.state)], batch[:, -self.memory :]])
        return self._waits(batch)

    def wait(self, *delays: float) -> float:
        """Return the wait for one observation. This is the call to use in a sender's loop.

        Args:
            *delays: Any state of the link, and then the last delays with the newest last.

        Returns:
            The time to wait before the next update is sent.

        Raises:
            InputError: If there are too few values, or one is negative or not finite.

        Example:
            >>> round(aoi_gym.solve("TwoState").policy.wait(0.0), 4)
            1.3466
        """
        return float(self(check_non_negative("delays", [delays]))[0])

    @abstractmethod
    def _waits(self, observations: Array) -> Array:
        """Return the waits for observations that have exactly the columns which are read."""


@dataclass(eq=False)
class Table(WaitPolicy):
    """A function of the last delay, which is linear between some points and constant beyond them.

    Attributes:
        delays: The delays of the points, in ascending order.
        waits: The wait after each of those delays.
        unit: The unit of both, such as "ms", if it is known.
    """

    kind = "table"

    delays: Array
    waits: Array
    unit: str | None = None

    def __post_init__(self) -> None:
        self.delays = check_non_negative("delays", self.delays)
        self.waits = check_non_negative("waits", self.waits)
        if self.waits.ndim > 1 or self.delays.shape != self.waits.shape:
            raise InputError("a table needs one wait for each delay")
        if (np.diff(self.delays) < 0).any():
            raise InputError("a table's delays must ascend")

    def _waits(self, observations: Array) -> Array:
        return np.interp(observations[:, -1], self.delays, self.waits)


def constant_policy(wait: float, unit: str | None = None) -> Table:
    """Return the policy that waits for the same time after every delay."""
    return Table(np.zeros(1), np.array([wait]), unit)


def water_filling(level: float, max_wait: float) -> Table:
    """Return the policy of eq. 21, which waits until the age is `level`, or at most `max_wait`."""
    return Table(np.array([max(level - max_wait, 0), level]), np.array([min(level, max_wait), 0]))


@dataclass(eq=False)
class Lookup(WaitPolicy):
    """A policy that takes the wait of the nearest observation in a list.

    Attributes:
        states: The listed observations, one in each row.
        waits: The wait for each of them.
        state: The name of the link's state in the first column, if there is one.
    """

    kind = "lookup"

    states: Array
    waits: Array
    state: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.states = check_non_negative("states", self.states)
        self.waits = check_non_negative("waits", self.waits)
        if self.states.ndim != 2 or self.states.shape[:1] != self.waits.shape:
            raise InputError("a lookup needs one wait for each list of delays")
        self.memory = self.states.shape[1] - len(self.state)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.states / self._units)

    @cached_property
    def _units(self) -> Array:
        """The divisor of each column, so that distances do not depend on the unit of time."""
        longest_delay = self.states[:, len(self.state) :].max() or 1.0
        return np.array([1.0] * len(self.state) + [longest_delay] * self.memory)

    def _waits(self, observations: Array) -> Array:
        _, nearest = self._tree.query(observations / self._units)
        return self.waits[nearest]


@dataclass(eq=False)
class Grid(WaitPolicy):
    """A bilinear function of a link's state and the last delay, which is constant beyond its grid.

    Attributes:
        levels: The grid's values of the state, in ascending order.
        delays: The grid's delays, in ascending order.
        waits: The waits, with a row for each level and a column for each delay.
        state: The name of the state.
    """

    kind = "grid"

    levels: Array
    delays: Array
    waits: Array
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
        below, above, up = _neighbours(observations[:, 0], self.levels)
        left, right, across = _neighbours(observations[:, 1], self.delays)
        lower = (1 - across) * self.waits[below, left] + across * self.waits[below, right]
        upper = (1 - across) * self.waits[above, left] + across * self.waits[above, right]
        return (1 - up) * lower + up * upper


def _neighbours(values: Array, grid: Array) -> tuple[Indices, Indices, Array]:
    """Return the indices of the grid points around each value, and its fraction of the way."""
    position = np.interp(values, grid, np.arange(len(grid)))
    first = position.astype(np.intp)
    return first, np.minimum(first + 1, len(grid) - 1), position - first


@dataclass(eq=False)
class Network(WaitPolicy):
    """A multilayer perceptron whose output is the wait.

    Attributes:
        layers: The weight, the bias and the activation of each layer.
        scale: The network's input is log(1 + observation / scale), or with None the observation
            itself. A list gives each column its own scale.
        max_wait: The output is clipped to lie between 0 and this.
        state: The name of the link's state in the first column, if there is one.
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
        inputs = observations if self.scale is None else np.log1p(observations / self.scale)
        return self._perceptron(inputs)[:, 0].clip(0, self.max_wait)
