"""Rollouts, for policies that integration cannot score: randomised ones, and ones with memory."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from aoi_gym.arrays import Array
from aoi_gym.envs.age import age_path
from aoi_gym.envs.core import outcome
from aoi_gym.errors import whole
from aoi_gym.policies.data import DataPolicy, checked
from aoi_gym.tasks import as_problem

_BATCHES = 30


@dataclass(frozen=True)
class Simulation:
    """What one rollout measured."""

    average_penalty: float
    confidence_interval: tuple[float, float]  # 95%, by batch means; too narrow under heavy tails
    mean_interval: float
    peak_age: float  # the mean age just before a delivery
    times: Array = field(repr=False)  # with `ages`, the corners of the sawtooth
    ages: Array = field(repr=False)


def simulate(
    problem: Any,
    policy: Any,
    steps: int = 100_000,
    seed: int | None = 0,
    *,
    memory: int | None = None,
    stateless: bool = False,
) -> Simulation:
    """Runs any causal policy on one path of delays.

    The policy is called once a step, in order, with shape (1, memory), so it may keep state.
    `stateless=True` promises that it does not, and gives it all the steps in one quick call.
    """
    problem = as_problem(problem)
    steps = whole("steps", steps, most=10**8)
    memory = problem.delay.order if memory is None else whole("memory", memory)
    stateless = stateless or isinstance(policy, DataPolicy) or hasattr(policy, "predict")
    policy = checked(policy, problem.max_wait)

    delays = problem.delay.sample(steps + memory, seed)
    observations = sliding_window_view(delays[:-1], memory)
    chunk = 100_000 if stateless else 1
    waits = np.concatenate([policy(observations[i : i + chunk]) for i in range(0, steps, chunk)])
    last, following = observations[:, -1], delays[memory:]
    info = outcome(problem, last, waits, following)
    average, margin = _ratio(info["penalty"], info["elapsed"])
    times, ages = age_path(last, waits, following)
    return Simulation(
        average_penalty=average,
        confidence_interval=(average - margin, average + margin),
        mean_interval=float(info["interval"].mean()),
        peak_age=float(ages[1::2].mean()),
        times=times,
        ages=ages,
    )


def _ratio(penalties: Array, durations: Array) -> tuple[float, float]:
    """The ratio of the sums, and the half-width of its interval."""
    if not durations.any():
        return np.nan, np.inf
    ratio = float(penalties.sum() / durations.sum())
    if len(penalties) < _BATCHES:
        return ratio, np.inf
    residuals = [batch.sum() for batch in np.array_split(penalties - ratio * durations, _BATCHES)]
    spread = np.std(residuals, ddof=1) * np.sqrt(_BATCHES) / durations.sum()
    return ratio, float(special.stdtrit(_BATCHES - 1, 0.975) * spread)
