"""The score of a rollout, from the regret of its steps.

The regret A of a step is how much worse its action is than the best one, counting all that follows.
With the optimal price of time, any policy's E[penalty] - price E[interval] for a step equals the
optimum's own value of that plus E[A]. Since A has none of the noise of what happens after the
decision, few steps are enough. The confidence interval comes from a bootstrap over batches of
consecutive steps.

A bootstrap knows only what the steps met, and a short rollout tends to miss what costs most: a rare
delay, or an empty battery. So on a link we fit a simple policy to the steps, as a control variate.
The difference between its exact gap and its gap on these steps measures their sampling error, and
the interval is widened by it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics import bootstrap
from aoi_gym.problems.solving import Solution
from aoi_gym.scoring import notes, waiting_links
from aoi_gym.scoring.score import Score, gaps_of

_BATCHES = 12  # They are few and long, so that they stay independent where the state moves slowly.
# The fitted policy is not the real one, so its correction is taken to be uncertain by this share.
_MARGIN = 0.15
_MAX_REGRET = 1e290  # Sums of regrets must not overflow.
_EXTRA_WAITS = 17  # The regret at the rate cap is interpolated between this many extra waits.


def by_regret(
    best: Solution,
    rollouts: Sequence[tuple[Array, Array]],
    restarts: Sequence[tuple[Array, Array]] = (),
) -> Score:
    """Score the steps of some rollouts, each given as (observations, decisions).

    The `restarts` are short, independent runs. They only show whether all runs settle alike.
    """
    problem = best.problem
    steps = OccupancyMeasure.from_rollouts(rollouts)
    resamples = _Resamples(best, steps.observations)
    means = resamples.measure(steps.decisions)
    gaps = gaps_of(resamples.within_cap(means, steps.decisions), best)
    gap, (low, high) = float(gaps[0]), _interval(gaps, resamples.count)
    unexplained = means.step_regrets
    can_correct = best.average_penalty and means.intervals.min() >= problem.min_interval
    fitted = None
    if can_correct and math.isfinite(high):
        fitted = waiting_links.control_variate(problem, steps)
    if fitted:
        of_fitted = resamples.measure(fitted(resamples.observations))
        unexplained = (means.step_regrets - of_fitted.step_regrets).clip(0)
        smallest, largest = _corrections(
            best, means, of_fitted, problem.evaluator.score(fitted).ratio
        )
        low, high = max(min(low, gap + smallest), 0.0), max(high, gap + largest)
    low, high = low - best.error, high + best.error

    lengths = [len(decisions) for _, decisions in rollouts]
    found = _notes(best, means, unexplained, lengths, restarts) + notes.from_solver(best, steps)
    return Score(
        average_penalty=float(means.averages[0]),
        mean_interval=float(means.intervals[0]),
        feasible=waiting_links.meets_cap(problem, float(np.quantile(means.intervals, 0.975))),
        gap=gap,
        error=(high - low) / 2 / (1 + gap),
        method="regret",
        confidence_interval=(low, high),
        steps=len(steps.decisions),
        against="optimum" if best.exact else "bound",
        notes=tuple(found),
    )


@dataclass(frozen=True)
class _Means:
    """The regrets and the intervals of some decisions, with their means in each resample.

    Attributes:
        regrets: The mean regret in each resample, of which the first is the sample itself.
        intervals: The mean interval in each resample.
        averages: The average penalty that those two imply.
        step_regrets: The regret of each step.
        step_times: The expected interval of each step.
    """

    regrets: Array
    intervals: Array
    averages: Array
    step_regrets: Array
    step_times: Array


class _Resamples:
    """Bootstrap resamples of the batches of some steps, on which any decisions can be measured."""

    def __init__(self, best: Solution, observations: Array) -> None:
        self.best = best
        self.observations = waiting_links.in_double_precision(best.problem, observations)
        self.count = min(_BATCHES, len(observations))
        self._starts = np.arange(self.count) * len(observations) // self.count
        draws = bootstrap.resampled(self.count)
        batch_lengths = np.diff(self._starts, append=len(observations))
        self._weights = draws / (draws @ batch_lengths)[:, None]

    def measure(self, decisions: Array) -> _Means:
        step_regrets = np.minimum(self.best.regrets(self.observations, decisions), _MAX_REGRET)
        step_times = self.best.problem.evaluator.expected_intervals(self.observations, decisions)
        regrets = self._weights @ np.add.reduceat(step_regrets, self._starts)
        intervals = self._weights @ np.add.reduceat(step_times, self._starts)
        averages = self._average(regrets, intervals)
        return _Means(regrets, intervals, averages, step_regrets, step_times)

    def within_cap(self, means: _Means, decisions: Array) -> Array:
        """Return each resample's average penalty, with the extra wait that meets any rate cap."""
        problem = self.best.problem
        breaks_cap = means.intervals < problem.min_interval
        if not breaks_cap.any():
            return means.averages

        def with_extra(extra: float) -> _Means:
            return self.measure(waiting_links.lengthen_waits(problem, decisions, extra))

        longest = waiting_links.extra_wait(
            problem, means.intervals.min(), lambda extra: with_extra(extra).intervals.min()
        )
        tried = [with_extra(extra) for extra in np.linspace(0, longest, _EXTRA_WAITS)]
        intervals = np.transpose([one.intervals for one in tried])
        regrets = np.transpose([one.regrets for one in tried])
        at_cap = [
            np.interp(problem.min_interval, *row) for row in zip(intervals, regrets, strict=True)
        ]
        capped = self._average(np.array(at_cap), np.array(problem.min_interval))
        return np.where(breaks_cap, capped, means.averages)

    def _average(self, regrets: Array, intervals: Array) -> Array:
        best = self.best
        optimum_value = (best.average_penalty - best.price) * best.mean_interval  # 0 with no cap.
        return best.price + (regrets + optimum_value) / intervals


def _corrections(
    best: Solution, means: _Means, of_fitted: _Means, exact_average: float
) -> tuple[float, float]:
    """Return the smallest and the largest amount that the control variate adds to the gap."""
    corrected = means.averages - of_fitted.averages + exact_average
    if not np.isfinite(corrected).all():
        return 0.0, math.inf
    low, high = bootstrap.interval(corrected, _BATCHES) - means.averages[0]
    margin = _MARGIN * abs(corrected[0] - means.averages[0])
    optimum = best.average_penalty
    return float((low - margin) / optimum), float((high + margin) / optimum)


def _interval(gaps: Array, batches: int) -> tuple[float, float]:
    if batches < _BATCHES or not np.isfinite(gaps).all():
        return 0.0, math.inf
    low, high = bootstrap.interval(gaps, batches)
    return max(float(low), 0.0), float(high)


def _notes(
    best: Solution,
    means: _Means,
    unexplained: Array,
    lengths: list[int],
    restarts: Sequence[tuple[Array, Array]],
) -> list[str]:
    """Warn about whatever makes the confidence interval too narrow.

    `unexplained` is the part of each step's regret that no control variate accounts for.
    """
    problem, regrets = best.problem, means.step_regrets
    cost = float(means.averages[0] * means.intervals[0])
    runs, long_runs = np.split(regrets, np.cumsum(lengths)[:-1]), []
    if restarts:
        runs, long_runs = [best.regrets(*restart) for restart in restarts], runs
    messages = [
        waiting_links.why_regret_misleads(problem),
        best._optimum.why_regret_misleads(),
        notes.about_rare_steps(unexplained, cost),
        notes.about_runs_that_settle_apart(runs, long_runs, cost),
    ]
    if problem.dynamics.is_stateful:
        messages.append(notes.about_drift(regrets, means.step_times, lengths))
    return [note for message in messages for note in notes.inaccurate(message)]
