"""Relative value iteration for the long-run average penalty (Puterman 1994, section 8.5).

Let T be the Bellman operator. For any values V, the optimal average lies between the minimum and
the maximum of TV - V over any set of states that no action leaves. The iteration stops when those
two bounds meet, so its error is a guarantee and not a guess. A *sweep* applies T once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.interfaces.solver import report_progress

TOLERANCE = 1e-8
MAX_SWEEPS = 200_000
MIN_SWEEPS = 1000  # Even the largest problem may take this many.
MAX_UPDATES = 4 * 10**9  # Sweeps times states, which limits the time spent on a large problem.

_DAMPING = 0.7  # Reliable sources make the chain periodic, and whole steps would never converge.
# A value's relative rounding error. It matters in rare states, where a steep penalty is huge.
_ROUNDING = 4e-15
_SWEEPS_PER_CHECK = 5


def sweep_limit(states: int) -> int:
    """Return how many sweeps a problem with so many states may take."""
    return max(min(MAX_SWEEPS, MAX_UPDATES // states), MIN_SWEEPS)


@dataclass(frozen=True)
class Bracket:
    """Bounds on the optimal average penalty, and the relative values that they come from."""

    low: float
    high: float
    values: Array

    @property
    def average(self) -> float:
        """The midpoint of the bounds."""
        return (self.low + self.high) / 2

    @property
    def error(self) -> float:
        """How far the midpoint may be from the optimum, relatively."""
        return abs(self.high - self.low) / (self.high + self.low) if self.high > 0 else 0.0

    def is_within(self, tolerance: float) -> bool:
        """Whether the bounds agree to a relative tolerance."""
        return self.high - self.low <= tolerance * self.high


def iterate(
    bellman: Callable[[Array], Array],
    values: Array,
    sweeps: int,
    smallest_penalty: float,
    tolerance: float = TOLERANCE,
    anchor: int = 0,
    within: Mask | None = None,
) -> Bracket:
    """Improve some values in place, until the bounds meet or the sweeps run out.

    Args:
        bellman: The operator T, which returns a new array.
        values: The values to start from.
        sweeps: The most times to apply T.
        smallest_penalty: The smallest positive penalty. An optimum that is only a rounding error
            of this is taken to be 0.
        tolerance: The relative distance between the bounds at which to stop.
        anchor: The flat index of the state whose value stays fixed.
        within: A set of states that holds the start and that no action leaves. By default it is
            all the states.
    """
    where = True if within is None else within
    for sweep in range(sweeps):
        change = bellman(values) - values
        if sweep % _SWEEPS_PER_CHECK == 0:
            noise = _ROUNDING * abs(values)
            low = float((change + noise).min(where=where, initial=np.inf))
            high = float((change - noise).max(where=where, initial=-np.inf))
            if max(high, -low) <= _ROUNDING * smallest_penalty:
                return Bracket(0.0, 0.0, values)
            bracket = Bracket(max(low, 0.0), high, values)
            # A negative `low` shows that the values still change, even if the optimum is known.
            if high - low <= tolerance * high:
                break
            report_progress(
                f"value iteration on {values.size:,} states: the optimum is between "
                f"{bracket.low:.7g} and {bracket.high:.7g}"
            )
        change -= change.flat[anchor]
        values += _DAMPING * change
    return bracket
