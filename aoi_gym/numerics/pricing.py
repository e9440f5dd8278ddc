"""Search for the optimal price, given a way to compute the best policy at any one price.

A step has a cost q, which is its age penalty, and an interval Y + Z, which is a delay plus a wait.
The aim is to minimise the ratio E[q] / E[Y + Z]. The *best response* to a price c is the policy
that minimises E[q] - c E[Y + Z], which is easier to find (eqs. 15 and 17 of the paper). A higher
price leads to longer waits.

Without a rate cap, the optimal price is the one that equals its own best response's ratio. If that
response sends too often for the cap, the price is raised until the mean interval just meets it.

It helps to picture each policy as the point (E[Y + Z], E[q]). The best responses form the lower
boundary of all these points. That boundary is convex, and its slope at each response is the price.
So a chord between two responses lies above it, and a tangent lies below it.

The solver computes a response by integrating over the delays, and a learner by summing over its
samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize.elementwise import find_root

from aoi_gym.common.aliases import Array, Indices

_MAX_STEPS = 60


@dataclass(frozen=True)
class PolicyValue:
    """The long-run means of a step under one policy.

    Attributes:
        price: The price to which the policy is the best response, or NaN for any other policy.
        cost: The mean penalty of a step, E[q].
        interval: The mean time between two sends, E[Y + Z].
        error: An estimate of the relative error of `ratio`.
    """

    price: float
    cost: float
    interval: float
    error: float = 0.0

    @property
    def ratio(self) -> float:
        """The long-run average penalty."""
        return self.cost / self.interval


Respond = Callable[[float], PolicyValue]
"""A function that computes the value of the best response to a price."""


@dataclass(frozen=True)
class Blend:
    """A policy whose waits are a weighted average of the waits of two best responses.

    Under a penalty with jumps, the best response may jump from sending too often to sending too
    rarely as the price rises. Only a blend of the two then meets a rate cap exactly.

    Attributes:
        low: The response with the shorter waits.
        high: The response with the longer waits.
        share: The weight of `high`, between 0 and 1.
        price: The estimate of the optimal price.
        error: How far above the optimum the search may have stopped, relatively.
    """

    low: PolicyValue
    high: PolicyValue
    share: float
    price: float
    error: float

    @classmethod
    def of(cls, point: PolicyValue, error: float) -> "Blend":
        """Return the blend that is just one response."""
        return cls(point, point, 0.0, point.price, error)

    @classmethod
    def across(cls, low: PolicyValue, high: PolicyValue, interval: float) -> "Blend":
        """Return the blend of two responses whose mean interval is `interval`.

        The optimal cost at that interval lies between their chord and the higher of their two
        tangents. The relative distance between those two bounds is the blend's error.
        """
        span = high.interval - low.interval
        share = min((interval - low.interval) / span, 1.0) if span > 0 else 1.0
        chord = low.cost + share * (high.cost - low.cost)
        tangent, price = max(
            (end.cost + end.price * (interval - end.interval), end.price)
            for end in (low, high)
            if end.price < math.inf
        )
        error = 1 - tangent / chord if 0 < chord < math.inf else float(chord > 0)
        return cls(low, high, share, price, abs(error))

    def mix(self, waits_at: Callable[[float], Array]) -> Array:
        """Return the blend's waits, given a function from a price to its best response's waits."""
        if self.share in (0, 1):
            return waits_at((self.high if self.share else self.low).price)
        return (1 - self.share) * waits_at(self.low.price) + self.share * waits_at(self.high.price)


def waits_at_price(
    mean_rate: Callable[[Array, Indices], Array],
    ages: Array,
    price: float,
    max_wait: float,
    resolution: float,
) -> Array:
    """Compute the best response to a price, which is eq. 17 of the paper.

    The source waits until the expected penalty at the next delivery reaches the price.

    Args:
        mean_rate: Computes E[g(age + Y')] for some ages, given the index of each one's state.
        ages: The age in each state, before any wait.
        price: The price.
        max_wait: The longest wait that is allowed.
        resolution: The absolute error to allow in a wait.
    """
    if price == math.inf:
        return np.full(len(ages), max_wait)

    def excess(wait: Array, rows: Indices) -> Array:
        return np.fmin(mean_rate(ages[rows] + wait, rows), 1e300) - price

    waits = np.zeros(len(ages))
    with np.errstate(all="ignore"):
        # Narrow down to the states that wait at all, and then to those that stop before the limit.
        rows = np.flatnonzero(excess(waits, np.arange(len(ages))) < 0)
        if rows.size:
            waits[rows] = max_wait
            rows = rows[excess(waits[rows], rows) > 0]
        if rows.size:
            tolerances = {"xatol": resolution, "fatol": 1e-12 * price}
            waits[rows] = find_root(excess, (0.0, max_wait), args=(rows,), tolerances=tolerances).x
    return waits


def best_ratio(respond: Respond, price: float, tolerance: float) -> Blend:
    """Find the optimum without a rate cap, by Dinkelbach's iteration from a first price.

    Each step sets the price to the last response's ratio. This is Newton's method applied to
    min E[q] - price E[Y + Z] = 0, so a few steps are enough.
    """
    for _ in range(_MAX_STEPS):
        point = respond(price)
        change = abs(point.ratio - price) / max(price, point.ratio, 1e-300)
        if change <= max(tolerance, point.error / 10):  # Less would be lost in the ratio's error.
            break
        price = point.ratio
    return Blend.of(point, change)


def best_at_interval(
    respond: Respond,
    low: PolicyValue,
    interval: float,
    tolerance: float,
    guess: float | None = None,
) -> Blend:
    """Find the cheapest policy with a given mean interval, from a response with a shorter one.

    The price is bracketed between two responses, of which `low` is the first lower end. Secant
    steps narrow the bracket quickly if the interval is a smooth function of the price. When they
    stall, the next price is the slope of the chord, which is exactly the price at which the
    response jumps. The price `guess` is tried first.
    """
    high, last = respond(math.inf), low
    for _ in range(_MAX_STEPS):
        blend = Blend.across(low, high, interval)
        # If the longest waits only just reach the interval, the search goes on to find the price.
        is_out_of_reach = high.interval < interval * (1 - 1e-9)
        if blend.error <= tolerance or is_out_of_reach or high.interval <= low.interval:
            break
        price = guess or _chord_price(low, high)
        if not low.price < price < high.price:
            price = _middle_price(low, high)
        if not low.price < price < high.price:  # the bracket is as narrow as floats allow
            break
        point = respond(price)
        low, high = (point, high) if point.interval < interval else (low, point)
        secant = _secant_price(last, point, interval)
        guess = secant if secant and low.price < secant < high.price else None
        last = point
    return blend


def _chord_price(low: PolicyValue, high: PolicyValue) -> float:
    """Return the chord's slope, but at most double the price while there is no upper bound."""
    slope = (high.cost - low.cost) / (high.interval - low.interval)
    return min(slope, 2 * low.price or slope, 1e300) if high.price == math.inf else slope


def _middle_price(low: PolicyValue, high: PolicyValue) -> float:
    """Return the middle of the bracket, or twice its lower end if that is less."""
    # The two tiny terms keep the result above the lower end, even if that is 0.
    return (low.price + min(high.price, 3 * low.price + 1e-300)) / 2 * (1 + 1e-15)


def _secant_price(before: PolicyValue, point: PolicyValue, interval: float) -> float | None:
    """Return the secant method's next price, or None if the last step did not halve the error."""
    error, earlier_error = point.interval - interval, before.interval - interval
    if not abs(error) < abs(earlier_error) / 2:
        return None
    return point.price - error * (point.price - before.price) / (error - earlier_error)


def search(respond: Respond, start: float, min_interval: float, tolerance: float) -> Blend:
    """Find the optimum, subject to a mean interval of at least `min_interval`.

    The first price, `start`, should be near the optimal one or above it.
    """
    uncapped = best_ratio(respond, start, tolerance)
    if uncapped.low.interval >= min_interval:
        return uncapped
    return best_at_interval(respond, uncapped.low, min_interval, tolerance)
