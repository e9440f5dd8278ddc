"""Statistics over tasks and seeds, and the rule that says when they get an interval.

The statistics are those of Agarwal et al. (2021), "Deep Reinforcement Learning at the Edge of the
Statistical Precipice". They are taken over gaps. A run's gap is its relative excess over the
optimum, so lower is better. Every task has the same weight, however many seeds it has. A failed run
has an infinite gap, so that it counts against its agent.

A few seeds cannot support a 95% interval: even the whole range of three holds their median only
75% of the time. So every estimate here follows one rule:

- With at least `MIN_SEEDS` seeds on every task, it has a 95% interval.
- With fewer, it has the range over the seeds, and it never declares a winner. Over several tasks,
  the range runs from the statistic of each task's best run to that of each task's worst run.
- Neither an interval nor a range reaches beyond the best or the worst run.
- A reference policy does not learn, so one run is enough, and its estimate has no spread.

Intervals come from a bootstrap. One seed gives similar tasks the same random stream, so their runs
are not independent, and the bootstrap therefore resamples whole seeds.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from aoi_gym.agent_api import Array
from aoi_gym.experiment_api import bootstrap

MIN_SEEDS = 5
"""The fewest seeds that an interval needs on each task."""

ANY_SEED = -1
"""The seed under which a reference policy's score is kept, since it holds for every seed."""

_TAIL = 0.025  # A 95% interval may miss this often on each side.
_HUGE = 1e100  # This stands in for infinity, which would turn weighted sums into NaN.
_TIED_DECIMALS = 6  # Scores are no more exact than this.

Gaps = Sequence[Mapping[int, float]]
"""An agent's scores: for each task, the gap of each seed."""

Spread = Literal["interval", "range", "none"]
"""What an estimate's ends are: a 95% interval, the range over too few seeds, or its value."""


class Estimate(NamedTuple):
    """A statistic over seeds, with a low and a high end whose meaning `spread` gives."""

    value: float
    low: float
    high: float
    spread: Spread


def spread_of(gaps: Gaps) -> Spread:
    """Apply the rule: say whether these runs support an interval, or only a range."""
    seeds = _fewest_seeds(gaps)
    if seeds is None:
        return "none"
    return "interval" if seeds >= MIN_SEEDS else "range"


def mean_over_seeds(values: Iterable[float], *, learns: bool = True) -> Estimate:
    """Estimate the mean of any metric on one task.

    The mean of a skewed metric depends on rare runs, so with few seeds it often lies beyond the
    worst run that was seen, where no interval may reach. To come as near to 95% as that allows,
    the interval also includes the bootstrap-t interval, which follows the skew.

    Args:
        values: The metric of each seed's run. An infinite value makes the mean infinite.
        learns: False for a reference policy, which needs only one run.

    Example:
        >>> aoi_training.results.stats.mean_over_seeds([1.0, 2.0, 6.0])
        Estimate(value=3.0, low=1.0, high=6.0, spread='range')
    """
    sample = np.fromiter(values, float)
    mean, lowest, highest = float(sample.mean()), float(sample.min()), float(sample.max())
    if not learns:
        return Estimate(mean, mean, mean, "none")
    spread = spread_of([dict(enumerate(sample))])
    if len(sample) <= MIN_SEEDS or not math.isfinite(mean) or lowest == highest:
        # The whole range of five seeds holds the mean at most 94% of the time.
        return Estimate(mean, lowest, highest, spread)

    weights = bootstrap.resampled(len(sample)) / len(sample)
    means = weights @ sample  # Row 0 is the sample itself, and the other rows are resamples.
    deviations = np.sqrt((weights * (sample - means[:, None]) ** 2).sum(axis=1))
    # A resample that repeats a single run has no deviation, so the divisor needs a floor.
    t_values = (means - mean) / np.maximum(deviations, 1e-9 * deviations[0])
    studentised = mean - deviations[0] * np.quantile(t_values[1:], [_TAIL, 1 - _TAIL])
    ends = np.clip([*studentised, *bootstrap.interval(means, len(sample))], lowest, highest)
    return Estimate(mean, float(ends.min()), float(ends.max()), spread)


def median_band(values: Sequence[Array] | Array) -> tuple[Array, Array, Array]:
    """Return the median over seeds at each point of a curve, and the low and high ends around it.

    `values` has a row for each seed. The ends are the order statistics that hold the true median
    95% of the time, whatever the distribution. With up to eight seeds they are the whole range.
    """
    ordered = np.sort(values, axis=0)
    seeds = len(ordered)
    # The number of runs below the true median is binomial.
    miss_probabilities = special.bdtr(np.arange(seeds), seeds, 0.5)
    dropped = max(int((miss_probabilities <= _TAIL).sum()) - 1, 0)
    return np.median(ordered, axis=0), ordered[dropped], ordered[-1 - dropped]


def interquartile_mean(gaps: Gaps) -> Estimate:
    """Estimate the mean of the middle half of all runs."""
    return _trimmed_mean(gaps, 0.25)


def median(gaps: Gaps) -> Estimate:
    """Estimate the median of all runs, as the mean of a thin slice around it."""
    return _trimmed_mean(gaps, 0.5 - 1e-7)


def profile(gaps: Gaps, thresholds: Array) -> tuple[Array, Array, Array]:
    """Return the share of runs whose gap is at most each threshold, with its low and high ends."""
    within = [(_values(task)[:, None] <= thresholds).astype(float) for task in gaps]
    shares = [weights @ runs for weights, runs in zip(_weights(gaps), within, strict=True)]
    return _probability(np.array(shares), within, gaps)


def probability_of_improvement(gaps: Gaps, others: Gaps) -> Estimate:
    """Estimate the probability that a run has a lower gap than another agent's on the same task.

    A tie counts as half. Both agents must have the same tasks, in the same order.
    """
    both = [*gaps, *others]
    weights = _weights(both)
    probabilities, outcomes = [], []
    for task, (ours, theirs) in enumerate(zip(gaps, others, strict=True)):
        our_gaps, their_gaps = (_values(runs).round(_TIED_DECIMALS) for runs in (ours, theirs))
        # Each pair of runs scores 1 for a win, 0.5 for a tie and 0 for a loss.
        wins = (1 + np.sign(their_gaps - our_gaps[:, None])) / 2
        our_weights, their_weights = weights[task], weights[len(gaps) + task]
        probabilities.append((our_weights @ wins * their_weights).sum(axis=1))
        outcomes.append(wins.ravel())
    value, low, high = _probability(np.array(probabilities), outcomes, both)
    return Estimate(float(value), float(low), float(high), spread_of(both))


def is_winner(improvement: Estimate) -> bool:
    """Say whether a probability of improvement shows that the first agent is the better one."""
    return improvement.spread != "range" and improvement.low > 0.5


def _trimmed_mean(gaps: Gaps, trim: float) -> Estimate:
    """Estimate the mean of the runs that remain when a share `trim` is dropped at each end."""
    by_task = [_values(task) for task in gaps]
    values = np.concatenate(by_task)
    means = _weighted_trimmed_means(values, np.hstack(_weights(gaps)), trim)
    spread, seeds = spread_of(gaps), _fewest_seeds(gaps) or 0
    if spread != "interval":
        equal_weights = np.ones((1, len(gaps)))
        extremes = np.array([(task.min(), task.max()) for task in by_task]).T
        ends = np.ravel([_weighted_trimmed_means(end, equal_weights, trim) for end in extremes])
    elif means.min() > 0:
        # Gaps span orders of magnitude, so their errors are more nearly symmetric as logarithms.
        ends = np.exp(bootstrap.interval(np.log(means), seeds).clip(max=math.log(_HUGE)))
    else:
        ends = bootstrap.interval(means, seeds)
    found = np.clip([means[0], *ends], values.min(), values.max())
    # A mean that includes any part of a failed run is far above real gaps, and becomes infinite.
    value, low, high = np.where(found > math.sqrt(_HUGE), math.inf, found).tolist()
    return Estimate(value, min(low, value), max(high, value), spread)


def _weighted_trimmed_means(values: Array, weights: Array, trim: float) -> Array:
    """Compute a trimmed mean for each row of weights. A run on the boundary counts in part."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[:, order], axis=1) / weights.sum(axis=1, keepdims=True)
    # Without rounding, a failed run just outside the boundary could keep a tiny weight.
    kept = np.diff(cumulative.round(12).clip(trim, 1 - trim), prepend=trim).round(12)
    return kept @ values[order] / kept.sum(axis=1)


def _probability(
    resampled: Array, outcomes: Sequence[Array], gaps: Gaps
) -> tuple[Array, Array, Array]:
    """Average a probability over tasks, and return it with its low and high ends.

    Args:
        resampled: For each task, the probability in each resample of `_weights`.
        outcomes: For each task, the outcomes between 0 and 1 that the probability averages.
        gaps: The runs behind them, whose seeds decide between an interval and a range.
    """
    pooled, seeds = resampled.mean(axis=0), _fewest_seeds(gaps) or 0
    if spread_of(gaps) != "interval":
        low = np.mean([task.min(axis=0) for task in outcomes], axis=0)
        high = np.mean([task.max(axis=0) for task in outcomes], axis=0)
        return pooled[0], low, high
    low, high = bootstrap.interval(pooled, seeds).clip(0, 1)
    # When all seeds agree, so do all resamples, and the interval would have no width. But an event
    # whose probability is only `certainty` still happens on every seed one time in twenty, so no
    # task may count as more certain than that.
    certainty = (2 * _TAIL) ** (1 / seeds)
    low = np.minimum(low, resampled[:, 0].clip(max=certainty).mean(axis=0))
    high = np.maximum(high, resampled[:, 0].clip(min=1 - certainty).mean(axis=0))
    return pooled[0], low, high


def _fewest_seeds(gaps: Gaps) -> int | None:
    """Count the seeds of the task that has the fewest, or return None if nothing learns."""
    return min((len(task) for task in gaps if ANY_SEED not in task), default=None)


def _values(task: Mapping[int, float]) -> Array:
    return np.minimum(list(task.values()), _HUGE)


def _weights(gaps: Gaps) -> list[Array]:
    """Return, for each task, its runs' weights in each resample. Row 0 is the sample itself."""
    if spread_of(gaps) != "interval":
        return [np.full((1, len(task)), 1 / len(task)) for task in gaps]
    seeds = sorted(set().union(*gaps) - {ANY_SEED})
    counts = dict(zip(seeds, bootstrap.resampled(len(seeds)).T, strict=True))
    counts[ANY_SEED] = np.ones_like(counts[seeds[0]])
    weights = []
    for task in gaps:
        drawn = np.column_stack([counts[seed] for seed in task])
        drawn[~drawn.any(axis=1)] = 1  # A resample may hold none of this task's seeds.
        weights.append(drawn / drawn.sum(axis=1, keepdims=True))
    return weights
