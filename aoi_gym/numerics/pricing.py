"""The search for the price, given any way to respond to one.

The policy that minimises E[q] - price E[Y + Z] is a point on the lower edge of all the pairs
(E[Y + Z], E[q]) that policies reach. That edge is convex, and the price is its slope. The optimum
is where a ray from the origin touches it, or, if that is too fast, where it crosses the rate cap.
The oracle responds with integrals over the delay law; a learner, with sums over its samples.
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
    """The best response to one price."""

    price: float
    cost: float  # E[q]
    interval: float  # E[Y + Z]
    error: float = 0.0  # relative

    @property
    def ratio(self) -> float:
        return self.cost / self.interval


Respond = Callable[[float], PolicyValue]


@dataclass(frozen=True)
class Blend:
    """The policy that waits (1 - share) times as long as `low`, plus `share` times `high`."""

    low: PolicyValue
    high: PolicyValue
    share: float
    price: float
    error: float  # relative: how far above the optimum the search may have stopped

    @classmethod
    def of(cls, point: PolicyValue, error: float) -> "Blend":
        return cls(point, point, 0.0, point.price, error)

    @classmethod
    def across(cls, low: PolicyValue, high: PolicyValue, interval: float) -> "Blend":
        """Meets `interval` exactly, even where the response jumps over it from one price on."""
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
    """Eq. 17: from each age, the wait until `mean_rate(age + wait, row)` reaches the price."""
    if price == math.inf:
        return np.full(len(ages), max_wait)

    def excess(wait: Array, rows: Indices) -> Array:
        return np.fmin(mean_rate(ages[rows] + wait, rows), 1e300) - price

    waits = np.zeros(len(ages))
    with np.errstate(all="ignore"):
        rows = np.flatnonzero(excess(waits, np.arange(len(ages))) < 0)
        if rows.size:
            waits[rows] = max_wait
            rows = rows[excess(waits[rows], rows) > 0]
        if rows.size:
            tolerances = {"xatol": resolution, "fatol": 1e-12 * price}
            waits[rows] = find_root(excess, (0.0, max_wait), args=(rows,), tolerances=tolerances).x
    return waits


def best_ratio(respond: Respond, price: float, tolerance: float) -> Blend:
    """Dinkelbach's iteration, price <- E[q] / E[Y + Z]: Newton's method, so a few steps do."""
    for _ in range(_MAX_STEPS):
        point = respond(price)
        change = abs(point.ratio - price) / max(price, point.ratio, 1e-300)
        if change <= max(tolerance, point.error / 10):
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
    """The cheapest policy with E[Y + Z] = `interval`, from a response `low` that falls short.

    Secant steps are fast where the edge is smooth. Where they stall, the chord's slope is the next
    price, which lands exactly on the price of a jump.
    """
    high, last = respond(math.inf), low
    for _ in range(_MAX_STEPS):
        blend = Blend.across(low, high, interval)
        if blend.error <= tolerance or high.interval <= interval:
            break
        price = guess or _chord_price(low, high)
        if not low.price < price < high.price:
            price = _middle_price(low, high)
        if not low.price < price < high.price:  # the bracket is as narrow as floats allow
            break
        point = respond(price)
        low, high = (point, high) if point.interval < interval else (low, point)
        secant = _secant_price(last, point, interval)
        guess, last = secant if secant and low.price < secant < high.price else None, point
    return blend


def _chord_price(low: PolicyValue, high: PolicyValue) -> float:
    """The slope between two responses. Towards an infinite price, at most a doubling."""
    slope = (high.cost - low.cost) / (high.interval - low.interval)
    return min(slope, 2 * low.price or slope, 1e300) if high.price == math.inf else slope


def _middle_price(low: PolicyValue, high: PolicyValue) -> float:
    return (low.price + min(high.price, 3 * low.price + 1e-300)) / 2 * (1 + 1e-15)


def _secant_price(before: PolicyValue, point: PolicyValue, interval: float) -> float | None:
    """None unless the last step at least halved the miss."""
    miss, earlier_miss = point.interval - interval, before.interval - interval
    if not abs(miss) < abs(earlier_miss) / 2:
        return None
    return point.price - miss * (point.price - before.price) / (miss - earlier_miss)


def search(respond: Respond, start: float, min_interval: float, tolerance: float) -> Blend:
    """The optimum, from a price near it or above it."""
    free = best_ratio(respond, start, tolerance)
    if free.low.interval >= min_interval:
        return free
    return best_at_interval(respond, free.low, min_interval, tolerance)
