"""Propose waiting policies for a log with send times, by solving a small empirical model of it.

The model is a semi-Markov decision process. Its state is the bin of the last delay, and its action
is the age at which to send the next update. The send times tell which later probe (a packet of the
log) left at that moment, and so which delay the update would have had. Every probe therefore gives
a sample of the cost, the duration and the next state for every action at once.

A step's cost is the penalty integrated over it. The aim is the lowest ratio of mean cost to mean
duration. `numerics.pricing` finds it by minimising cost - price * duration at a series of prices.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.numerics import pricing
from aoi_gym.numerics.binning import round_to_levels
from aoi_gym.waiting.fitting import Objective, table_of_send_ages
from aoi_gym.waiting.policies import Table

_MAX_SAMPLES = 30_000  # A longer log is subsampled, to bound the memory.
_ACTIONS = 40  # The number of ages to choose from, besides sending at once.
_MIN_PROBES = 10  # With fewer delays than this, no policy is proposed.
_MIN_PROBES_PER_BIN = 100
_ITERATIONS = 300  # The number of sweeps of value iteration.
_MAX_COST = 1e290  # This replaces a cost that overflows, and leaves room to add up many.


def candidate_policies(
    times: Array, delays: Array, goal: Objective, timeout: float, bins: tuple[int, ...]
) -> Iterator[tuple[Table, int]]:
    """Yield the model's best policy, and its number of bins, for each count in `bins`.

    A count is skipped if it would leave too few probes in each bin. `timeout` is the time after
    which the sender repeats a lost update.
    """
    arrived = np.flatnonzero(~np.isnan(delays))
    if len(arrived) < _MIN_PROBES or not delays[arrived].any():
        return
    starts = arrived
    if len(arrived) > _MAX_SAMPLES:
        starts = np.sort(np.random.default_rng(0).choice(arrived, _MAX_SAMPLES, replace=False))
    last_delays = delays[starts]
    # The ages to choose from run from about the shortest delays to the longest plus the longest
    # wait. They are spaced geometrically, so the first is kept away from zero. Age 0 sends at once.
    shortest = min(
        max(np.quantile(last_delays, 0.1), delays[arrived].mean() / 10), goal.max_wait / 2
    )
    ages = np.append(
        0, np.geomspace(shortest, np.quantile(last_delays, 0.99) + goal.max_wait, _ACTIONS)
    )
    # These arrays have a row for each sampled probe, and a column for each action.
    intervals = ages.clip(last_delays[:, None], last_delays[:, None] + goal.max_wait)
    delivered, retry_times = _first_deliveries(times, delays, timeout)
    # An update gets the delay of the next probe, or of the last one if the log has ended.
    next_probes = times.searchsorted(times[starts] + intervals.T).T.clip(max=len(times) - 1)
    intervals, next_delays = intervals + retry_times[next_probes], delays[delivered[next_probes]]
    with np.errstate(over="ignore", invalid="ignore"):
        # A step's cost is area(interval + next delay) - area(last delay). Subtracting the next
        # delay's area instead gives the same long-run sum, with far less variance.
        costs = goal.penalty.area(intervals + next_delays) - goal.penalty.area(next_delays)
    costs = np.nan_to_num(costs, nan=_MAX_COST).clip(max=_MAX_COST)

    tried = set()  # Repeated delays can make two wanted counts give the same number of bins.
    for wanted in bins:
        if wanted > 1 and wanted * _MIN_PROBES_PER_BIN > len(last_delays):
            continue
        state = (
            round_to_levels(last_delays, wanted)
            if wanted > 1
            else np.zeros(len(last_delays), dtype=np.intp)
        )
        sizes = np.bincount(state)
        if len(sizes) in tried:
            continue
        tried.add(len(sizes))
        lower_edges = np.array([last_delays[state == index].min() for index in range(len(sizes))])
        next_state = (lower_edges.searchsorted(next_delays, "right") - 1).clip(0)
        process = _EmpiricalProcess.of(state, next_state, costs, intervals)
        send_ages = process.solve(ages, goal.min_interval)
        mean_delays = np.bincount(state, last_delays) / sizes
        yield table_of_send_ages(mean_delays, send_ages, goal.max_wait), len(sizes)


def _first_deliveries(times: Array, delays: Array, timeout: float) -> tuple[Indices, Array]:
    """Follow an update that is sent with each probe through its retries, until one arrives.

    Returns:
        The index of the probe that finally delivers it, and the time that the retries took.
    """
    indices, lost = np.arange(len(times)), np.isnan(delays)
    last_arrived = indices[~lost][-1]
    retry = np.maximum(times.searchsorted(times + timeout), indices + 1)
    reached = np.where(lost, np.minimum(retry, last_arrived), indices)
    while (reached[reached] != reached).any():  # Each pass doubles the retries that are followed.
        reached = reached[reached]
    return reached, np.where(lost, np.maximum(times[reached] - times, timeout), 0.0)


@dataclass(frozen=True)
class _EmpiricalProcess:
    """A semi-Markov decision process that was estimated from a log.

    Attributes:
        costs: The mean cost of a step, by state and action.
        intervals: The mean time between two sends, by state and action.
        transitions: The probabilities, by state, action and next state.
        shares: The share of the probes in each state.
    """

    costs: Array
    intervals: Array
    transitions: Array
    shares: Array

    @classmethod
    def of(
        cls, state: Indices, next_state: Indices, costs: Array, intervals: Array
    ) -> "_EmpiricalProcess":
        """Average the samples within each state. All but `state` have a column for each action."""
        sizes, actions = np.bincount(state), costs.shape[1]
        cells = (state[:, None] * actions + np.arange(actions)).ravel()
        cost, interval = (
            np.bincount(cells, samples.ravel()).reshape(-1, actions) / sizes[:, None]
            for samples in (costs, intervals)
        )
        counts = np.bincount(
            cells * len(sizes) + next_state.ravel(), minlength=len(sizes) ** 2 * actions
        )
        transitions = counts.reshape(len(sizes), actions, -1) / sizes[:, None, None]
        return cls(cost, interval, transitions, sizes / sizes.sum())

    def solve(self, ages: Array, min_interval: float) -> Array:
        """Return the best age to send at in each state, by searching for the optimal price."""
        zero_wait = self.score(np.zeros(len(self.costs), dtype=np.intp), 0.0)
        blend = pricing.search(self.best_response, zero_wait.ratio, min_interval, tolerance=1e-4)
        # To meet a minimum interval exactly, the best policies at two prices may be interpolated.
        return blend.mix(lambda price: ages[self.best_actions(price)])

    def best_actions(self, price: float) -> Indices:
        """Minimise the average of cost - price * interval, by relative value iteration."""
        if price == np.inf:
            return self.intervals.argmax(axis=1)
        values, priced_costs = np.zeros(len(self.costs)), self.costs - price * self.intervals
        for _ in range(_ITERATIONS):
            action_values = priced_costs + self.transitions @ values
            # Averaging with the old values makes the iteration converge on periodic chains too.
            values = (values + action_values.min(axis=1) - action_values[0].min()) / 2
        return action_values.argmin(axis=1)

    def best_response(self, price: float) -> pricing.PolicyValue:
        """Evaluate the policy that is best at a price."""
        return self.score(self.best_actions(price), price)

    def score(self, actions: Indices, price: float) -> pricing.PolicyValue:
        """Return the long-run mean cost and interval of a policy with one action for each state."""
        states = np.arange(len(actions))
        # Staying put half of the time keeps the stationary distribution, and removes any period.
        lazy = (np.eye(len(actions)) + self.transitions[states, actions]) / 2
        # A high power of the matrix gives the long-run distribution, even with several classes.
        stationary = self.shares @ np.linalg.matrix_power(lazy, 2**16)
        cost = stationary @ self.costs[states, actions]
        interval = stationary @ self.intervals[states, actions]
        # The interval is kept above zero, because the cost will be divided by it.
        return pricing.PolicyValue(price, float(cost), max(float(interval), 1e-300))
