"""Reference policies for one source."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from aoi_gym import Policy, Problem
from aoi_gym.agent_api import (
    Array,
    Indices,
    Link,
    Table,
    cached_solution,
    check_number,
    constant_policy,
    mean_interval,
    minimise,
    scan_points,
)


def zero_wait(problem: Problem) -> Policy:
    """Sends as soon as the last update is delivered."""
    return constant_policy(0.0)


def constant_wait(problem: Problem) -> Policy:
    """Always waits 1 / f_max - E[Y], which just meets the rate cap."""
    return constant_policy(max(problem.min_interval - problem.delay.mean, 0))


def minimum_wait(problem: Problem) -> Policy:
    """Water-filling (eq. 21) at the lowest level that meets the rate cap."""
    return problem.link.fill_to(_lowest_level(problem.link))


def best_constant(problem: Problem) -> Policy:
    """Always waits the same time, the best one that meets any rate cap."""
    link = problem.link
    return _best(link, constant_policy, max(link.min_interval - link.mean_delay, 0), link.max_wait)


def best_threshold(problem: Problem) -> Policy:
    """Water-filling (eq. 21) at the best level that meets any rate cap."""
    link = problem.link
    lowest = _lowest_level(link)
    return _best(link, link.fill_to, lowest, lowest + link.max_wait + 10 * link.scale)


def myopic(problem: Problem) -> Policy:
    """The best reply to the optimal price for one step alone, as with gamma = 0."""
    link, price = problem.link, cached_solution(problem).price
    if not link.is_stateful:
        return cached_solution(problem).policy

    def waits(observations: Array) -> Array:
        def cost(waits: Array, rows: Indices) -> Array:
            return link.step_costs(observations[rows], waits, price)

        count = len(observations)
        return minimise(cost, count, scan_points(link.scale, link.max_wait, 100 * count))[0]

    return link.tabulate(waits, 1e-4, search=False)


def epsilon_wait(problem: Problem, epsilon: float = 0.5) -> Policy:
    """The introduction's example: waits epsilon after a delay of zero, and otherwise not at all."""
    wait = min(check_number("epsilon", epsilon, at_least=0), problem.max_wait)
    return Table(np.array([0, np.finfo(np.float32).tiny]), np.array([wait, 0]))


def _lowest_level(link: Link) -> float:
    def surplus(level: float) -> float:
        policy = link.fill_to(level)
        interval = mean_interval(link, lambda given: policy(given.observations), 1e-10, 20_000)
        return interval - link.min_interval * (1 - 1e-10)

    if not link.min_interval or surplus(0) >= 0:
        return 0.0
    high = link.min_interval
    while surplus(high) < 0:
        high *= 2
    return brentq(surplus, 0, high, xtol=1e-12 * high)


def _best(link: Link, family: Callable[[float], Policy], low: float, high: float) -> Policy:
    """The cost need not be convex in the family's parameter, so a scan comes first."""

    def cost(value: float) -> float:
        return min(link.score(family(value)).ratio, 1e300)

    steps = np.geomspace(min(link.scale, high - low) / 30 or 1, high - low or 1, 30)
    values = np.append(low, np.minimum(low + steps, high))
    best = int(np.argmin([cost(value) for value in values]))
    bounds = values[max(best - 1, 0)], values[min(best + 1, len(values) - 1)]
    refined = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-6 * link.scale}).x
    return family(min(values[best], refined, key=cost))
