"""The reference policies for the waiting model.

Some of them are *water-filling* policies, which after a delay y wait until the age reaches a level
b: the wait is b - y, clipped to between 0 and `max_wait`. This is eq. 21 of the paper, which is
"Update or Wait: How to Keep Your Data Fresh" by Sun et al. (2017).
"""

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

_SCAN_POINTS = 30
_INTERVAL_TOLERANCE = 1e-10


def zero_wait(problem: Problem) -> Policy:
    """Send as soon as the last update has been delivered.

    Args:
        problem: A waiting problem. The policy is the same for all of them.

    Returns:
        The policy.

    Example:
        >>> policy = aoi_agents.zero_wait(aoi_gym.task("Exponential"))
        >>> round(aoi_gym.evaluate("Exponential", policy).average_penalty, 3)
        2.0
    """
    return constant_policy(0.0)


def constant_wait(problem: Problem) -> Policy:
    """Always wait just long enough to meet the rate cap.

    This is the paper's constant-wait policy, whose wait is 1 / f_max - E[Y].

    Args:
        problem: A waiting problem. If zero-wait meets its cap, or it has none, the wait is 0.

    Returns:
        The policy.

    Example:
        >>> problem = aoi_gym.Problem("exponential:mean=1", max_rate=0.25)
        >>> round(aoi_agents.constant_wait(problem).wait(0.5), 3)
        3.0
    """
    return constant_policy(max(problem.min_interval - problem.delay.mean, 0))


def minimum_wait(problem: Problem) -> Policy:
    """Wait until the age reaches the lowest level that meets the rate cap.

    This is the paper's minimum-wait policy, which is water-filling (eq. 21).

    Args:
        problem: A waiting problem. If zero-wait meets its cap, or it has none, the level is 0.

    Returns:
        The policy.

    Example:
        >>> problem = aoi_gym.Problem("constant:value=1", max_rate=0.25)
        >>> round(aoi_agents.minimum_wait(problem).wait(1), 3)
        3.0
    """
    return problem.link.water_filling_policy(_lowest_level(problem.link))


def best_constant(problem: Problem) -> Policy:
    """Always wait the same time, which is the best one that meets any rate cap.

    Args:
        problem: A waiting problem.

    Returns:
        The policy.

    Example:
        >>> policy = aoi_agents.best_constant(aoi_gym.task("LogNormal"))
        >>> round(aoi_gym.evaluate("LogNormal", policy).gap, 2)
        0.14
    """
    link = problem.link
    shortest = max(link.min_interval - link.mean_delay, 0)
    return _best_of_family(link, constant_policy, shortest, link.max_wait)


def best_threshold(problem: Problem) -> Policy:
    """Wait until the age reaches a level, which is the best one that meets any rate cap.

    This is water-filling (eq. 21). By the paper's Theorem 4, it is optimal if the delays are
    independent and the penalty is linear.

    Args:
        problem: A waiting problem.

    Returns:
        The policy.

    Example:
        >>> round(aoi_agents.best_threshold(aoi_gym.task("Exponential")).wait(0), 2)
        0.9
    """
    link = problem.link
    lowest = _lowest_level(link)
    highest = lowest + link.max_wait + 10 * link.scale  # Here nearly every wait is max_wait.
    return _best_of_family(link, link.water_filling_policy, lowest, highest)


def myopic(problem: Problem) -> Policy:
    """Choose the wait that maximises one step's expected reward, at the optimal price."""
    link, price = problem.link, cached_solution(problem).price
    if not link.is_stateful:  # A wait changes nothing later, so this is the optimal policy.
        return cached_solution(problem).policy

    def best_waits(observations: Array) -> Array:
        def cost(waits: Array, rows: Indices) -> Array:
            return link.step_costs(observations[rows], waits, price)

        count = len(observations)
        waits, _ = minimise(cost, count, scan_points(link.scale, link.max_wait, 100 * count))
        return waits

    return link.tabulate(best_waits, 1e-4, search=False)


def epsilon_wait(problem: Problem, epsilon: float = 0.5) -> Policy:
    """Wait for `epsilon` after a delay of zero, and otherwise not at all.

    This is the example in the paper's introduction.

    Args:
        problem: A waiting problem.
        epsilon: The wait, which is lowered to `max_wait` if it is longer.

    Returns:
        The policy.

    Raises:
        InputError: If `epsilon` is negative.

    Example:
        >>> problem = aoi_gym.Problem("periodic:values=0/0/2/2")
        >>> round(aoi_gym.evaluate(problem, aoi_agents.epsilon_wait(problem)).average_penalty, 2)
        1.85
    """
    wait = min(check_number("epsilon", epsilon, at_least=0), problem.max_wait)
    return Table(np.array([0, np.finfo(np.float32).tiny]), np.array([wait, 0]))


def _lowest_level(link: Link) -> float:
    """Find the lowest level of water-filling whose mean interval meets the rate cap."""

    def surplus(level: float) -> float:
        policy = link.water_filling_policy(level)
        interval = mean_interval(
            link, lambda given: policy(given.observations), _INTERVAL_TOLERANCE, 20_000
        )
        return interval - link.min_interval * (1 - _INTERVAL_TOLERANCE)

    if not link.min_interval or surplus(0) >= 0:
        return 0.0
    high = link.min_interval
    while surplus(high) < 0:
        high *= 2
    return brentq(surplus, 0, high, xtol=1e-12 * high)


def _best_of_family(
    link: Link, family: Callable[[float], Policy], low: float, high: float
) -> Policy:
    """Find the best policy `family(value)` for a value between `low` and `high`.

    The average penalty need not be convex in the value. So a geometric grid is scanned first, and
    the best of its points is then refined between its neighbours.
    """

    def cost(value: float) -> float:
        return min(link.score(family(value)).ratio, 1e300)  # SciPy's search needs finite values.

    smallest_offset = min(link.scale, high - low) / _SCAN_POINTS
    offsets = np.geomspace(smallest_offset or 1, high - low or 1, _SCAN_POINTS)
    values = np.append(low, np.minimum(low + offsets, high))
    best = int(np.argmin([cost(value) for value in values]))
    bounds = values[max(best - 1, 0)], values[min(best + 1, len(values) - 1)]
    refined = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-6 * link.scale}).x
    return family(min(values[best], refined, key=cost))
