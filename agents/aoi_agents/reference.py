"""The paper's reference policies. They read the delay law, so they are yardsticks, not learners."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from aoi_gym import Policy, Problem
from aoi_gym.errors import number
from aoi_gym.links.paper.integrals import mean_interval
from aoi_gym.oracle.solver import solution_of
from aoi_gym.policies.data import Table, water_filling


def zero_wait(problem: Problem) -> Policy:
    """Sends as soon as the last update is delivered."""
    return Table(np.zeros(1), np.zeros(1))


def constant_wait(problem: Problem) -> Policy:
    """Always waits 1 / f_max - E[Y], which just meets the rate cap."""
    return Table(np.zeros(1), np.array([max(problem.min_interval - problem.delay.mean, 0)]))


def minimum_wait(problem: Problem) -> Policy:
    """Water-filling (eq. 21) at the lowest level that meets the rate cap."""

    def surplus(level: float) -> float:
        policy = water_filling(level, problem.max_wait)
        interval = mean_interval(problem, lambda given: policy(given.observations), 1e-10, 20_000)
        return interval - problem.min_interval * (1 - 1e-10)

    if surplus(0) >= 0:
        return zero_wait(problem)
    high = problem.min_interval
    while surplus(high) < 0:
        high *= 2
    return water_filling(brentq(surplus, 0, high, xtol=1e-12 * high), problem.max_wait)


def epsilon_wait(problem: Problem, epsilon: float = 0.5) -> Policy:
    """The introduction's example: waits epsilon after a delay of zero, and otherwise not at all."""
    wait = min(number("epsilon", epsilon, least=0), problem.max_wait)
    return Table(np.array([0, np.finfo(np.float32).tiny]), np.array([wait, 0]))


def oracle(problem: Problem) -> Policy:
    """The optimal policy."""
    return solution_of(problem).policy


POLICIES: dict[str, Callable[..., Policy]] = {
    "zero-wait": zero_wait,
    "constant-wait": constant_wait,
    "minimum-wait": minimum_wait,
    "epsilon-wait": epsilon_wait,
    "oracle": oracle,
}
