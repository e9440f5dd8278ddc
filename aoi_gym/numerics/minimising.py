"""Find the best wait in each of many states, for a cost that need not be convex in the wait.

A local search alone could stop in the wrong minimum. So the cost is first scanned on a grid of
waits, and then the best grid point is refined between its two neighbours.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_minimum

from aoi_gym.common.aliases import Array, Indices

Cost = Callable[[Array, Indices], Array]
"""A function that takes some waits and the index of each one's state, and returns their costs."""

_MAX_RATIO = 1.25  # Each wait of the grid is at most this many times the one before.
_SCAN_BUDGET = 100_000  # If there are few states, the grid is refined up to this many costs in all.
_MAX_POINTS = 4000
_NEAR_END = 1e-7  # A grid point very near each end brackets a minimum that is just inside it.
_BATCH = 20_000
_NEAR_OVERFLOW = 1e300


def scan_points(scale: float, max_wait: float, states: int) -> Array:
    """Return a grid of waits from 0 to `max_wait`, which is finer if there are few `states`.

    The grid is geometric from a thousandth of `scale`, which is a typical time of the problem.
    """
    shortest = 1e-3 * min(scale, max_wait)
    needed = np.log(max_wait / shortest) / np.log(_MAX_RATIO)
    affordable = min(_SCAN_BUDGET / states, _MAX_POINTS)
    inner = np.geomspace(shortest, max_wait * (1 - _NEAR_END), int(max(needed, affordable)))
    return np.concatenate([[0, 1e3 * _NEAR_END * shortest], inner, [max_wait]])


def minimise(
    cost: Cost, states: int, points: Array, scanned: Array | None = None
) -> tuple[Array, Array]:
    """Minimise the cost in every state. Of grid points that tie, the shortest wait is chosen.

    Args:
        cost: The function to minimise.
        states: The number of states.
        points: The grid of waits, from `scan_points`.
        scanned: The costs on the grid, with shape (states, points), if the caller has a quicker
            way to compute them.

    Returns:
        The best wait in each state, and its cost.
    """
    rows = np.arange(states)
    with np.errstate(over="ignore", invalid="ignore"):
        if scanned is None:
            scanned = _scan(cost, rows, points)
        scanned = np.fmin(scanned, _NEAR_OVERFLOW)
        lowest = scanned.min(axis=1, keepdims=True)
        rounding = 1e-14 * (abs(lowest) + abs(scanned[:, :1]))
        # This is the first grid point whose cost is within rounding error of the lowest.
        best = np.argmax(scanned <= lowest + rounding, axis=1)
        waits, costs = points[best], scanned[rows, best]

        interior = rows[(best > 0) & (best < len(points) - 1)]
        if interior.size:
            found = find_minimum(
                lambda waits, rows: np.fmin(cost(waits, rows), _NEAR_OVERFLOW),
                tuple(points[best[interior] + side] for side in (-1, 0, 1)),
                args=(interior,),
                tolerances={"xrtol": 1e-11, "frtol": 1e-13},
            )
            is_better = found.f_x < costs[interior]
            waits[interior[is_better]] = found.x[is_better]
            costs[interior[is_better]] = found.f_x[is_better]
    return waits, costs


def _scan(cost: Cost, rows: Indices, points: Array) -> Array:
    """Compute the cost of every point in every state, in batches that bound the memory."""
    batches = np.array_split(rows, min(len(rows) * len(points) // _BATCH + 1, len(rows)))
    costs = [cost(np.tile(points, len(batch)), batch.repeat(len(points))) for batch in batches]
    return np.concatenate(costs).reshape(len(rows), len(points))
