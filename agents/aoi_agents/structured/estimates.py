"""A link's keywords, estimated from logged steps. Only its kind and a battery's size are known."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import optimize

from aoi_agents.training_env import TrainingEnv
from aoi_gym import Chain, measured
from aoi_gym.agent_api import Array, Json, round_to_levels

_FLOAT32 = 1e-6  # what an observation's rounding may hide, relatively
_LEVELS = 96
_DELAY_LEVELS, _FEEDBACK_LEVELS = 32, 10  # a lossy link is summed over every pair of these
_STEPS_A_BIN, _MOST_BINS = 3000, 24


@dataclass(frozen=True)
class Log:
    """Steps, one link's after another's."""

    before: Array
    after: Array
    waits: Array
    elapsed: Array

    @classmethod
    def of(cls, rows: Array, links: int) -> "Log":
        rows = rows[np.argsort(np.arange(len(rows)) % links, kind="stable")]
        before, after = np.split(rows[:, :-2], 2, axis=1)
        return cls(before, after, rows[:, -2], rows[:, -1])

    @property
    def delays(self) -> Array:
        return self.after[:, -1]

    @property
    def other_time(self) -> Array:
        """What each step took besides its wait and its delay."""
        extra = self.elapsed - self.waits - self.delays
        return np.where(extra > _FLOAT32 * self.elapsed, extra, 0.0)


def battery(log: Log, env: TrainingEnv) -> Json:
    delay = _markov(log.delays, env.memory)
    return {"delay": delay, "battery": env.battery, "harvest_rate": harvest_rate(log, env)}


def harvest_rate(log: Log, env: TrainingEnv) -> float:
    """A full battery hides later arrivals, so the rate comes from whether a first one came."""
    charge, stalls = log.before[:, 0], log.other_time
    empty = charge == 0
    watched = np.select([empty, charge == env.battery], [log.waits, log.delays], log.elapsed)
    none_came = np.where(empty, stalls > 0, log.after[:, 0] == charge - 1)
    quiet_time, ended = (watched + stalls)[none_came].sum(), np.count_nonzero(stalls)
    busy = watched[~none_came & (watched > 0)]

    def surprise(log_rate: float) -> float:
        rate = np.exp(log_rate)
        return rate * quiet_time - ended * log_rate - np.log(-np.expm1(-rate * busy)).sum()

    typical = -np.log(log.elapsed.mean() or env.max_wait)
    return np.exp(optimize.minimize_scalar(surprise, bounds=(typical - 5, typical + 12)).x)


def lossy(log: Log, env: TrainingEnv) -> Json:
    sent_at, trips = log.before[:, 0] + log.waits, log.elapsed - log.waits
    telling = sent_at > _FLOAT32 * trips  # at an age of zero a loss changes nothing
    lost = (log.after[:, 0] > trips + sent_at / 2)[telling]
    feedback = log.other_time
    is_constant = feedback.std() <= 1e-3 * trips.mean()
    return {
        "delay": _independent(log.delays, _DELAY_LEVELS),
        "loss": lost.sum() / (len(lost) + 1),
        "feedback": feedback.mean() if is_constant else _independent(feedback, _FEEDBACK_LEVELS),
    }


def fading(log: Log, env: TrainingEnv) -> Json:
    """The channel's two mean spells, by maximum likelihood."""
    low, high = log.delays.min(), log.delays.max()
    if low == high:
        return {"delay": Chain([low], [[1]])}
    was_slow, is_slow = (seen[:, -1] > (low + high) / 2 for seen in (log.before, log.after))
    steps = np.column_stack([log.before[:, -1] + log.waits, was_slow, was_slow != is_slow])
    unique, counts = np.unique(steps, axis=0, return_counts=True)
    times, was_slow, switched = unique.T

    def surprise(logs: Array) -> float:
        fast, slow = np.exp(logs)
        other = np.where(was_slow, fast, slow) / (fast + slow)
        switch = -other * np.expm1(-times * (1 / fast + 1 / slow))
        return -(counts @ np.log(np.where(switched, switch, 1 - switch))) / len(steps)

    bounds = [(np.log(low) - 5, np.log(high) + 15)] * 2
    tries = (
        optimize.minimize(surprise, np.log([start, start]), bounds=bounds, tol=1e-12)
        for start in (low, high, 10 * high)
    )
    fast, slow = np.exp(min(tries, key=lambda found: found.fun).x)
    return {"delay": {"name": "fading", "low": low, "high": high, "fast": fast, "slow": slow}}


def _rounded(delays: Array, levels: int) -> Array:
    level = round_to_levels(delays, levels)
    return (np.bincount(level, delays) / np.bincount(level))[level]


def _independent(delays: Array, levels: int) -> Chain:
    values, counts = np.unique(_rounded(delays, levels), return_counts=True)
    return Chain(values, np.tile(counts / counts.sum(), (len(values), 1)))


def _markov(delays: Array, memory: int) -> Chain:
    """The delays are closed into a cycle, so that every state leads to every other."""
    delays = _rounded(delays, _LEVELS)
    distinct = len(np.unique(delays))
    if memory == 1:
        bins = min(len(delays) // _STEPS_A_BIN + 1, _MOST_BINS)
        return measured(delays, distinct if distinct <= _MOST_BINS else bins)
    windows = sliding_window_view(np.resize(delays, len(delays) + memory - 1), memory)
    states, state = np.unique(windows, axis=0, return_inverse=True)
    counts = np.zeros((len(states), len(states)))
    np.add.at(counts, (state, np.roll(state, -1)), 1)
    return Chain(states, counts / counts.sum(axis=1, keepdims=True))
