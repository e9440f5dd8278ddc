"""A Markov source as tables: what can happen in a slot, and how probable each outcome is.

States are numbered by their position in `states`. A *row* is a state with an action, and has the
number state * actions + action. An *outcome* of a row is a next state with a penalty. The outcomes
of all the rows are listed one after another, as the entries of a sparse matrix are.
"""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.mdp import Mdp
from aoi_gym.scheduling.markov.whittle import whittle_indices


class _Tables:
    """The base of a dataclass whose arrays never change, so that results can be cached on it."""

    def __post_init__(self) -> None:
        for value in self._fields():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def _fields(self) -> tuple[Any, ...]:
        return tuple(getattr(self, field.name) for field in fields(self))  # type: ignore[arg-type]

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._fields()  # This leaves out what is cached.

    @cached_property
    def digest(self) -> str:
        """A hash of the contents, by which equal tables are recognised."""
        digest = hashlib.sha256()
        for value in self._fields():
            if isinstance(value, np.ndarray):
                digest.update(repr(value.shape).encode() + value.astype("<f8").tobytes())
            else:
                digest.update(repr(getattr(value, "digest", value)).encode())
        return digest.hexdigest()


@dataclass(frozen=True, eq=False)
class SourceStructure(_Tables):
    """Everything about a source except its probabilities. Any agent may know this much.

    Attributes:
        names: The name of each component of a state.
        states: The states in sorted order, with a column for each component.
        actions: The number of actions. Action 0 waits, and any other takes a channel.
        starts: The states in which the source may start.
        offsets: The position of each row's first outcome, and then the number of outcomes.
        next_states: The next state of each outcome.
        penalties: The penalty of each outcome. A row's outcomes are sorted by next state and then
            by penalty, and no two are the same.
    """

    names: tuple[str, ...]
    states: Array
    actions: int
    starts: Indices
    offsets: Indices
    next_states: Indices
    penalties: Array

    @cached_property
    def rows(self) -> Indices:
        """The row of each outcome."""
        return np.arange(len(self.offsets) - 1).repeat(np.diff(self.offsets))

    def find_outcomes(
        self, states: Indices, actions: Indices, next_states: Indices, penalties: Array
    ) -> Indices:
        """Return the position of each observed slot's outcome, by a binary search of its row."""
        rows = states * self.actions + actions
        low, high = self.offsets[rows], self.offsets[rows + 1] - 1
        while (low < high).any():
            middle = (low + high) // 2
            listed = self.next_states[middle]
            is_later = (listed < next_states) | (
                (listed == next_states) & (self.penalties[middle] < penalties)
            )
            low, high = np.where(is_later, middle + 1, low), np.where(is_later, high, middle)
        return low


@dataclass(frozen=True, eq=False)
class SourceTables(_Tables):
    """A source's structure with its probabilities.

    Attributes:
        structure: The states and their outcomes.
        weights: The probability of each outcome, as it was given. Within a row, these may miss a
            sum of 1 by a rounding error.
        start_probabilities: The probability of each start state.
    """

    structure: SourceStructure
    weights: Array
    start_probabilities: Array

    @cached_property
    def probabilities(self) -> Array:
        """The probability of each outcome, scaled so that those of each row sum to 1."""
        rows = self.structure.rows
        return self.weights / np.bincount(rows, self.weights)[rows]

    @cached_property
    def costs(self) -> Array:
        """The expected penalty of each state and action."""
        structure = self.structure
        costs = np.bincount(structure.rows, self.probabilities * structure.penalties)
        return costs.astype(float).reshape(-1, structure.actions)

    @cached_property
    def transitions(self) -> sparse.csr_array:
        """The transition probabilities, with a column for each next state."""
        structure = self.structure
        return sparse.csr_array(
            (self.probabilities, (structure.rows, structure.next_states)),
            shape=(self.costs.size, len(structure.states)),
        )

    def mdp(self) -> Mdp:
        """Return the source alone as a decision process, in which each send pays a price."""
        return Mdp(self.transitions, self.costs)

    def from_start(self, by_state: Array) -> Array:
        """Average an array that has an entry for each state over the start distribution."""
        return self.start_probabilities @ by_state[self.structure.starts]

    def whittle_indices(self) -> Array:
        """Return the Whittle index of each state, or raise an `InputError` that says why not."""
        if isinstance(self._indices_or_complaint, str):
            raise InputError(self._indices_or_complaint)
        return self._indices_or_complaint.copy()

    @cached_property
    def _indices_or_complaint(self) -> Array | str:
        try:
            return whittle_indices(
                self.mdp(), lambda state: show_state(self.structure.states[state])
            )
        except InputError as error:
            return str(error)


def show_state(components: Any) -> str:
    """Write a state as its user would: a number, or a tuple of numbers."""
    numbers = [repr(float(component)).removesuffix(".0") for component in components]
    return numbers[0] if len(numbers) == 1 else f"({', '.join(numbers)})"
