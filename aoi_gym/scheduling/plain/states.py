"""The states of a small problem, numbered so that arrays can hold a value for each.

A *place* is a combination of ages. A *pattern* says which of the sporadic sources are ready.
"""

import math
from itertools import product

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.scheduling.plain.system import System

MAX_PLACES = 2**21
MAX_STATES = 2**24  # places times patterns
MAX_WORK = 5 * 10**8  # those, times the sets of sources that may send together
_MOST_SOURCES = 21


def is_small(system: System) -> bool:
    size, sporadic = system.size, len(system.sporadic)
    if size > _MOST_SOURCES or (places := system.max_age**size) > MAX_PLACES:
        return False
    sets = sum(math.comb(size, count) for count in range(min(system.channels, size) + 1))
    return places << sporadic <= min(MAX_STATES, MAX_WORK // sets)


def strides(size: int, max_age: int) -> Indices:
    """What one more slot of each source's age adds to a place's number."""
    return max_age ** np.arange(size - 1, -1, -1)


def ages_at(system: System, places: Indices) -> Indices:
    return places[:, None] // strides(system.size, system.max_age) % system.max_age + 1


def patterns(system: System) -> tuple[Mask, Array]:
    """Who is ready in each pattern, and its chance."""
    ready = np.ones((2 ** len(system.sporadic), system.size), dtype=bool)
    ready[:, system.sporadic] = list(product([False, True], repeat=len(system.sporadic)))
    return ready, np.where(ready, system.arrivals, 1 - system.arrivals).prod(axis=1)


def outcomes(system: System, ages: Indices, sent: Mask) -> tuple[Indices, Indices, Array]:
    """Every way that some slots can end: the slot's row, the next place, and the chance."""
    # How far each source's grown age moves the place, which a delivery takes back.
    moves = np.minimum(ages, system.max_age - 1) * strides(system.size, system.max_age)
    rows, places, chances = (
        np.arange(len(ages)),
        moves @ np.ones(system.size, dtype=np.intp),
        np.ones(len(ages)),
    )
    for source, success in enumerate(system.successes):
        tried = np.flatnonzero(sent[rows, source])
        if success < 1:  # each of these splits into a delivery and a loss
            rows, places = np.append(rows, rows[tried]), np.append(places, places[tried])
            chances = np.append(chances, (1 - success) * chances[tried])
        places[tried] -= moves[rows[tried], source]
        chances[tried] *= success
    return rows, places, chances
