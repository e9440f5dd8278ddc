"""Choose the points, called knots, between which linear interpolation approximates a function."""

from collections.abc import Callable

import numpy as np

from aoi_gym.common.aliases import Array

_MIN_RELATIVE_WIDTH = 1e-9  # This is how precisely a jump is located.


def refine_knots(
    function: Callable[[Array], Array], knots: Array, scale: float, tolerance: float, max_knots: int
) -> tuple[Array, Array]:
    """Halve each interval between knots until interpolation is accurate at its midpoint.

    Args:
        function: Computes a row of values for each of some points.
        knots: The first knots, in increasing order.
        scale: A typical size of both the points and the values.
        tolerance: The largest error to allow, as a fraction of `scale`.
        max_knots: Halving stops once there are this many knots.

    Returns:
        The knots, and the function's values at them.
    """
    values = function(knots)
    unchecked = np.ones(len(knots) - 1, dtype=bool)
    while unchecked.any() and len(knots) < max_knots:
        left = np.flatnonzero(unchecked)
        middles = (knots[left] + knots[left + 1]) / 2
        exact, interpolated = function(middles), (values[left] + values[left + 1]) / 2
        min_width = _MIN_RELATIVE_WIDTH * np.maximum(middles, _MIN_RELATIVE_WIDTH * scale)
        halve = abs(exact - interpolated).max(axis=1) > tolerance * scale
        halve &= middles - knots[left] > min_width

        positions = left[halve] + 1
        knots = np.insert(knots, positions, middles[halve])
        values = np.insert(values, positions, exact[halve], axis=0)
        unchecked[left] = halve
        unchecked = np.insert(unchecked, positions, True)
    return knots, values
