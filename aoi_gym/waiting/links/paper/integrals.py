"""The two integrals behind every exact result: E[q] and E[Y + Z] for a way of choosing waits."""

import math
from collections.abc import Callable

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.numerics.pricing import Point, waits_at_price
from aoi_gym.waiting.delays.rule import Given
from aoi_gym.waiting.links.link import Link

Waits = Callable[[Given], Array]


def measure(
    link: Link, waits: Waits, tolerance: float, max_points: int, cuts: Array | None = None
) -> Point:
    def integrand(given: Given) -> Array:
        wait = waits(given)
        with np.errstate(over="ignore"):
            area = given.mean_area(given.observations[:, -1] + wait)
        return np.stack([area, link.mean_delay + wait])

    rule = link.rule
    with np.errstate(invalid="ignore"):  # a long wait under a steep penalty overflows: inf * 0
        (area, interval), error = rule.average(integrand, tolerance, max_points, cuts)
    cost = max(area - rule.offset, 0.0) if math.isfinite(area) else math.inf
    # E[G(Y + Z + Y')] <= 2 E[q] as G is convex, so the subtraction at most doubles an error.
    return Point(math.nan, float(cost), float(interval), 2 * error)


def mean_interval(link: Link, waits: Waits, tolerance: float, max_points: int) -> float:
    def integrand(given: Given) -> Array:
        return link.mean_delay + waits(given)[None]

    return float(link.rule.average(integrand, tolerance, max_points)[0][0])


def optimal_waits(link: Link, given: Given, price: float) -> Array:
    last, resolution = given.observations[:, -1], 1e-12 * link.mean_delay
    return waits_at_price(given.mean_rate, last, price, link.max_wait, resolution)


def respond(link: Link, price: float, rough: bool = False) -> Point:
    """The best response to a price. A rough one skips the search for the policy's kinks."""
    point = measure(
        link, lambda given: optimal_waits(link, given, price), 1e-8, 0 if rough else 12_000
    )
    return Point(price, point.cost, point.interval, 0.0 if rough else point.error)
