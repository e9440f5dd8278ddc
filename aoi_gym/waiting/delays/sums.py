"""Expectations under a process with finitely many states."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.rule import ALL, ConditionalExpectation, Mesh, OfAge, Rows


class _Process(Protocol):
    def successors(self, observations: Array) -> tuple[Array, Array]: ...


def weighted_sum(values: Array, weights: Array) -> Array:
    """Along each row, with weights of shape (n, m) or (m,)."""
    return values @ weights if weights.ndim == 1 else np.einsum("ij,ij->i", values, weights)


class Nodes:
    """A `ConditionalExpectation` whose next delay takes fixed values."""

    def __init__(self, penalty: Penalty, observations: Array, values: Array, weights: Array):
        self.observations = observations
        self._penalty, self._values, self._weights = penalty, values, weights

    def mean_rate(self, ages: Array, rows: Rows = ALL) -> Array:
        return self.mean(self._penalty.rate, ages, rows)

    def mean_area(self, ages: Array, rows: Rows = ALL) -> Array:
        return self.mean(self._penalty.area, ages, rows)

    def mean(self, function: OfAge, ages: Array, rows: Rows = ALL) -> Array:
        values, weights = (a if a.ndim == 1 else a[rows] for a in (self._values, self._weights))
        return weighted_sum(function(ages[:, None] + values), weights)


class Sums:
    """A `Rule` that sums over finitely many states."""

    remainder = 0.0

    def __init__(
        self, process: _Process, penalty: Penalty, observations: Array, probabilities: Array
    ) -> None:
        self._process, self._penalty = process, penalty
        self._observations, self._probabilities = observations, probabilities
        self.offset = float(probabilities @ penalty.area(observations[:, -1]))
        self.error = 1e-14 + penalty.precision

    def given(self, observations: Array) -> ConditionalExpectation:
        return Nodes(self._penalty, observations, *self._process.successors(observations))

    def average(
        self,
        function: Callable[[ConditionalExpectation], Array],
        tolerance: float,
        max_points: int,
        cuts: Array | None = None,
    ) -> tuple[Array, float]:
        return function(self._everything) @ self._probabilities, 0.0

    def mesh(
        self,
        fit: Callable[[Array], Array] | None = None,
        max_nodes: int = 0,
        cuts: Array | None = None,
    ) -> Mesh:
        return self._mesh

    def hidden_after(self, mesh: Mesh, observations: Array) -> Array:
        return mesh.to_hidden[KDTree(self._observations).query(observations)[1]]

    @cached_property
    def _everything(self) -> ConditionalExpectation:
        return self.given(self._observations)

    @cached_property
    def _mesh(self) -> Mesh:
        """States that lead on alike share a hidden state."""
        states = self._observations
        steps = transition_matrix(states, *self._process.successors(states))
        laws: dict[bytes, int] = {}
        hidden = np.array([laws.setdefault(row.tobytes(), len(laws)) for row in steps])
        rows = steps[np.unique(hidden, return_index=True)[1]]
        to_hidden = np.eye(len(rows))[np.broadcast_to(hidden, len(states))]
        from_hidden = rows / rows.sum(axis=1, keepdims=True)
        return Mesh(self._everything, self._probabilities, to_hidden, from_hidden)


def transition_matrix(states: Array, values: Array, weights: Array, exact: bool = False) -> Array:
    """From each state to each, given the next delay's law. One row, if that law is shared.

    A next delay that is no state is shared between its two neighbours, or if `exact` is an error.
    """
    values, weights = np.asarray(values, dtype=float), np.asarray(weights, dtype=float)
    if states.shape[1] == 1 and np.array_equal(values, states[:, 0]):
        return np.atleast_2d(weights)
    shape = (len(states), values.shape[-1])
    values, weights = np.broadcast_to(values, shape), np.broadcast_to(weights, shape)
    source, column = np.nonzero(weights)
    reached = np.column_stack([states[source, 1:], values[source, column]])
    weights, matrix = weights[source, column], np.zeros((len(states), len(states)))
    if exact or states.shape[1] > 1:
        distance, target = KDTree(states).query(reached)
        if exact and (strays := distance > 1e-6 * reached.max(axis=1)).any():
            raise InputError(f"successors() leads to {reached[strays][0]}, which is not a state")
        np.add.at(matrix, (source, target), weights)
        return matrix
    order = np.argsort(states[:, 0])
    place = np.interp(reached[:, 0], states[order, 0], np.arange(len(states)))
    np.add.at(matrix, (source, order[np.floor(place).astype(int)]), weights * (1 - place % 1))
    np.add.at(matrix, (source, order[np.ceil(place).astype(int)]), weights * (place % 1))
    return matrix
