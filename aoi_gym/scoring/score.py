"""A score, and the two ways to one: integrating a policy, and summing the regret of its steps."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from aoi_gym.arrays import Array, Policy
from aoi_gym.errors import AccuracyWarning
from aoi_gym.numerics import bootstrap
from aoi_gym.solver import Solution
from aoi_gym.waiting.links.link import Link

_CAP_SLACK = 1e-6
_BATCHES = 12  # few and long, so that they stay independent where the state moves slowly
_DRIFT = 6.0  # standard errors between the halves of a rollout that has not settled


@dataclass(frozen=True)
class Score:
    """How a policy does on a problem.

    `gap` is average penalty / optimum - 1. For a policy that breaks the rate cap it is the gap of
    the same policy with the least constant extra wait that meets the cap, so breaking it never
    wins. If the optimum is zero, the gap is 0 for a policy that reaches it and infinite otherwise.
    """

    average_penalty: float
    mean_interval: float  # between two sends
    feasible: bool
    gap: float
    error: float  # an estimate of the average penalty's relative error
    method: str = "integration"  # or "regret"
    confidence_interval: tuple[float, float] = (math.nan, math.nan)  # of the gap; 95% by regret
    steps: int = 0  # that the regret was summed over


def by_integration(best: Solution, link: Link, policy: Policy) -> Score:
    """`link` is the problem's own, or the same with a longer memory."""

    def longer(extra: float) -> Policy:
        return lambda observations: np.minimum(policy(observations) + extra, link.max_wait)

    point = within_cap = link.score(policy)
    if extra := _extra_wait(link, point.interval, lambda extra: link.score(longer(extra)).interval):
        within_cap = link.score(longer(extra))
    error = max(point.error, within_cap.error)
    if not error <= link.tolerance:
        message = f"this policy's score is accurate to only about {error:.1e}, relatively"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    gap = float(_gap(np.array(within_cap.ratio), best))
    margin = (error + best.error) * (1 + gap) if math.isfinite(gap) else 0.0
    feasible = bool(link.min_interval <= (1 + _CAP_SLACK) * point.interval)
    interval = (gap - margin, gap + margin)
    return Score(point.ratio, point.interval, feasible, gap, error, confidence_interval=interval)


def by_regret(best: Solution, paths: Sequence[tuple[Array, Array]]) -> Score:
    """From the observations and the waits along each of some links' paths.

    For any policy, E[q] - price E[interval] is the optimum's own plus E[A], where A is the regret
    of a step. A has none of the next delay's noise. The interval is a bootstrap over batches.
    """
    link = best.problem.link
    if link.delay.hides_state:
        warnings.warn(
            f"under {link.delay} a capped delay hides a correlated state, so this gap is right "
            "only for a policy that draws nothing about the next delay from older ones",
            AccuracyWarning,
            stacklevel=3,
        )
    observations, waits = (np.concatenate(part) for part in zip(*paths, strict=True))
    count = min(_BATCHES, len(waits))
    starts = np.arange(count) * len(waits) // count
    draws = bootstrap.resampled(count)
    weights = draws / (draws @ np.diff(starts, append=len(waits)))[:, None]

    def means(extra: float) -> tuple[Array, Array, Array]:
        """Each resample's mean regret and interval with an extra wait, and each step's regret."""
        longer = np.minimum(waits + extra, link.max_wait)
        regrets = np.minimum(best.regrets(observations, longer), 1e290)
        times = link.intervals(observations, longer)
        return (
            weights @ np.add.reduceat(regrets, starts),
            weights @ np.add.reduceat(times, starts),
            regrets,
        )

    def average(regret: Array, interval: Array) -> Array:
        return (
            best.price
            + (regret + (best.average_penalty - best.price) * best.mean_interval) / interval
        )

    regret, interval, each = means(0.0)
    averages = within_cap = average(regret, interval)
    if (short := interval < link.min_interval).any():  # each resample needs its own extra wait
        most = _extra_wait(link, interval.min(), lambda extra: means(extra)[1].min())
        regrets, intervals, _ = zip(*map(means, np.linspace(0, most, 17)), strict=True)
        columns = zip(np.transpose(intervals), np.transpose(regrets), strict=True)
        at_cap = np.array([np.interp(link.min_interval, *column) for column in columns])
        within_cap = np.where(short, average(at_cap, np.array(link.min_interval)), averages)

    gaps = _gap(within_cap, best)
    gap, (low, high) = float(gaps[0]), _interval(gaps, count)
    if link.stateful:
        _warn_of_drift(each, link.intervals(observations, waits), [len(own) for _, own in paths])
    low, high = low - best.error, high + best.error
    error = (high - low) / 2 / (1 + gap)
    feasible = bool(link.min_interval <= (1 + _CAP_SLACK) * np.quantile(interval, 0.975))
    return Score(
        float(averages[0]),
        float(interval[0]),
        feasible,
        gap,
        error,
        "regret",
        (low, high),
        len(waits),
    )


def _gap(averages: Array, best: Solution) -> Array:
    if best.average_penalty:
        return averages / best.average_penalty - 1
    return np.where(averages > 0, math.inf, 0.0)


def _extra_wait(link: Link, interval: float, interval_with: Callable[[float], float]) -> float:
    """The least that, added to every wait, brings the mean interval up to the rate cap's."""

    def shortfall(extra: float) -> float:
        return link.min_interval - interval_with(extra)

    missing = link.min_interval - interval
    if missing <= 1e-9 * interval:
        return 0.0
    if shortfall(missing) <= 1e-9 * interval:  # as it is, unless max_wait cuts waits short
        return missing
    if shortfall(link.max_wait) >= 0:
        return link.max_wait
    return brentq(shortfall, missing, link.max_wait, xtol=1e-10 * interval)


def _interval(gaps: Array, batches: int) -> tuple[float, float]:
    if batches < _BATCHES or not np.isfinite(gaps).all():
        return 0.0, math.inf
    low, high = bootstrap.interval(gaps, batches)
    return max(float(low), 0.0), float(high)


def _warn_of_drift(regrets: Array, times: Array, lengths: list[int]) -> None:
    """Many short paths all start alike, and their spread cannot show what that does to the mean."""
    if len(lengths) < _BATCHES or min(lengths) < 2:
        return
    group = (np.arange(len(lengths)) % _BATCHES).repeat(lengths)
    half = 2 * group + np.concatenate([np.arange(length) >= length / 2 for length in lengths])
    early, late = (
        (np.bincount(half, regrets) / np.bincount(half, times).clip(1e-300)).reshape(-1, 2).T
    )
    change, noise = abs(np.mean(late - early)), np.std(late - early, ddof=1) / math.sqrt(_BATCHES)
    if change > max(_DRIFT * noise, 0.02 * late.mean()):
        warnings.warn(
            f"the regret changes by {change / max(late.mean(), early.mean()):.0%} from the first "
            "half of the steps to the second, so the links or the policy had not settled; run each "
            "link for longer",
            AccuracyWarning,
            stacklevel=4,
        )
