"""Policies for a log with a clock, from a small decision process that the log itself fills in.

A state is a bin of delays, and an action is the age to send at. Every probe shows what each action
would have led to, since the clock tells which later probe that update would have met.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.numerics import pricing
from aoi_gym.numerics.binning import round_to_levels
from aoi_gym.waiting.fitting import Goal, sending_at
from aoi_gym.waiting.policies import Table

_MOST_STARTS = 30_000
_AGES = 40
_PROBES_A_BIN = 100
_SWEEPS = 300  # of value iteration


def policies(
    times: Array, delays: Array, goal: Goal, timeout: float, bins: tuple[int, ...]
) -> Iterator[tuple[Table, int]]:
    """The best policy for each number of bins that the log can fill, and that number."""
    arrived = np.flatnonzero(~np.isnan(delays))
    if len(arrived) < 10 or not delays[arrived].any():
        return
    starts = arrived
    if len(arrived) > _MOST_STARTS:
        starts = np.sort(np.random.default_rng(0).choice(arrived, _MOST_STARTS, replace=False))
    last = delays[starts]
    shortest = min(max(np.quantile(last, 0.1), delays[arrived].mean() / 10), goal.max_wait / 2)
    ages = np.append(0, np.geomspace(shortest, np.quantile(last, 0.99) + goal.max_wait, _AGES))
    intervals = ages.clip(last[:, None], last[:, None] + goal.max_wait)
    delivered, lateness = _first_deliveries(times, delays, timeout)
    # Past the log's end, a start meets the last probe.
    met = times.searchsorted(times[starts] + intervals.T).T.clip(max=len(times) - 1)
    intervals, following = intervals + lateness[met], delays[delivered[met]]
    with np.errstate(over="ignore", invalid="ignore"):
        # This is q in the long run, and has far less of the next delay's noise.
        costs = goal.penalty.area(intervals + following) - goal.penalty.area(following)
    costs = np.nan_to_num(costs, nan=1e290).clip(max=1e290)

    tried = set()
    for wanted in (count for count in bins if count == 1 or count * _PROBES_A_BIN <= len(last)):
        state = round_to_levels(last, wanted) if wanted > 1 else np.zeros(len(last), dtype=np.intp)
        sizes = np.bincount(state)
        if len(sizes) in tried:
            continue
        tried.add(len(sizes))
        lowest = np.array([last[state == one].min() for one in range(len(sizes))])
        later = (lowest.searchsorted(following, "right") - 1).clip(0)
        process = _Process.of(state, later, costs, intervals)
        chosen = process.solve(ages, goal.min_interval)
        yield sending_at(np.bincount(state, last) / sizes, chosen, goal.max_wait), len(sizes)


def _first_deliveries(times: Array, delays: Array, timeout: float) -> tuple[Indices, Array]:
    """For an update sent with each probe: the probe that delivers it at last, and how late."""
    every, lost = np.arange(len(times)), np.isnan(delays)
    final = every[~lost][-1]
    retry = np.maximum(times.searchsorted(times + timeout), every + 1)
    reached = np.where(lost, np.minimum(retry, final), every)
    while (reached[reached] != reached).any():
        reached = reached[reached]
    return reached, np.where(lost, np.maximum(times[reached] - times, timeout), 0.0)


@dataclass(frozen=True)
class _Process:
    costs: Array  # by state and action
    intervals: Array
    transitions: Array  # by state, action and next state
    shares: Array  # of the probes in each state

    @classmethod
    def of(cls, state: Indices, later: Indices, costs: Array, intervals: Array) -> "_Process":
        sizes, actions = np.bincount(state), costs.shape[1]
        cells = (state[:, None] * actions + np.arange(actions)).ravel()
        cost, interval = (
            np.bincount(cells, v.ravel()).reshape(-1, actions) / sizes[:, None]
            for v in (costs, intervals)
        )
        counts = np.bincount(
            cells * len(sizes) + later.ravel(), minlength=len(sizes) ** 2 * actions
        )
        transitions = counts.reshape(len(sizes), actions, -1) / sizes[:, None, None]
        return cls(cost, interval, transitions, sizes / sizes.sum())

    def solve(self, ages: Array, min_interval: float) -> Array:
        """The best age to send at in each state."""
        zero_wait = self.score(np.zeros(len(self.costs), dtype=np.intp), 0.0)
        blend = pricing.search(self.respond, zero_wait.ratio, min_interval, 1e-4)
        return blend.mix(lambda price: ages[self.best(price)])

    def best(self, price: float) -> Indices:
        """Each state's action at a price, by relative value iteration."""
        if price == np.inf:
            return self.intervals.argmax(axis=1)
        values, gains = np.zeros(len(self.costs)), self.costs - price * self.intervals
        for _ in range(_SWEEPS):
            worth = gains + self.transitions @ values
            values = (values + worth.min(axis=1) - worth[0].min()) / 2  # halved, lest it cycle
        return worth.argmin(axis=1)

    def respond(self, price: float) -> pricing.PolicyValue:
        return self.score(self.best(price), price)

    def score(self, actions: Indices, price: float) -> pricing.PolicyValue:
        states = np.arange(len(actions))
        lazy = (np.eye(len(actions)) + self.transitions[states, actions]) / 2
        law = self.shares @ np.linalg.matrix_power(lazy, 2**16)
        cost, interval = law @ self.costs[states, actions], law @ self.intervals[states, actions]
        return pricing.PolicyValue(price, float(cost), max(float(interval), 1e-300))
