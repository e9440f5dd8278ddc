"""What all stored scheduling policies share."""

from abc import abstractmethod
from typing import Any

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.scheduling.actions import actions_of

_TIE_TOLERANCE = 1e-9


class SchedulingPolicy(StoredPolicy):
    """A stored policy that decides which sources send.

    Attributes:
        size: The number of sources.
        channels: How many of them may send in one slot.
    """

    size: int
    channels: int

    def __call__(self, observations: Any) -> Array:
        """Return an action for each row: a discrete one with one channel, or else priorities."""
        return actions_of(self.picks(observations), self.channels)

    @abstractmethod
    def picks(self, observations: Any) -> Mask:
        """Return, for each row of observations, whether each sending action is taken."""


def to_runs(entries: Indices) -> tuple[Indices, Indices]:
    """Run-length encode a table, and return the start and the entry of each run."""
    starts = np.flatnonzero(np.diff(entries, prepend=-1))
    return starts, entries[starts]


def look_up_runs(starts: Indices, entries: Indices, positions: Indices) -> Indices:
    """Read some positions of a table that `to_runs` has compressed."""
    return entries[starts.searchsorted(positions, side="right") - 1]


def checked_runs(starts: Any, entries: Any, name: str) -> tuple[Indices, Indices]:
    """Check the runs in a policy file, whose entries have the given name there."""
    starts, entries = whole_numbers("starts", starts), whole_numbers(name, entries)
    is_ordered = starts[:1].tolist() == [0] and (np.diff(starts) > 0).all()
    if not is_ordered or len(starts) != len(entries):
        raise InputError(f"a schedule's starts must ascend from 0, with {name} for each")
    return starts, entries


def finite_numbers(name: str, values: Any, dimensions: int = 1) -> Array:
    """Check that a field of a stored file is an array of finite numbers, and return it."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        array = np.array(np.nan)
    if array.ndim != dimensions or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite numbers, in {dimensions} level(s) of lists")
    return array


def whole_numbers(name: str, values: Any) -> Indices:
    """Check that a field of a stored file is a list of whole numbers from 0, and return it."""
    array = finite_numbers(name, values)
    if (array < 0).any() or (array % 1).any() or (array > 2**62).any():
        raise InputError(f"{name} must be whole numbers from 0")
    return array.astype(np.intp)


def merge_ties(priorities: Array) -> Array:
    """Make priorities exactly equal if they are within 1e-9 of each other, or of 0.

    Otherwise rounding errors would decide between sources that are equally urgent. If even the
    largest priority is below 1, the tolerance shrinks with it, so that small units still work.
    """
    values, positions = np.unique(np.append(priorities, 0.0), return_inverse=True)
    tolerance = _TIE_TOLERANCE * min(abs(values[np.isfinite(values)]).max(), 1.0)
    starts_group = np.append(True, np.diff(values) > tolerance)
    groups = (np.cumsum(starts_group) - 1)[positions]
    merged = values[starts_group]
    merged[groups[-1]] = 0.0  # The last group listed is that of the 0 that was appended.
    return merged[groups[:-1]].reshape(priorities.shape)
