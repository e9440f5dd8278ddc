"""Estimates of a stateful link's parameters from the steps that an agent has taken.

`battery`, `lossy` and `fading` each return the keywords of a `Problem`. They know only the kind of
link, and a battery's size.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize

from aoi_agents.training_env import TrainingEnv
from aoi_gym import Chain, measured
from aoi_gym.agent_api import Array, Json, round_to_levels

_ROUNDING = 1e-6  # Observations are float32, so relative differences below this mean nothing.


@dataclass(frozen=True)
class Transitions:
    """Steps that were taken, in the order of time within each environment.

    Attributes:
        before: The observation before each step.
        after: The observation after it.
        waits: Its wait.
        elapsed: The time that it took.
    """

    before: Array
    after: Array
    waits: Array
    elapsed: Array

    @classmethod
    def from_rows(cls, rows: Array, env_count: int) -> Self:
        """Regroup rows of (before, after, wait, elapsed), in which the environments take turns."""
        rows = rows[np.argsort(np.arange(len(rows)) % env_count, kind="stable")]
        before, after = np.split(rows[:, :-2], 2, axis=1)
        return cls(before, after, rows[:, -2], rows[:, -1])

    @property
    def delays(self) -> Array:
        """The delay of the update that each step sent."""
        return self.after[:, -1]

    @property
    def extra_times(self) -> Array:
        """The time besides each wait and delay, which is a stall for energy or a feedback delay."""
        extra = self.elapsed - self.waits - self.delays
        return np.where(extra > _ROUNDING * self.elapsed, extra, 0.0)


def battery(steps: Transitions, env: TrainingEnv, settings: Json) -> Json:
    """Estimate the delays as a Markov chain, and the harvest rate."""
    delay = _markov_delays(steps.delays, env.memory, settings)
    return {"delay": delay, "battery": env.battery, "harvest_rate": harvest_rate(steps, env)}


def harvest_rate(steps: Transitions, env: TrainingEnv) -> float:
    """Estimate the rate of the Poisson arrivals of energy, by maximum likelihood.

    A battery that fills up hides further arrivals. So each step counts only as evidence of whether
    any energy arrived during a window in which the battery had room for it.
    """
    charges, stalls = steps.before[:, 0], steps.extra_times
    is_empty, is_full = charges == 0, charges == env.battery
    windows = np.select([is_empty, is_full], [steps.waits, steps.delays], steps.elapsed)
    none_arrived = np.where(is_empty, stalls > 0, steps.after[:, 0] == charges - 1)
    time_without_arrival = (windows + stalls)[none_arrived].sum()
    stall_count = np.count_nonzero(stalls)  # Each stall ends with an arrival at a known time.
    windows_with_arrival = windows[~none_arrived & (windows > 0)]

    def negative_log_likelihood(log_rate: float) -> float:
        rate = np.exp(log_rate)
        log_probabilities = np.log(-np.expm1(-rate * windows_with_arrival))
        return rate * time_without_arrival - stall_count * log_rate - log_probabilities.sum()

    # The search is over the logarithm of the rate, in a wide range around one arrival per step.
    one_per_step = -np.log(steps.elapsed.mean() or env.max_wait)
    bounds = (one_per_step - 5, one_per_step + 12)
    return np.exp(optimize.minimize_scalar(negative_log_likelihood, bounds=bounds).x)


def lossy(steps: Transitions, env: TrainingEnv, settings: Json) -> Json:
    """Estimate the probability of a loss, and the distributions of delays in both directions."""
    ages_at_send = steps.before[:, 0] + steps.waits
    round_trips = steps.elapsed - steps.waits
    # After a delivery the age is the round trip, and after a loss it is that plus the age at the
    # send. So a send at an age of zero shows nothing.
    is_informative = ages_at_send > _ROUNDING * round_trips
    lost = (steps.after[:, 0] > round_trips + ages_at_send / 2)[is_informative]

    feedback_delays = steps.extra_times
    feedback: float | Chain = feedback_delays.mean()
    if feedback_delays.std() > 1e-3 * round_trips.mean():
        feedback = _independent_delays(feedback_delays, settings["feedback_levels"])
    return {
        "delay": _independent_delays(steps.delays, settings["lossy_levels"]),
        "loss": lost.sum() / (len(lost) + 1),  # The extra delivery keeps it below 1.
        "feedback": feedback,
    }


def fading(steps: Transitions, env: TrainingEnv, settings: Json) -> Json:
    """Estimate how long the channel stays fast and slow on average, by maximum likelihood."""
    low, high = steps.delays.min(), steps.delays.max()
    if low == high:
        return {"delay": Chain([low], [[1]])}
    was_slow = steps.before[:, -1] > (low + high) / 2
    is_slow = steps.delays > (low + high) / 2
    # Each row holds the time between two sends, the state at the first, and whether it changed.
    rows = np.column_stack([steps.before[:, -1] + steps.waits, was_slow, was_slow != is_slow])
    distinct_rows, counts = np.unique(rows, axis=0, return_counts=True)
    intervals, was_slow, switched = distinct_rows.T

    def negative_log_likelihood(log_durations: Array) -> float:
        fast, slow = np.exp(log_durations)
        share_of_other_state = np.where(was_slow, fast, slow) / (fast + slow)
        switch = -share_of_other_state * np.expm1(-intervals * (1 / fast + 1 / slow))
        return -(counts @ np.log(np.where(switched, switch, 1 - switch))) / len(rows)

    bounds = [(np.log(low) - 5, np.log(high) + 15)] * 2
    attempts = (
        optimize.minimize(negative_log_likelihood, np.log([start, start]), bounds=bounds, tol=1e-12)
        for start in (low, high, 10 * high)
    )
    fast, slow = np.exp(min(attempts, key=lambda result: result.fun).x)
    return {"delay": {"name": "fading", "low": low, "high": high, "fast": fast, "slow": slow}}


def _quantised(delays: Array, levels: int) -> Array:
    """Group the delays into about that many levels, and replace each by its level's mean."""
    level = round_to_levels(delays, levels)
    return (np.bincount(level, delays) / np.bincount(level))[level]


def _independent_delays(delays: Array, levels: int) -> Chain:
    values, counts = np.unique(_quantised(delays, levels), return_counts=True)
    return Chain(values, np.tile(counts / counts.sum(), (len(values), 1)))


def _markov_delays(delays: Array, memory: int, settings: Json) -> Chain:
    """Fit a Markov chain whose state is the last `memory` delays."""
    delays = _quantised(delays, settings["battery_levels"])
    if memory == 1:
        distinct, max_bins = len(np.unique(delays)), settings["max_bins"]
        bins = min(len(delays) // settings["steps_per_bin"] + 1, max_bins)
        return measured(delays, distinct if distinct <= max_bins else bins)
    # The sequence is closed into a cycle, so that every state can be reached from every other.
    windows = sliding_window_view(np.resize(delays, len(delays) + memory - 1), memory)
    states, sequence = np.unique(windows, axis=0, return_inverse=True)
    counts = np.zeros((len(states), len(states)))
    np.add.at(counts, (sequence, np.roll(sequence, -1)), 1)
    return Chain(states, counts / counts.sum(axis=1, keepdims=True))
