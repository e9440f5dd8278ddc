"""Propose waiting policies for a log with a clock, by solving a small empirical model of it.

The model is a semi-Markov decision process. Its state is the bin of the last delay, and its action
is the age at which to send the next update. The clock tells which later probe was sent at that
moment, and so which delay the update would have had. Every probe therefore gives a sample of the
cost, the duration and the next state for every action at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.numerics import pricing
from aoi_gym.numerics.binning import round_to_levels
from aoi_gym.waiting.fitting import Goal, sending_at
from aoi_gym.waiting.policies import Table

_MAX_SAMPLES = 30_000  # A longer log is subsampled, to bound the memory.
_ACTIONS = 40  # The number of ages to choose from, besides sending at once.
_MIN_PROBES_PER_BIN = 100
_ITERATIONS = 300  # The number of sweeps of value iteration.
_MAX_COST = 1e290  # This replaces a cost that overflows, and leaves room to add up many.


def candidate_policies(
    times: Array, delays: Array, goal: Goal, timeout: float, bins: tuple[int, ...]
) -> Iterator[tuple[Table, int]]:
    """Yield the model's best policy, and its number of bins, for each count in `bins`.

    Counts that the log has too few probes for are passed over. `timeout` is the time after which
    the sender repeats a lost update.
    """
    arrived = np.flatnonzero(~np.isnan(delays))
    if len(arrived) < 10 or not delays[arrived].any():
        return
    starts = arrived
    if len(arrived) > _MAX_SAMPLES:
        starts = np.sort(np.random.default_rng(0).choice(arrived, _MAX_SAMPLES, replace=False))
    last = delays[starts]
    shortest = min(max(np.quantile(last, 0.1), delays[arrived].mean() / 10), goal.max_wait / 2)
    ages = np.append(0, np.geomspace(shortest, np.quantile(last, 0.99) + goal.max_wait, _ACTIONS))
    # These arrays have a row for each sampled probe, and a column for each action.
    intervals = ages.clip(last[:, None], last[:, None] + goal.max_wait)
    delivered, lateness = _first_deliveries(times, delays, timeout)
    # An update gets the delay of the next probe, or of the last one if the log has ended.
    met = times.searchsorted(times[starts] + intervals.T).T.clip(max=len(times) - 1)
    intervals, following = intervals + lateness[met], delays[delivered[met]]
    with np.errstate(over="ignore", invalid="ignore"):
        # A step's cost is area(interval + next delay) - area(last delay). Subtracting the next
        # delay's area instead gives the same long-run sum, with far less variance.
        costs = goal.penalty.area(intervals + following) - goal.penalty.area(following)
    costs = np.nan_to_num(costs, nan=_MAX_COST).clip(max=_MAX_COST)

    tried = set()
    for wanted in (
        count for count in bins if count == 1 or count * _MIN_PROBES_PER_BIN <= len(last)
    ):
        state = round_to_levels(last, wanted) if wanted > 1 else np.zeros(len(last), dtype=np.intp)
        sizes = np.bincount(state)
        if len(sizes) in tried:
            continue
        tried.add(len(sizes))
        lowest = np.array([last[state == index].min() for index in range(len(sizes))])
        next_state = (lowest.searchsorted(following, "right") - 1).clip(0)
        process = _EmpiricalProcess.of(state, next_state, costs, intervals)
        chosen = process.solve(ages, goal.min_interval)
        mean_delays = np.bincount(state, last) / sizes
        yield sending_at(mean_delays, chosen, goal.max_wait), len(sizes)


def _first_deliveries(times: Array, delays: Array, timeout: float) -> tuple[Indices, Array]:
    """Follow an update that is sent with each probe through its retries, until one arrives.

    Returns:
        The index of the probe that finally delivers it, and the time that the retries took.
    """
    every, lost = np.arange(len(times)), np.isnan(delays)
    final = every[~lost][-1]
    retry = np.maximum(times.searchsorted(times + timeout), every + 1)
    reached = np.where(lost, np.minimum(retry, final), every)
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
        blend = pricing.search(self.best_response, zero_wait.ratio, min_interval, 1e-4)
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
        stationary = self.shares @ np.linalg.matrix_power(lazy, 2**16)
        cost, interval = (
            stationary @ self.costs[states, actions],
            stationary @ self.intervals[states, actions],
        )
        return pricing.PolicyValue(price, float(cost), max(float(interval), 1e-300))
