"""The best wait in each of many states, for a cost that need not be convex in the wait."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_minimum

from aoi_gym.common.aliases import Array, Indices

Cost = Callable[[Array, Indices], Array]
"""From waits, and the state of each, to their costs."""

_STEP = 1.25  # at most, from one scanned wait to the next
_SCANNED = 100_000  # costs in all; few states get a finer scan
_NEAR_END = 1e-7  # a point this near each end brackets a minimum that is just inside


def scan_points(scale: float, max_wait: float, states: int) -> Array:
    """Waits from 0 to `max_wait`, evenly spaced in their logarithm from well below `scale`."""
    shortest = 1e-3 * min(scale, max_wait)
    count = max(np.log(max_wait / shortest) / np.log(_STEP), min(_SCANNED / states, 4000))
    inner = np.geomspace(shortest, max_wait * (1 - _NEAR_END), int(count))
    return np.concatenate([[0, 1e3 * _NEAR_END * shortest], inner, [max_wait]])


def minimise(
    cost: Cost, states: int, points: Array, scanned: Array | None = None
) -> tuple[Array, Array]:
    """The best waits and their costs. Of waits that tie within rounding, the shortest wins.

    `scanned`, of shape (states, points), is for a caller who has a quick way to those costs.
    """
    rows = np.arange(states)
    with np.errstate(over="ignore", invalid="ignore"):
        if scanned is None:
            scanned = _scan(cost, rows, points)
        scanned = np.fmin(scanned, 1e300)
        least = scanned.min(axis=1, keepdims=True)
        rounding = 1e-14 * (abs(least) + abs(scanned[:, :1]))
        best = np.argmax(scanned <= least + rounding, axis=1)
        waits, costs = points[best], scanned[rows, best]
        rows = rows[(best > 0) & (best < len(points) - 1)]
        if rows.size:
            bracket = tuple(points[best[rows] + side] for side in (-1, 0, 1))
            found = find_minimum(
                lambda waits, rows: np.fmin(cost(waits, rows), 1e300),
                bracket,
                args=(rows,),
                tolerances={"xrtol": 1e-11, "frtol": 1e-13},
            )
            better = found.f_x < costs[rows]
            waits[rows[better]], costs[rows[better]] = found.x[better], found.f_x[better]
    return waits, costs


def _scan(cost: Cost, rows: Indices, points: Array) -> Array:
    parts = np.array_split(rows, min(len(rows) * len(points) // 20_000 + 1, len(rows)))
    costs = [cost(np.tile(points, len(part)), part.repeat(len(points))) for part in parts]
    return np.concatenate(costs).reshape(len(rows), len(points))
