"""Three ways to the optimal price: ours, and the paper's two algorithms as cross-checks."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from aoi_gym.common.errors import InputError
from aoi_gym.numerics import pricing
from aoi_gym.numerics.pricing import Blend, PolicyValue
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.paper.integrals import measure, respond
from aoi_gym.waiting.links.paper.zero_wait import is_linear

TOLERANCE = 1e-9
"""On the price, relatively. All methods stop at the same one."""


def dinkelbach(link: Link, zero_wait: PolicyValue) -> Blend:
    """Finds the price with rough integrals, then polishes it with exact ones."""
    exact, target = partial(respond, link), link.min_interval
    if link.delay.discrete:
        return pricing.search(exact, zero_wait.ratio, target, TOLERANCE)
    rough = pricing.search(partial(exact, rough=True), zero_wait.ratio, target, 1e-5)
    if rough.high is rough.low:
        return pricing.search(exact, rough.low.ratio, target, TOLERANCE)
    below = exact(rough.price * (1 - 1e-3))
    if below.interval >= target or below.price < below.ratio:  # the cap may not bind after all
        return pricing.search(exact, below.ratio, target, TOLERANCE)
    return pricing.best_at_interval(exact, below, target, TOLERANCE, guess=rough.price)


def algorithm1(link: Link, zero_wait: PolicyValue) -> Blend:
    """Bisection on the ratio c, around a bisection on the multiplier zeta of the rate cap."""
    target = link.min_interval

    def inner(ratio: float) -> tuple[Blend, float]:
        """The minimiser of problem (15), and its E[q] - c E[Y + Z]."""
        low = respond(link, ratio)
        if low.interval >= target:
            return Blend.of(low, TOLERANCE), low.cost - ratio * low.interval
        high = respond(link, 2 * upper)
        while high.interval < target and high.price < math.inf:
            high = respond(link, 16 * high.price if high.price < 1e12 * upper else math.inf)
        for _ in range(200):
            if not TOLERANCE * high.price < high.price - low.price < math.inf:
                break
            middle = respond(link, (low.price + high.price) / 2)
            low, high = (low, middle) if middle.interval >= target else (middle, high)
        blend = Blend.across(low, high, target)
        return blend, low.cost + blend.share * (high.cost - low.cost) - ratio * target

    steady = max(target - link.mean_delay, 0.0)
    upper = measure(link, lambda given: np.full(len(given.observations), steady), 1e-8, 0).ratio
    upper = 1.01 * upper or 1e-300
    return inner(_bisect(lambda ratio: inner(ratio)[1] <= 0, upper))[0]


def algorithm2(link: Link, zero_wait: PolicyValue) -> Blend:
    """Bisection on the water level beta of Theorem 4, whose price is beta + E[Y]."""
    if not (link.delay.independent and is_linear(link)):
        raise InputError("algorithm2 needs i.i.d. delays and the linear penalty; use algorithm1")
    mean = link.mean_delay

    def filled_to(level: float) -> PolicyValue:
        point = measure(
            link,
            lambda given: (level - given.observations[:, -1]).clip(0, link.max_wait),
            1e-8,
            12_000,
        )
        return replace(point, price=level + mean)

    def is_enough(level: float) -> bool:  # eq. 22, where E[(Y + Z)^2] / 2 = E[q] - E[Y] E[Y + Z]
        point = filled_to(level)
        half_square = point.cost - mean * point.interval
        return point.interval >= max(link.min_interval * (1 - 1e-12), half_square / level)

    upper = zero_wait.ratio
    while not is_enough(upper) and upper < 1e30 * mean:
        upper *= 2
    return Blend.of(filled_to(_bisect(is_enough, upper)), TOLERANCE)


def _bisect(is_enough: Callable[[float], bool], upper: float) -> float:
    """The least positive value that is enough, from one that is."""
    lower = 0.0
    for _ in range(200):
        if upper - lower <= TOLERANCE * upper:
            break
        middle = (lower + upper) / 2
        lower, upper = (lower, middle) if is_enough(middle) else (middle, upper)
    return upper


METHODS = {"dinkelbach": dinkelbach, "algorithm1": algorithm1, "algorithm2": algorithm2}
