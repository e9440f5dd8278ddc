"""A close first guess at the relative values of two sources that grow very old.

A sweep of value iteration looks one slot ahead, so it is slow if a source is served only once in
hundreds of slots. Call that source the slow one, and the other the fast one. A *pass* here goes
through the slow source's ages from the highest to the lowest, and uses each new row of values at
once (the Gauss-Seidel method). Only the values after the slow source's next delivery are out of
date, so one pass looks a whole cycle ahead.

A pass also finds the expected number of slots until that delivery. This says by how much to correct
the estimate of the optimal average, as in Dinkelbach's method. The result is only a guess, which
value iteration then checks and finishes.
"""

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.scheduling.plain.relaxation import PlainRelaxation
from aoi_gym.scheduling.plain.system import PlainSystem

_MIN_MAX_AGE = 100  # Below this, value iteration is quick enough alone.
_MAX_PASSES = 60
_TOLERANCE = 1e-10
_TOP_ROW_STEPS = 2  # The last row leads to itself, so it is updated up to this many times max_age.


def guess_values(system: PlainSystem, penalties: Array) -> Array | None:
    """Guess each joint state's penalty plus its relative value, or return None if it is no use."""
    if system.size != 2 or system.channels != 1 or system.max_age < _MIN_MAX_AGE:
        return None
    relaxation = PlainRelaxation(system)
    if relaxation.is_given_up().any():
        return None
    slow = int(relaxation.cycle_lengths(relaxation.thresholds).argmax())
    passes = _Passes(system, slow, np.moveaxis(penalties, slow, 0), relaxation.bound)
    with np.errstate(all="ignore"):  # The caller discards a guess that has diverged.
        for _ in range(_MAX_PASSES):
            if passes.run_one() <= _TOLERANCE * passes.average:
                break
    return np.ascontiguousarray(np.moveaxis(passes.values, 0, slow))


class _Passes:
    """The values, and the expected slots until the slow source's next delivery.

    Both have a row for each age of the slow source, and a column for each age of the fast one.
    """

    def __init__(self, system: PlainSystem, slow: int, penalties: Array, average: float) -> None:
        order = [slow, 1 - slow]
        self._successes = system.successes[order].tolist()
        self._arrivals = system.arrivals[order].tolist()
        self._costs = system.costs[order].tolist()
        self._penalties = penalties
        self._older = np.minimum(np.arange(1, system.max_age + 1), system.max_age - 1)
        self._times = np.ones(penalties.shape)
        self.values = penalties.copy()
        self.average = average

    def run_one(self) -> float:
        """Make one pass, and return how much it changed the values after a delivery."""
        values, times, top = self.values, self._times, len(self.values) - 1
        before = values[0].copy()
        after_delivery = before[self._older]
        for _ in range(_TOP_ROW_STEPS * top):
            earlier = values[top].copy()
            self._update_row(top, top, after_delivery)
            if abs(values[top] - earlier).max() <= _TOLERANCE * self.average:
                break
        for row in reversed(range(top)):
            self._update_row(row, row + 1, after_delivery)

        change = float(abs(values[0] - before).max())
        correction = (values[0, 0] - before[0]) / times[0, 0]
        self.average += correction
        values -= correction * times
        return change

    def _update_row(self, row: int, next_row: int, after_delivery: Array) -> None:
        slow_success, fast_success = self._successes
        slow_ready, fast_ready = self._arrivals
        slow_cost, fast_cost = self._costs
        next_values, next_times = self.values[next_row], self._times[next_row]
        waiting = next_values[self._older]
        slow_saving = slow_success * (waiting - after_delivery) - slow_cost
        fast_saving = fast_success * (waiting - next_values[0]) - fast_cost

        # A source sends if it is ready and that saves something, unless the other saves more.
        fast_wins = fast_saving > slow_saving
        slow_sends = slow_ready * (slow_saving > 0) * (1 - fast_ready * fast_wins)
        fast_sends = fast_ready * (fast_saving > 0) * (1 - slow_ready * ~fast_wins)
        saved = slow_sends * slow_saving + fast_sends * fast_saving
        fast_delivers = fast_success * fast_sends
        none_delivers = 1 - slow_success * slow_sends - fast_delivers
        times = 1 + fast_delivers * next_times[0] + none_delivers * next_times[self._older]
        self.values[row] = self._penalties[row] - self.average + waiting - saved
        self._times[row] = times
