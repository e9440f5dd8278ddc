"""The score of some steps, from their regret.

For any policy, E[q] - price E[interval] is the optimum's own plus E[A], where A is the regret of a
step. A has none of the noise of what follows the step. The interval is a bootstrap over batches.

A bootstrap knows only what the steps met, and a short rollout tends to miss what costs most: a rare
delay, or an empty battery. So a simple imitation of the policy serves as a control variate. Its
exact gap, less its gap on these steps, shows how lucky they were, and widens the interval.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics import bootstrap
from aoi_gym.problems.solving import Solution
from aoi_gym.scoring.models import min_interval, model_of
from aoi_gym.scoring.score import Score, extra_wait, gaps_of, inaccurate, meets_cap, remarks
from aoi_gym.waiting.links.link import Link

_BATCHES = 12  # few and long, so that they stay independent where the state moves slowly
_DRIFT = 6.0  # standard errors between the halves of a rollout that has not settled
_LUCK_MARGIN = 0.15  # of the control variate's correction, since an imitation is not the policy
_LARGEST_REGRET = 1e290


def by_regret(best: Solution, paths: Sequence[tuple[Array, Array]]) -> Score:
    """From the observations and the decisions along each of some paths."""
    model = model_of(best.problem)
    notes = inaccurate(model.why_regret_misleads()) if isinstance(model, Link) else []
    observations, decisions, _ = steps = OccupancyMeasure.from_rollouts(paths)
    if isinstance(
        model, Link
    ):  # delays, whose arithmetic needs more than the float32 that is shown
        observations = observations.astype(float)
    resamples = _Resamples(best, observations)
    plain = resamples.measure(decisions)
    gaps = gaps_of(resamples.within_cap(plain, decisions), best)
    gap, (low, high) = float(gaps[0]), _interval(gaps, resamples.count)
    if math.isfinite(high) and isinstance(model, Link) and (imitation := model.imitation(steps)):
        least, most = _corrections(resamples, plain, imitation)
        low, high = max(min(low, gap + least), 0.0), max(high, gap + most)
    if model.is_stateful:
        times, lengths = (
            model.expected_intervals(observations, decisions),
            [len(own) for _, own in paths],
        )
        notes += inaccurate(_drift(plain.each, times, lengths))
    low, high = low - best.error, high + best.error
    return Score(
        average_penalty=float(plain.averages[0]),
        mean_interval=float(plain.intervals[0]),
        feasible=meets_cap(model, float(np.quantile(plain.intervals, 0.975))),
        gap=gap,
        error=(high - low) / 2 / (1 + gap),
        method="regret",
        confidence_interval=(low, high),
        steps=len(decisions),
        against="optimum" if best.exact else "bound",
        notes=(*notes, *remarks(best, steps)),
    )


@dataclass(frozen=True)
class _Means:
    """An entry for each resample, of which the first is the sample itself."""

    regrets: Array
    intervals: Array
    averages: Array  # the average penalties that those imply
    each: Array  # the regret of each step


class _Resamples:
    def __init__(self, best: Solution, observations: Array) -> None:
        self.best, self.model, self.observations = best, model_of(best.problem), observations
        self.count = min(_BATCHES, len(observations))
        self._starts = np.arange(self.count) * len(observations) // self.count
        draws = bootstrap.resampled(self.count)
        self._weights = draws / (draws @ np.diff(self._starts, append=len(observations)))[:, None]

    def measure(self, decisions: Array) -> _Means:
        each = np.minimum(self.best.regrets(self.observations, decisions), _LARGEST_REGRET)
        times = self.model.expected_intervals(self.observations, decisions)
        regrets, intervals = (
            self._weights @ np.add.reduceat(x, self._starts) for x in (each, times)
        )
        return _Means(regrets, intervals, self._average(regrets, intervals), each)

    def within_cap(self, plain: _Means, decisions: Array) -> Array:
        """Each resample's average penalty, with the extra wait that it needs to meet a rate cap."""
        model, is_short = self.model, plain.intervals < min_interval(self.model)
        if not is_short.any() or not isinstance(model, Link):
            return plain.averages

        def longer(extra: float) -> _Means:
            return self.measure(model.lengthened(decisions, extra))

        most = extra_wait(model, plain.intervals.min(), lambda extra: longer(extra).intervals.min())
        tried = [longer(extra) for extra in np.linspace(0, most, 17)]
        intervals = np.transpose([one.intervals for one in tried])
        regrets = np.transpose([one.regrets for one in tried])
        at_cap = [
            np.interp(min_interval(model), *row) for row in zip(intervals, regrets, strict=True)
        ]
        capped = self._average(np.array(at_cap), np.array(min_interval(model)))
        return np.where(is_short, capped, plain.averages)

    def _average(self, regrets: Array, intervals: Array) -> Array:
        best = self.best
        own = (best.average_penalty - best.price) * best.mean_interval  # zero unless a cap binds
        return best.price + (regrets + own) / intervals


def _corrections(resamples: _Resamples, plain: _Means, imitation: Policy) -> tuple[float, float]:
    """The least and the most that the control variate would add to the gap."""
    best, model = resamples.best, resamples.model
    if not best.average_penalty or plain.intervals.min() < min_interval(model):
        return 0.0, 0.0
    on_these_steps = resamples.measure(imitation(resamples.observations)).averages
    corrected = plain.averages - on_these_steps + model.score(imitation).ratio
    if not np.isfinite(corrected).all():
        return 0.0, math.inf
    low, high = bootstrap.interval(corrected, resamples.count) - plain.averages[0]
    margin = _LUCK_MARGIN * abs(corrected[0] - plain.averages[0])
    return float((low - margin) / best.average_penalty), float(
        (high + margin) / best.average_penalty
    )


def _interval(gaps: Array, batches: int) -> tuple[float, float]:
    if batches < _BATCHES or not np.isfinite(gaps).all():
        return 0.0, math.inf
    low, high = bootstrap.interval(gaps, batches)
    return max(float(low), 0.0), float(high)


def _drift(regrets: Array, times: Array, lengths: list[int]) -> str | None:
    """Many short paths all start alike, and their spread cannot show what that does to the mean."""
    if len(lengths) < _BATCHES or min(lengths) < 2:
        return None
    group = (np.arange(len(lengths)) % _BATCHES).repeat(lengths)
    half = 2 * group + np.concatenate([np.arange(length) >= length / 2 for length in lengths])
    rates = np.bincount(half, regrets) / np.bincount(half, times).clip(1e-300)
    early, late = rates.reshape(-1, 2).T
    change, noise = abs(np.mean(late - early)), np.std(late - early, ddof=1) / math.sqrt(_BATCHES)
    if change <= max(_DRIFT * noise, 0.02 * late.mean()):
        return None
    return (
        f"the regret changes by {change / max(late.mean(), early.mean()):.0%} from the first half "
        "of the steps to the second, so the environments or the policy had not settled; run each "
        "for longer"
    )
