"""Where to sample a function so that straight lines between the samples copy it."""

from collections.abc import Callable

import numpy as np

from aoi_gym.common.aliases import Array

_FINEST = 1e-9  # the narrowest step, relatively: how near a jump is placed


def refined(
    function: Callable[[Array], Array], knots: Array, scale: float, tolerance: float, most: int
) -> tuple[Array, Array]:
    """Halves steps that miss by `tolerance * scale`. The function gives a row for each knot."""
    values = function(knots)
    rough = np.ones(len(knots) - 1, dtype=bool)
    while rough.any() and len(knots) < most:
        left = np.flatnonzero(rough)
        middles = (knots[left] + knots[left + 1]) / 2
        exact = function(middles)
        off = abs(exact - (values[left] + values[left + 1]) / 2).max(axis=1) > tolerance * scale
        off &= middles - knots[left] > _FINEST * np.maximum(middles, _FINEST * scale)
        rough[left] = off
        at = left[off] + 1
        knots, values = np.insert(knots, at, middles[off]), np.insert(values, at, exact[off], 0)
        rough = np.insert(rough, at, True)
    return knots, values
