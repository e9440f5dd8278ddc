"""The two integrals behind every exact result: E[q] and E[Y + Z] for a way of choosing waits."""

import math
from collections.abc import Callable

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.numerics.pricing import PolicyValue, waits_at_price
from aoi_gym.waiting.delays.rule import ConditionalExpectation
from aoi_gym.waiting.links.link import Link

Waits = Callable[[ConditionalExpectation], Array]


def measure(
    link: Link, waits: Waits, tolerance: float, max_points: int, cuts: Array | None = None
) -> PolicyValue:
    def integrand(given: ConditionalExpectation) -> Array:
        wait = waits(given)
        with np.errstate(over="ignore"):
            area = given.mean_area(given.observations[:, -1] + wait)
        return np.stack([area, link.mean_delay + wait])

    rule = link.rule
    with np.errstate(invalid="ignore"):  # a long wait under a steep penalty overflows: inf * 0
        (area, interval), error = rule.average(integrand, tolerance, max_points, cuts)
    cost = max(area - rule.offset, 0.0) if math.isfinite(area) else math.inf
    # E[G(Y + Z + Y')] <= 2 E[q] as G is convex, so the subtraction at most doubles an error.
    return PolicyValue(math.nan, float(cost), float(interval), 2 * error)


def mean_interval(link: Link, waits: Waits, tolerance: float, max_points: int) -> float:
    def integrand(given: ConditionalExpectation) -> Array:
        return link.mean_delay + waits(given)[None]

    return float(link.rule.average(integrand, tolerance, max_points)[0][0])


def optimal_waits(link: Link, given: ConditionalExpectation, price: float) -> Array:
    last, resolution = given.observations[:, -1], 1e-12 * link.mean_delay
    return waits_at_price(given.mean_rate, last, price, link.max_wait, resolution)


def respond(link: Link, price: float, rough: bool = False) -> PolicyValue:
    """The best response to a price. A rough one skips the search for the policy's kinks."""
    point = measure(
        link, lambda given: optimal_waits(link, given, price), 1e-8, 0 if rough else 12_000
    )
    return PolicyValue(price, point.cost, point.interval, 0.0 if rough else point.error)
