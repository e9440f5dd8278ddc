"""The two integrals behind every exact result on the paper's link: E[q] and E[Y + Z].

A step has a last delay Y, a wait Z, a next delay Y' and a penalty q. G is the integral of the age
penalty g, and equations are numbered as in the paper.

By eq. 5, E[q] = E[G(Y + Z + Y')] - E[G(Y)]. The second term is the same for every policy. The first
is a double integral, which the link's quadrature rule computes: an outer one over the last delay Y,
and an inner one over the next delay Y' given Y. In this package, `given` always names that inner
integral, as a `ConditionalExpectation` with a row for each of some observations.
"""

import math
from collections.abc import Callable

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.numerics.pricing import PolicyValue, waits_at_price
from aoi_gym.waiting.delays.rule import ConditionalExpectation
from aoi_gym.waiting.links.link import Link

WaitRule = Callable[[ConditionalExpectation], Array]
"""A policy that sees both the observations and the next delay's distribution given each."""


def integrate(
    link: Link,
    wait_rule: WaitRule,
    tolerance: float = 1e-8,
    max_points: int = 12_000,
    kinks: Array | None = None,
) -> PolicyValue:
    """Compute E[q] and E[Y + Z], whose ratio is the policy's average penalty (eq. 13).

    Args:
        link: The link, which gives the delays and the penalty.
        wait_rule: The policy.
        tolerance: The relative error at which the outer integral is no longer refined.
        max_points: The number of points at which refinement stops anyway, so 0 turns it off.
        kinks: The normal scores of any delays at which the policy is known to jump or bend.

    Returns:
        The two means, and the outer integral's relative error. The price is NaN.
    """

    def integrand(given: ConditionalExpectation) -> Array:
        waits = wait_rule(given)
        with np.errstate(over="ignore"):
            peak_areas = given.mean_area(given.observations[:, -1] + waits)
        return np.stack([peak_areas, link.mean_delay + waits])

    # A long wait under a steep penalty overflows, and may then be multiplied by a weight of zero.
    with np.errstate(invalid="ignore"):
        (peak_area, interval), error = link.rule.average(integrand, tolerance, max_points, kinks)
    cost = max(peak_area - link.rule.offset, 0.0) if math.isfinite(peak_area) else math.inf
    # G is convex, so E[G(Y + Z + Y')] <= 2 E[q], and the subtraction at most doubles the error.
    return PolicyValue(math.nan, float(cost), float(interval), 2 * error)


def mean_interval(link: Link, wait_rule: WaitRule, tolerance: float, max_points: int) -> float:
    """Compute only E[Y + Z], which is what the rate cap constrains (eq. 14)."""

    def integrand(given: ConditionalExpectation) -> Array:
        return link.mean_delay + wait_rule(given)[None]

    (interval,), _ = link.rule.average(integrand, tolerance, max_points)
    return float(interval)


def optimal_waits(link: Link, given: ConditionalExpectation, price: float) -> Array:
    """Return the waits of eq. 17, which last until E[g(y + z + Y') | y] reaches the price."""
    last_delays = given.observations[:, -1]
    resolution = 1e-12 * link.mean_delay
    return waits_at_price(given.mean_rate, last_delays, price, link.max_wait, resolution)


def best_response(link: Link, price: float, rough: bool = False) -> PolicyValue:
    """Return the value of the policy that minimises E[q] - price * E[Y + Z], with no rate cap.

    A `rough` value is quicker: its integral is not refined, and it has no estimate of its error.
    """

    def wait_rule(given: ConditionalExpectation) -> Array:
        return optimal_waits(link, given, price)

    value = integrate(link, wait_rule, max_points=0) if rough else integrate(link, wait_rule)
    return PolicyValue(price, value.cost, value.interval, 0.0 if rough else value.error)
