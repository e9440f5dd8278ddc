"""Three ways to search for the optimal price on the paper's link.

Dinkelbach's method is the default, since it needs the fewest integrals. The paper's Algorithms 1
and 2 are bisections, and serve as checks on it. `link.py` states the problem and its notation, and
`numerics/pricing.py` explains prices and best responses.

Each method takes the link and the value of never waiting, and returns a `Blend`. Usually that
stands for the waits at one price. But the mean interval can jump at a price, as it does under a
stair penalty. If the rate cap lies within such a jump, the blend mixes the waits on its two sides.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from aoi_gym.common.errors import InputError
from aoi_gym.numerics import pricing
from aoi_gym.numerics.pricing import Blend, PolicyValue
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.paper.integrals import best_response, integrate
from aoi_gym.waiting.links.paper.zero_wait import has_linear_penalty

TOLERANCE = 1e-9
"""The relative tolerance at which every method stops its search."""

_ROUGH_TOLERANCE = 1e-5
_MAX_BISECTIONS = 200


def dinkelbach(link: Link, zero_wait: PolicyValue) -> Blend:
    """Repeat price <- E[q] / E[Y + Z], and then raise the price if the rate cap is broken.

    With continuous delays, a first search uses rough integrals, and a second refines its answer.
    """
    respond = partial(best_response, link)
    min_interval = link.min_interval
    if link.delay.discrete:
        return pricing.search(respond, zero_wait.ratio, min_interval, TOLERANCE)

    respond_roughly = partial(respond, rough=True)
    rough = pricing.search(respond_roughly, zero_wait.ratio, min_interval, _ROUGH_TOLERANCE)
    cap_binds = rough.high is not rough.low
    if not cap_binds:
        return pricing.search(respond, rough.low.ratio, min_interval, TOLERANCE)

    # If the cap really binds, a slightly lower price breaks it and is still above its own ratio.
    below = respond(rough.price * (1 - 1e-3))
    if below.interval >= min_interval or below.price < below.ratio:
        return pricing.search(respond, below.ratio, min_interval, TOLERANCE)
    return pricing.best_at_interval(respond, below, min_interval, TOLERANCE, guess=rough.price)


def algorithm1(link: Link, zero_wait: PolicyValue) -> Blend:
    """Run the paper's Algorithm 1, which bisects for the ratio c at which f(c) of eq. 15 is 0."""
    # The shortest constant wait that meets the rate cap gives an upper bound on the optimum.
    wait = max(link.min_interval - link.mean_delay, 0.0)
    feasible = integrate(link, lambda given: np.full(len(given.observations), wait), max_points=0)
    upper = 1.01 * feasible.ratio or 1e-300  # The margin allows for the unrefined integral.

    def is_at_least_the_optimum(ratio: float) -> bool:
        _, objective = _solve_eq_15(link, ratio, upper)
        return objective <= 0

    blend, _ = _solve_eq_15(link, _bisect(is_at_least_the_optimum, upper), upper)
    return blend


def _solve_eq_15(link: Link, ratio: float, max_ratio: float) -> tuple[Blend, float]:
    """Minimise E[q] - c E[Y + Z] under the rate cap, and return the policy and the minimum f(c).

    This is the inner loop of Algorithm 1. It bisects on the price c + zeta, where c is `ratio` and
    zeta is the Lagrange multiplier of the cap.
    """
    min_interval = link.min_interval
    low = best_response(link, ratio)
    if low.interval >= min_interval:
        return Blend.of(low, TOLERANCE), low.cost - ratio * low.interval

    # Find a price that meets the cap. In the end an infinite one does, since it always waits for M.
    high = best_response(link, 2 * max_ratio)
    while high.interval < min_interval and high.price < math.inf:
        high = best_response(link, 16 * high.price if high.price < 1e12 * max_ratio else math.inf)
    for _ in range(_MAX_BISECTIONS):
        if not TOLERANCE * high.price < high.price - low.price < math.inf:
            break
        middle = best_response(link, (low.price + high.price) / 2)
        low, high = (low, middle) if middle.interval >= min_interval else (middle, high)
    blend = Blend.across(low, high, min_interval)
    cost = low.cost + blend.share * (high.cost - low.cost)
    return blend, cost - ratio * min_interval


def algorithm2(link: Link, zero_wait: PolicyValue) -> Blend:
    """Run the paper's Algorithm 2, which bisects for the water level beta of Theorem 4.

    With i.i.d. delays and the linear penalty, the optimal wait is beta - Y clipped to [0, M]
    (eq. 21). That is eq. 17 at the price beta + E[Y].
    """
    if not (link.delay.independent and has_linear_penalty(link)):
        raise InputError("algorithm2 needs i.i.d. delays and the linear penalty; use algorithm1")
    mean_delay = link.mean_delay

    def value_at(level: float) -> PolicyValue:
        value = integrate(
            link, lambda given: (level - given.observations[:, -1]).clip(0, link.max_wait)
        )
        return replace(value, price=level + mean_delay)

    def is_high_enough(level: float) -> bool:
        """Test eq. 22: E[Y + Z] >= max(1 / f_max, E[(Y + Z)^2] / (2 beta))."""
        value = value_at(level)
        half_square = value.cost - mean_delay * value.interval  # E[(Y + Z)^2] / 2, by eq. 18.
        return value.interval >= max(link.min_interval * (1 - 1e-12), half_square / level)

    upper = zero_wait.ratio
    while not is_high_enough(upper) and upper < 1e30 * mean_delay:
        upper *= 2
    return Blend.of(value_at(_bisect(is_high_enough, upper)), TOLERANCE)


def _bisect(is_high_enough: Callable[[float], bool], upper: float) -> float:
    """Find the smallest positive value that is high enough, given that `upper` is."""
    lower = 0.0
    for _ in range(_MAX_BISECTIONS):
        if upper - lower <= TOLERANCE * upper:
            break
        middle = (lower + upper) / 2
        lower, upper = (lower, middle) if is_high_enough(middle) else (middle, upper)
    return upper


METHODS = {"dinkelbach": dinkelbach, "algorithm1": algorithm1, "algorithm2": algorithm2}
