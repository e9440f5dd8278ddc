"""The two integrals behind every exact result: E[q] and E[Y + Z] for a way of choosing waits."""

import math
from collections.abc import Callable

import numpy as np

from aoi_gym.arrays import Array
from aoi_gym.delays.process import Given
from aoi_gym.pricing import Point, waits_at_price
from aoi_gym.problem import Problem

Waits = Callable[[Given], Array]


def measure(problem: Problem, waits: Waits, tolerance: float, max_points: int) -> Point:
    def integrand(given: Given) -> Array:
        wait = waits(given)
        with np.errstate(over="ignore"):
            area = given.mean_area(given.observations[:, -1] + wait)
        return np.stack([area, problem.delay.mean + wait])

    rule = problem._rule
    with np.errstate(invalid="ignore"):  # a long wait under a steep penalty overflows: inf * 0
        (area, interval), error = rule.average(integrand, tolerance, max_points)
    cost = max(area - rule.offset, 0.0) if math.isfinite(area) else math.inf
    # E[G(Y + Z + Y')] <= 2 E[q] as G is convex, so the subtraction at most doubles an error.
    return Point(math.nan, float(cost), float(interval), 2 * error)


def mean_interval(problem: Problem, waits: Waits, tolerance: float, max_points: int) -> float:
    def integrand(given: Given) -> Array:
        return problem.delay.mean + waits(given)[None]

    return float(problem._rule.average(integrand, tolerance, max_points)[0][0])


def optimal_waits(problem: Problem, given: Given, price: float) -> Array:
    last, resolution = given.observations[:, -1], 1e-12 * problem.delay.mean
    return waits_at_price(given.mean_rate, last, price, problem.max_wait, resolution)


def respond(problem: Problem, price: float, rough: bool = False) -> Point:
    """The best response to a price. A rough one skips the search for the policy's kinks."""
    point = measure(
        problem, lambda given: optimal_waits(problem, given, price), 1e-8, 0 if rough else 12_000
    )
    return Point(price, point.cost, point.interval, 0.0 if rough else point.error)
