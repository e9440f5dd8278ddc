"""The observations of Markov sources, and the way back from an observation to its states."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.scheduling.markov.tables import show_state


class StateSpace:
    """The states of several sources. An observation holds each source's state, side by side.

    Sources of the same *kind* share one table of states, and a state's number is its position in
    that table.

    Attributes:
        states: The table of each kind, with a column for each component.
        kinds: The kind of each source.
        sizes: The number of states of each source.
        first_columns: The column of an observation at which each source's state begins.
        width: The length of an observation.
        first_rows: Where each source's table begins, if all the tables are stacked.
    """

    def __init__(self, states: Sequence[Array], kinds: Indices) -> None:
        self.states = list(states)
        self.kinds = kinds
        self.sizes, self._lengths = np.array([table.shape for table in states])[kinds].T
        self.first_columns = np.cumsum(self._lengths) - self._lengths
        self.width = int(self._lengths.sum())
        self._widest = max(table.shape[1] for table in states)
        self.first_rows = np.cumsum([0, *map(len, states)])[kinds]

    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and highest value of each column.

        Gymnasium's checker warns of equal bounds, so a constant column gets a higher upper bound.
        """
        low = np.array([table.min(axis=0) for table in self._padded_tables])
        high = np.array([table.max(axis=0) for table in self._padded_tables])
        low, high = (bound[self.kinds].ravel()[self._used_columns] for bound in (low, high))
        return low, np.where(low < high, high, low + np.maximum(abs(low), 1))

    def observations(self, numbers: Indices) -> Array:
        """Return the float32 observations of rows that hold a state's number for each source."""
        return self.observations_at(numbers + self.first_rows)

    def observations_at(self, rows: Indices) -> Array:
        """Do the same as `observations`, for numbers to which `first_rows` has been added."""
        padded = self._all_states.take(rows, axis=0).reshape(len(rows), -1)
        return padded if padded.shape[1] == self.width else padded.take(self._used_columns, axis=1)

    def numbers(self, observations: Any) -> Indices:
        """Return the number of each source's state in each of some observations."""
        rows = np.asarray(observations)
        if rows.ndim != 2 or rows.shape[1] != self.width:
            raise InputError(
                f"observations of these sources must have shape (n, {self.width}), not "
                f"{rows.shape}; for a single step pass observation[None]"
            )
        rows = rows.astype(np.float32, copy=False)
        numbers = np.empty((len(rows), len(self.kinds)), dtype=np.intp)
        for sources, columns, finder in self._finders:
            states = rows[:, columns]
            numbers[:, sources], is_known = finder.find(states)
            if not is_known.all():
                row, position = np.argwhere(~is_known)[0]
                raise InputError(
                    f"{show_state(states[row, position])} is not a state of source "
                    f"{sources[position]} (counting from 0); give observations as the bare "
                    "environment of the same problem shows them"
                )
        return numbers

    @cached_property
    def _padded_tables(self) -> list[Array]:
        """The tables in float32, with columns of zeros added until they are equally wide."""
        return [
            np.pad(table.astype(np.float32), [(0, 0), (0, self._widest - table.shape[1])])
            for table in self.states
        ]

    @cached_property
    def _all_states(self) -> Array:
        return np.concatenate(self._padded_tables)

    @cached_property
    def _used_columns(self) -> Indices:
        """The columns of an observation among the sources' padded states."""
        return np.flatnonzero(np.arange(self._widest) < self._lengths[:, None])

    @cached_property
    def _finders(self) -> list[tuple[Indices, Indices, "_StateFinder"]]:
        """For each kind: its sources, their columns, and a way to look up their states."""
        finders = []
        for kind, table in enumerate(self.states):
            sources = np.flatnonzero(self.kinds == kind)
            columns = self.first_columns[sources, None] + np.arange(table.shape[1])
            finders.append((sources, columns, _StateFinder(table.astype(np.float32))))
        return finders


class _StateFinder:
    """Looks up many states in one table at once, by binary search on one component at a time.

    After each component, the states that agree so far share a *prefix*, which has a number.
    """

    def __init__(self, table: Array) -> None:
        self._table = table
        self._levels = []
        prefixes = np.zeros(len(table), dtype=np.intp)
        for column in table.T:
            values, ranks = np.unique(column, return_inverse=True)
            keys, prefixes = np.unique(prefixes * len(values) + ranks, return_inverse=True)
            self._levels.append((values[:-1], len(values), keys[:-1]))
        self._number_of_prefix = np.argsort(prefixes)

    def find(self, states: Array) -> tuple[Indices, Mask]:
        """Return the numbers of some states, and whether each is really in the table."""
        prefixes: Any = 0
        # Each list lacks its last entry, so a search can never land past the end.
        for component, (values, count, keys) in enumerate(self._levels):
            ranks = values.searchsorted(states[..., component])
            prefixes = keys.searchsorted(prefixes * count + ranks) if component else ranks
        numbers = self._number_of_prefix[prefixes]
        return numbers, (self._table.take(numbers, axis=0) == states).all(axis=-1)
