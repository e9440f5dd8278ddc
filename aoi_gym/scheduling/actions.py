"""Conversions between an agent's actions and the decisions that a simulator takes.

A decision, also called *picks*, is a row of booleans with a column for each sending action of each
source. Usually a source has one sending action, and so there is a column for each source. Picks
are themselves a valid action, as priorities of 1 and 0.
"""

import operator
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.errors import InputError, short_repr


class ActionLayout:
    """The sending actions of all the sources, in order, and the channels that they compete for.

    Attributes:
        channels: How many sources may send in one slot.
        size: The number of sources.
        width: The number of sending actions, which is the number of columns in a decision.
        source_of: The source that each column belongs to.
        action_of: Each column's action in its source's `step`, counting from 1.
        first_columns: The column of each source's action 1.
    """

    def __init__(self, sending_actions: Indices, channels: int) -> None:
        self.channels = channels
        self.size = len(sending_actions)
        self.width = int(sending_actions.sum())
        self.first_columns = np.cumsum(sending_actions) - sending_actions
        self.source_of = np.arange(self.size).repeat(sending_actions)
        self.action_of = np.arange(self.width) - self.first_columns[self.source_of] + 1

    def decide(self, actions: Any, count: int) -> Mask:
        """Convert `count` actions into picks.

        An action is the number of a column, or `width` to wait, or a row of priorities. With one
        channel it may also be a row of `width` + 1 values, such as Q-values, of which the highest
        is taken. If there is only one column, an integer is its number and a float is its priority.
        """
        width = self.width
        given = _as_numbers(actions)
        if given.size == count and (width > 1 or given.dtype.kind in "iu"):
            return self._from_choices(given.ravel())
        length = given.size // count if given.size % count == 0 else 0
        has_rows = count == 1 or given.ndim == 1 == length or given.shape[-1:] == (length,)
        if has_rows and length == width:
            return self.highest(given.reshape(count, width))
        if has_rows and length == width + 1 and self.channels == 1:
            return self._from_choices(given.reshape(count, length).argmax(axis=1))
        raise InputError(
            f"expected {count} action(s), each a {self._column_noun}'s number or {width} "
            f"priorities, but the shape is {given.shape}"
        )

    def decide_one(self, action: Any) -> list[bool]:
        """Convert one action into picks. A valid integer takes a short cut that avoids NumPy."""
        try:
            choice = operator.index(action)
        except TypeError:
            choice = -1
        if not 0 <= choice <= self.width:
            return self.decide(action, 1)[0].tolist()
        picks = [False] * self.width
        if choice < self.width:
            picks[choice] = True
        return picks

    def highest(self, priorities: Array) -> Mask:
        """Give the channels to the sources with the highest positive priorities.

        A source competes with its highest priority. The first source wins a tie, with its lowest
        action.
        """
        priorities = priorities.astype(float)
        if self.width == self.size:
            order = np.argsort(-priorities, axis=1, kind="stable")
            return first_in(order, self.channels) & (priorities > 0)
        best = np.maximum.reduceat(priorities, self.first_columns, axis=1)
        served = first_in(np.argsort(-best, axis=1, kind="stable"), self.channels) & (best > 0)
        candidates = np.where(priorities == best[:, self.source_of], self.action_of, self.width)
        lowest_best = np.minimum.reduceat(candidates, self.first_columns, axis=1)
        return self.picks(np.where(served, lowest_best, 0))

    def picks(self, source_actions: Indices) -> Mask:
        """Convert rows that hold the action of each source, where 0 waits, into picks."""
        return source_actions[:, self.source_of] == self.action_of

    def source_actions(self, picks: Mask) -> Indices:
        """Convert picks into rows that hold the action of each source, where 0 waits."""
        if self.width == self.size:
            return picks.astype(np.intp, order="C")
        actions = np.zeros((len(picks), self.size), dtype=np.intp)
        for action in range(1, self.action_of.max() + 1):
            columns = self.action_of == action
            actions[:, self.source_of[columns]] += action * picks[:, columns]
        return actions

    @property
    def _column_noun(self) -> str:
        return "source" if self.width == self.size else "sending action"

    def _from_choices(self, choices: Array) -> Mask:
        is_wrong = (choices < 0) | (choices > self.width)
        if choices.dtype.kind == "f":
            is_wrong |= choices != choices.round()
        if is_wrong.any():
            raise InputError(
                f"the action {choices[is_wrong][0]} is out of range: it must be a "
                f"{self._column_noun} from 0 to {self.width - 1}, or {self.width} to wait"
            )
        # Each column is contiguous in memory, since NumPy is slow along a short last axis.
        return (choices == np.arange(self.width)[:, None]).T


def _as_numbers(actions: Any) -> Array:
    try:
        given = np.asarray(actions)
    except ValueError:
        given = np.array(None)
    if given.dtype.kind not in "biuf":
        raise InputError(
            f"an action must be a number or a row of numbers, not {short_repr(actions)}"
        )
    if given.dtype.kind == "f" and np.isnan(given).any():
        raise InputError("an action is NaN; it must be a number")
    return given


def first_in(order: Any, channels: int) -> Mask:
    """Mark the first `channels` sources in each row of `order`, which ranks the sources."""
    picks = np.zeros(order.shape, dtype=bool)
    np.put_along_axis(picks, order[:, :channels], True, axis=1)
    return picks


def actions_of(picks: Mask, channels: int) -> Array:
    """Convert picks into actions: a discrete one with one channel, or else priorities of ±1."""
    if channels > 1:
        return np.where(picks, np.float32(1), np.float32(-1))
    width = picks.shape[1]
    # At most one column is picked. Column i subtracts width - i, and none leaves the idle action.
    return width - picks @ np.arange(width, 0, -1)
