"""Expectations under a process with finitely many states, which are exact sums.

`rule.py` documents the two interfaces that are implemented here.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial import KDTree

from aoi_gym.common.aliases import Array
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.rule import ALL, AgeFunction, ConditionalExpectation, Mesh, Rows

_ROUNDING_ERROR = 1e-14


class _HasSuccessors(Protocol):
    """The part of a `DelayProcess` that is needed here. Importing that class would be circular."""

    def successors(self, observations: Array) -> tuple[Array, Array]: ...


def weighted_sum(values: Array, weights: Array) -> Array:
    """Sum each row of values, with weights of shape (n, m), or (m,) if all rows share them."""
    return values @ weights if weights.ndim == 1 else np.einsum("ij,ij->i", values, weights)


class Nodes:
    """A `ConditionalExpectation` in which the next delay takes given values with given weights.

    `values` and `weights` each have a row for each observation, or are one row that all share.
    """

    def __init__(self, penalty: Penalty, observations: Array, values: Array, weights: Array):
        self.observations = observations
        self._penalty = penalty
        self._values = values
        self._weights = weights

    def mean_rate(self, ages: Array, rows: Rows = ALL) -> Array:
        return self.mean(self._penalty.rate, ages, rows)

    def mean_area(self, ages: Array, rows: Rows = ALL) -> Array:
        return self.mean(self._penalty.area, ages, rows)

    def mean(self, function: AgeFunction, ages: Array, rows: Rows = ALL) -> Array:
        values = self._values if self._values.ndim == 1 else self._values[rows]
        weights = self._weights if self._weights.ndim == 1 else self._weights[rows]
        return weighted_sum(function(ages[:, None] + values), weights)


class FiniteRule:
    """A `QuadratureRule` that sums over all the states of a process."""

    remainder = 0.0

    def __init__(
        self, process: _HasSuccessors, penalty: Penalty, observations: Array, probabilities: Array
    ) -> None:
        self._process = process
        self._penalty = penalty
        self._observations = observations
        self._probabilities = probabilities
        self.offset = float(probabilities @ penalty.area(observations[:, -1]))
        self.error = _ROUNDING_ERROR + penalty.precision

    def given(self, observations: Array) -> ConditionalExpectation:
        return Nodes(self._penalty, observations, *self._process.successors(observations))

    def average(
        self,
        function: Callable[[ConditionalExpectation], Array],
        tolerance: float,
        max_points: int,
        cuts: Array | None = None,
    ) -> tuple[Array, float]:
        return function(self._given_every_state) @ self._probabilities, 0.0

    def mesh(
        self,
        fit: Callable[[Array], Array] | None = None,
        max_nodes: int = 0,
        cuts: Array | None = None,
    ) -> Mesh:
        return self._mesh

    def hidden_after(self, mesh: Mesh, observations: Array) -> Array:
        _, nearest = KDTree(self._observations).query(observations)
        return mesh.to_hidden[nearest]

    @cached_property
    def _given_every_state(self) -> ConditionalExpectation:
        return self.given(self._observations)

    @cached_property
    def _mesh(self) -> Mesh:
        """The chain itself, with one hidden state for each distinct row of its transitions."""
        states = self._observations
        transitions = transition_matrix(states, *self._process.successors(states))
        labels: dict[bytes, int] = {}
        hidden = np.array([labels.setdefault(row.tobytes(), len(labels)) for row in transitions])
        _, first_rows = np.unique(hidden, return_index=True)
        distinct = transitions[first_rows]
        to_hidden = np.eye(len(distinct))[np.broadcast_to(hidden, len(states))]
        from_hidden = distinct / distinct.sum(axis=1, keepdims=True)
        return Mesh(self._given_every_state, self._probabilities, to_hidden, from_hidden)


def transition_matrix(states: Array, values: Array, weights: Array, exact: bool = False) -> Array:
    """Convert the result of `successors` into a matrix of probabilities from state to state.

    Args:
        states: The observations of all states, with shape (n, order).
        values: The values of the next delay after each state.
        weights: The probabilities of those values.
        exact: Whether a step that leads to no state is an error. If not, its probability is shared
            between the two neighbouring states, or goes to the nearest if the order is above 1.

    Returns:
        A matrix of shape (n, n), or possibly (1, n) if all rows are the same.
    """
    values, weights = np.asarray(values, dtype=float), np.asarray(weights, dtype=float)
    if states.shape[1] == 1 and np.array_equal(values, states[:, 0]):
        return np.atleast_2d(weights)

    # List each possible step, with the observation that it reaches.
    shape = (len(states), values.shape[-1])
    values, weights = np.broadcast_to(values, shape), np.broadcast_to(weights, shape)
    source, column = np.nonzero(weights)
    reached = np.column_stack([states[source, 1:], values[source, column]])
    weights = weights[source, column]

    matrix = np.zeros((len(states), len(states)))
    if exact or states.shape[1] > 1:
        distance, target = KDTree(states).query(reached)
        unknown = distance > 1e-6 * reached.max(axis=1)
        if exact and unknown.any():
            raise InputError(f"successors() leads to {reached[unknown][0]}, which is not a state")
        np.add.at(matrix, (source, target), weights)
        return matrix
    # Share each step between the two states around the delay that it reaches, in linear proportion.
    ascending = np.argsort(states[:, 0])
    rank = np.interp(reached[:, 0], states[ascending, 0], np.arange(len(states)))
    below, above = ascending[np.floor(rank).astype(int)], ascending[np.ceil(rank).astype(int)]
    np.add.at(matrix, (source, below), weights * (1 - rank % 1))
    np.add.at(matrix, (source, above), weights * (rank % 1))
    return matrix
