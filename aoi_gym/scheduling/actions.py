"""Between actions and picks, which have a row for each step and a column for each source."""

from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.common.errors import InputError, short_repr


def picks_of(actions: Any, count: int, size: int, channels: int) -> Mask:
    """From `count` actions: each the number of a source, or a row of `size` priorities.

    With one channel, a row of `size` + 1 values rates each discrete action, and the highest is
    taken. With one source, an integer is its number and a float is its priority.
    """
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
    if given.size == count and (size > 1 or given.dtype.kind in "iu"):
        return _chosen(given.ravel(), size)
    width = given.size // count if given.size % count == 0 else 0
    has_rows = count == 1 or given.ndim == 1 == width or given.shape[-1:] == (width,)
    if has_rows and width == size:
        return _highest(given.reshape(count, size), channels)
    if has_rows and width == size + 1 and channels == 1:
        return _chosen(given.reshape(count, width).argmax(axis=1), size)
    raise InputError(
        f"expected {count} action(s), each a source's number or {size} priorities, but the shape "
        f"is {given.shape}"
    )


def _chosen(choices: Array, size: int) -> Mask:
    is_wrong = (choices < 0) | (choices > size)
    if choices.dtype.kind == "f":
        is_wrong |= choices != choices.round()
    if is_wrong.any():
        raise InputError(
            f"the action {choices[is_wrong][0]} is out of range: it must be a source from 0 to "
            f"{size - 1}, or {size} to wait"
        )
    return (choices == np.arange(size)[:, None]).T  # the layout in which motions are quickest


def _highest(priorities: Array, channels: int) -> Mask:
    priorities = priorities.astype(float)
    return first_in(np.argsort(-priorities, axis=1, kind="stable"), channels) & (priorities > 0)


def first_in(order: Any, channels: int) -> Mask:
    """Picks the sources that lead each row of `order`."""
    picks = np.zeros(order.shape, dtype=bool)
    np.put_along_axis(picks, order[:, :channels], True, axis=1)
    return picks


def actions_of(picks: Mask, channels: int) -> Array:
    """In the environment's usual action space."""
    if channels > 1:
        return np.where(picks, np.float32(1), np.float32(-1))
    size = picks.shape[1]
    return size - picks @ np.arange(size, 0, -1)  # at most one is picked
