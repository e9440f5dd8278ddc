"""Statistics over tasks and seeds, after Agarwal et al. (2021).

Every task weighs the same, however many seeds it has. One seed gives similar tasks the same random
stream, so their runs are not independent: the bootstrap redraws whole seeds. A failed run has an
infinite gap, so that it counts against its agent.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from aoi_gym.agent_api import Array
from aoi_gym.experiment_api import bootstrap

_HUGE = 1e100  # stands in for infinity, which would turn arithmetic into NaN

Gaps = Sequence[Mapping[int, float]]
"""For each task, the gap of each seed."""


class Estimate(NamedTuple):
    """A value and its 95% interval, which is NaN if no task has two runs."""

    value: float
    low: float
    high: float


def interquartile_mean(gaps: Gaps) -> Estimate:
    """The mean of the middle half of all runs."""
    return _mean_between(gaps, 0.25, 0.75)


def median(gaps: Gaps) -> Estimate:
    return _mean_between(gaps, 0.5 - 1e-7, 0.5 + 1e-7)


def profile(gaps: Gaps, thresholds: Array) -> tuple[Array, Array, Array]:
    """The share of runs within each threshold, and its interval's two ends."""
    values, weights = _pooled(gaps)
    shares = weights @ (values[:, None] <= thresholds)
    low, high = _interval(shares, gaps).clip(0, 1)
    return shares[0], low, high


def probability_of_improvement(gaps: Gaps, others: Gaps) -> Estimate:
    """The chance that a run has a lower gap than a run of the other agent on the same task.

    Ties count half. Gaps that agree to six decimals tie, since scores are no more exact than that.
    """
    both = [*gaps, *others]
    weights, chances = _weights(both), []
    for task, (ours, theirs) in enumerate(zip(gaps, others, strict=True)):
        wins = (1 + np.sign(_values(theirs).round(6) - _values(ours).round(6)[:, None])) / 2
        chances.append((weights[task] @ wins * weights[len(gaps) + task]).sum(axis=1))
    draws = np.mean(chances, axis=0)
    return Estimate(float(draws[0]), *_interval(draws, both).clip(0, 1).tolist())


def _mean_between(gaps: Gaps, lower: float, upper: float) -> Estimate:
    """The mean of the runs between two quantiles. A run on the edge counts in part."""
    values, weights = _pooled(gaps)
    order = np.argsort(values)
    below = np.cumsum(weights[:, order], axis=1).round(12).clip(lower, upper)
    shares = np.diff(below, prepend=lower).round(12)
    draws = shares @ values[order] / shares.sum(axis=1)
    if draws.min() > 0:  # gaps span decades, and their errors are skewed
        ends = np.exp(_interval(np.log(draws), gaps).clip(max=math.log(_HUGE)))
    else:
        ends = np.maximum(_interval(draws, gaps), min(draws.min(), 0))
    return Estimate(*(math.inf if x > math.sqrt(_HUGE) else float(x) for x in (draws[0], *ends)))


def _values(task: Mapping[int, float]) -> Array:
    return np.minimum(list(task.values()), _HUGE)


def _pooled(gaps: Gaps) -> tuple[Array, Array]:
    return np.concatenate([_values(task) for task in gaps]), np.hstack(_weights(gaps)) / len(gaps)


def _weights(gaps: Gaps) -> list[Array]:
    """For each task, its runs' weights in each resample. The first is the sample itself."""
    seeds = {seed: place for place, seed in enumerate(sorted(set().union(*gaps)))}
    draws = bootstrap.resampled(len(seeds))
    weights = []
    for task in gaps:
        own = draws[:, [seeds[seed] for seed in task]]
        own[~own.any(axis=1)] = 1  # none of this task's seeds was drawn
        weights.append(own / own.sum(axis=1, keepdims=True))
    return weights


def _interval(draws: Array, gaps: Gaps) -> Array:
    counts = [len(task) for task in gaps if len(task) > 1]
    if not counts:
        return np.full((2, *draws.shape[1:]), math.nan)
    return bootstrap.interval(draws, float(np.median(counts)))
