"""Statistics over tasks and seeds, as Agarwal et al. (2021) recommend for few runs.

Each function takes one array of gaps for each task. A failed run has an infinite gap, so that it
counts against its agent.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from aoi_gym.arrays import Array

RESAMPLES = 2000
_HUGE = 1e100  # stands in for infinity, which would turn scipy's arithmetic into NaN


class Estimate(NamedTuple):
    """A value and its 95% interval, which is NaN if no task has two runs."""

    value: float
    low: float
    high: float


def interquartile_mean(gaps: Sequence[Array]) -> Estimate:
    """The mean of the middle half of all runs."""
    return _bootstrap(gaps, lambda pooled: stats.trim_mean(pooled, 0.25, axis=-1))


def median(gaps: Sequence[Array]) -> Estimate:
    """The median of all runs."""
    return _bootstrap(gaps, lambda pooled: np.median(pooled, axis=-1))


def profile(gaps: Sequence[Array], thresholds: Array) -> Array:
    """The share of runs within each threshold, every task weighing the same."""
    shares = [np.sort(task).searchsorted(thresholds, "right") / len(task) for task in gaps]
    return np.mean(shares, axis=0)


def probability_of_improvement(gaps: Sequence[Array], others: Sequence[Array]) -> float:
    """The chance that a run has a lower gap than a run of the other agent on the same task.

    Ties count half. Gaps that agree to six decimals tie, since scores are no more exact than that.
    """
    chances = []
    for ours, theirs in zip(gaps, others, strict=True):
        ours, theirs = np.round(ours, 6), np.sort(np.round(theirs, 6))
        beaten_by = (theirs.searchsorted(ours, "left") + theirs.searchsorted(ours, "right")) / 2
        chances.append(1 - beaten_by.mean() / len(theirs))
    return float(np.mean(chances))


def _bootstrap(gaps: Sequence[Array], statistic: Callable[[Array], Array]) -> Estimate:
    """Stratified: runs are redrawn within each task, so a task with one run stays as it is."""
    tasks = [np.minimum(task, _HUGE) for task in gaps]
    fixed = np.array([task[0] for task in tasks if len(task) == 1])

    def pooled(*samples: Array, axis: int) -> Array:
        rest = np.broadcast_to(fixed, (*samples[0].shape[:-1], len(fixed)))
        return statistic(np.concatenate([*samples, rest], axis=-1))

    value = float(statistic(np.concatenate(tasks)))
    low = high = math.nan
    if varying := [task for task in tasks if len(task) > 1]:
        options = {"n_resamples": RESAMPLES, "batch": 500, "method": "percentile", "rng": 0}
        low, high = stats.bootstrap(varying, pooled, **options).confidence_interval
    return Estimate(*(math.inf if x > math.sqrt(_HUGE) else float(x) for x in (value, low, high)))
