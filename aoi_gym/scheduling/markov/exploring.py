"""Finds the states that a user's `step` function can reach, and records their outcomes."""

import numbers
from array import array
from bisect import bisect_left
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from aoi_gym.common.errors import InputError, short_repr
from aoi_gym.scheduling import limits
from aoi_gym.scheduling.markov.building import (
    LARGEST_COMPONENT,
    Outcomes,
    build_tables,
    checked_actions,
    checked_names,
)
from aoi_gym.scheduling.markov.tables import SourceTables

Step = Callable[[Any, int], Iterable[tuple[float, Any, float]]]
"""A function from a state and an action to outcomes, each (probability, next state, penalty)."""

# To notice a `step` that draws its outcome at random, it is called again this many times, or until
# it has yielded this many outcomes.
_REPEATED_CALLS, _REPEATED_OUTCOMES = 200, 100_000


class _Unusable(Exception):
    """Something that `step` yielded is invalid. It is reported with the state and the action."""


def explore(
    step: Step, starts: list[tuple[Any, float]], actions: Any, names: Any, may_draw: bool = True
) -> SourceTables:
    """Search breadth first from some (start state, probability) pairs, and return the tables.

    If `may_draw` is set, some calls are repeated, to check that `step` is not random.
    """
    if not callable(step):
        raise InputError(f"step must be a function of (state, action), not {short_repr(step)}")
    actions = checked_actions(actions)
    explorer = _Explorer(step, actions)
    try:
        start_probabilities = {explorer.number(state): share for state, share in starts if share}
    except _Unusable as complaint:
        raise InputError(f"start: {complaint}") from None
    names = checked_names(names, len(explorer.components[0]))

    for number, _ in enumerate(explorer.states):  # The list grows during the loop.
        for action in range(actions):
            explorer.call_step(number * actions + action)
        if explorer.is_past_limit:
            raise InputError(explorer.describe_growth(names))

    states = np.array(explorer.components, dtype=float)
    tables = build_tables(states, actions, start_probabilities, explorer.outcomes(), names)
    if may_draw:
        explorer.require_repeatable()
    return tables


class _Explorer:
    """The states and the outcomes that have been found so far.

    A *row* is a state with an action, and has the number state * actions + action.

    Attributes:
        states: The states in the order in which they were found, in the form that `step` takes.
        components: The same states, each as a tuple.
    """

    def __init__(self, step: Step, actions: int) -> None:
        self._step, self._actions = step, actions
        self.states: list[Any] = []
        self.components: list[tuple[Any, ...]] = []
        self._numbers: dict[Any, int] = {}
        self._rows, self._next_states = array("q"), array("q")
        self._probabilities, self._penalties = array("d"), array("d")
        self._has_huge_state = False

    @property
    def is_past_limit(self) -> bool:
        return (
            len(self.states) > limits.MAX_EXPLORED_STATES
            or len(self._rows) > limits.MAX_EXPLORED_OUTCOMES
            or self._has_huge_state
        )

    def call_step(self, row: int) -> None:
        """Add the outcomes of one row."""
        number, action = divmod(row, self._actions)
        try:
            self._record(row, self._step(self.states[number], action))
        except _Unusable as complaint:
            raise self._error(row, str(complaint)) from None
        except Exception as error:  # The user's function may raise anything.
            raise self._error(row, f"step raised {type(error).__name__}: {error}") from error

    def require_repeatable(self) -> None:
        """Call `step` again on a sample of rows, and refuse it if it yields other outcomes."""
        explored, row_count = len(self._rows), len(self.states) * self._actions
        for row in np.random.default_rng(0).integers(row_count, size=_REPEATED_CALLS).tolist():
            first, last = (bisect_left(self._rows, one, hi=explored) for one in (row, row + 1))
            before = len(self._rows)
            self.call_step(row)
            if self._sorted(slice(first, last)) != self._sorted(slice(before, None)):
                raise self._error(
                    row,
                    "step gave different outcomes in two calls; yield every outcome with its "
                    "probability, instead of drawing one",
                )
            if len(self._rows) - explored > _REPEATED_OUTCOMES:
                return

    def _sorted(self, part: slice) -> list[tuple[int, float, float]]:
        columns = self._next_states[part], self._probabilities[part], self._penalties[part]
        return sorted(zip(*columns, strict=True))

    def _error(self, row: int, complaint: str) -> InputError:
        number, action = divmod(row, self._actions)
        state = short_repr(self.states[number])
        return InputError(f"in the state {state} with action {action}, {complaint}")

    def _record(self, row: int, outcomes: Any) -> None:
        if not isinstance(outcomes, Iterable):
            raise _Unusable(
                f"step returned {short_repr(outcomes)}; it must yield (probability, next state, "
                "penalty) for each outcome"
            )
        for count, outcome in enumerate(outcomes):
            if count > limits.MAX_EXPLORED_STATES:
                raise _Unusable(f"step yields more than {limits.MAX_EXPLORED_STATES:,} outcomes")
            try:
                probability, next_state, penalty = outcome
                if probability == 0:
                    continue
                self._probabilities.append(probability)
                self._penalties.append(penalty)
            except (TypeError, ValueError, OverflowError):
                raise _Unusable(
                    f"step gave {short_repr(outcome)}; it must yield (probability, next state, "
                    "penalty), where the first and the last are floats"
                ) from None
            self._rows.append(row)
            self._next_states.append(self.number(next_state))

    def number(self, state: Any) -> int:
        """Return a state's number, after checking and adding it if it is new."""
        try:
            return self._numbers[state]
        except KeyError:
            return self._add(state)
        except TypeError:  # A list or an array cannot be a key, so it becomes a tuple.
            plain = state.tolist() if isinstance(state, np.ndarray) else state
            if isinstance(plain, list) and all(map(_is_number, plain)):
                return self.number(tuple(plain))
            return self.number(plain) if _is_number(plain) else self._add(plain)

    def _add(self, state: Any) -> int:
        components = state if isinstance(state, tuple) else (state,)
        if not components or not all(map(_is_number, components)):
            raise _Unusable(f"the state {short_repr(state)} is not a number or a tuple of numbers")
        if self.states and len(components) != len(self.components[0]):
            raise _Unusable(
                f"the next state {short_repr(state)} has {len(components)} component(s), but the "
                f"start has {len(self.components[0])}; all states must have the same length"
            )
        if self.states and isinstance(state, tuple) != isinstance(self.states[0], tuple):
            return self.number(components[0] if isinstance(state, tuple) else components)
        self._has_huge_state |= max(map(abs, components)) > LARGEST_COMPONENT
        self._numbers[state] = len(self.states)
        self.states.append(state)
        self.components.append(components)
        return len(self.states) - 1

    def outcomes(self) -> Outcomes:
        """Return all the outcomes as arrays."""
        columns = self._rows, self._next_states, self._probabilities, self._penalties
        return Outcomes(*map(np.array, columns))

    def describe_growth(self, names: tuple[str, ...]) -> str:
        """Say which limit has been passed, and which component is still taking new values."""
        columns = list(zip(*self.components, strict=True))
        half = len(self.components) // 2
        if self._has_huge_state:
            limit = f"a state is past the limit of {LARGEST_COMPONENT:g}"
            growth = [max(map(abs, column)) for column in columns]
        else:
            limit = (
                f"the source is past the limit of {limits.MAX_EXPLORED_STATES:,} states or "
                f"{limits.MAX_EXPLORED_OUTCOMES:,} outcomes"
            )
            growth = [len(set(column[half:]) - set(column[:half])) for column in columns]
        fastest = growth.index(max(growth))
        return (
            f"{limit}: component {fastest} of the state, {names[fastest]!r}, keeps growing and has "
            f"reached {short_repr(max(columns[fastest][half:], key=abs))}; give it a lower limit, "
            "as in min(age + 1, 100)"
        )


def _is_number(value: Any) -> bool:
    if type(value) is int:  # This is the usual case, and the general test is slow.
        return True
    return isinstance(value, numbers.Real | np.bool) and value == value  # NaN differs from itself.
