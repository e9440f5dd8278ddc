"""Reference policies for several sources. Each picks among those that are ready."""

import numpy as np

from aoi_gym import Policy, Scheduling
from aoi_gym.agent_api import (
    Array,
    IndexPolicy,
    Relaxation,
    System,
    actions_of,
    ages_and_readiness,
    first_in,
)


def whittle(problem: Scheduling) -> Policy:
    """The highest of Whittle's indices that are not negative; the oldest in a tie."""
    return Relaxation(problem.system).whittle()


def max_weight(problem: Scheduling) -> Policy:
    """The highest weight x (1 - loss) x age x (age + 2), whatever the penalty."""
    system, ages = problem.system, np.arange(1.0, problem.max_age + 1)
    return _by_age(system, ages * (ages + 2), system.weights * system.successes)


def max_age(problem: Scheduling) -> Policy:
    """The oldest sources."""
    system = problem.system
    return _by_age(system, np.arange(1.0, system.max_age + 1), np.ones(system.size))


def myopic(problem: Scheduling) -> Policy:
    """The sends that lower this slot's penalty most, unless all would raise it."""
    system = problem.system
    saved = np.hstack([system.rates[:, 1:], system.rates[:, -1:]]) - system.rates[:, :1]
    scales = system.weights * system.successes
    return IndexPolicy(saved, system.penalty_of, scales, system.costs, system.channels)


def round_robin(problem: Scheduling) -> Policy:
    """Each source in turn, whether or not its update arrives."""
    return _RoundRobin(problem.system)


def randomised(problem: Scheduling) -> Policy:
    """Sources at random, in proportion to sqrt(weight / (1 - loss))."""
    system = problem.system
    rates = np.sqrt(system.weights / system.successes)

    def policy(observations: Array) -> Array:
        _, ready = ages_and_readiness(observations, system.size, system.max_age)
        # Of exponential clocks at these rates, each is first in proportion to its own.
        speeds = ready * rates / np.random.standard_exponential(ready.shape)
        return actions_of(
            first_in(np.argsort(-speeds), system.channels) & (speeds > 0), system.channels
        )

    return policy


def _by_age(system: System, table: Array, scales: Array) -> IndexPolicy:
    zeros = np.zeros(system.size)
    return IndexPolicy(table[None], zeros.astype(np.intp), scales, zeros, system.channels)


class _RoundRobin:
    """Keeps a turn for each row of observations."""

    def __init__(self, system: System) -> None:
        self._size, self._channels, self._max_age = system.size, system.channels, system.max_age
        self._turns = np.zeros(1, dtype=np.intp)

    def __call__(self, observations: Array) -> Array:
        _, ready = ages_and_readiness(observations, self._size, self._max_age)
        turns = np.resize(self._turns, len(ready))
        queue = np.where(ready, (np.arange(self._size) - turns[:, None]) % self._size, self._size)
        picks = first_in(np.argsort(queue), self._channels) & ready
        self._turns = (turns + np.where(picks, queue + 1, 0).max(axis=1)) % self._size
        return actions_of(picks, self._channels)
