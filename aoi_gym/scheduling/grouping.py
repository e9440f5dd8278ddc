"""Finds the sources that share something, so that it is computed and stored only once."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np

from aoi_gym.common.aliases import Indices

_Item = TypeVar("_Item")


def group_by(
    key: Callable[[_Item], Hashable], items: Iterable[_Item]
) -> tuple[list[_Item], Indices]:
    """Return the first item with each key, and the position of each item's group among those."""
    listed = list(items)  # This keeps every item alive, which matters if the key is `id`.
    groups: dict[Hashable, tuple[int, _Item]] = {}
    positions = [groups.setdefault(key(item), (len(groups), item))[0] for item in listed]
    return [first for _, first in groups.values()], np.array(positions)
