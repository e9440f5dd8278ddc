"""The metrics of a link, whose age is a sawtooth in continuous time.

The mean age is the average penalty under g(age) = age, and the share of time above a limit is the
average penalty under a deadline. So both are integrated by scoring the policy on the same link with
that other penalty. The rate and the peak age follow from the mean time between sends.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from aoi_gym.common.aliases import Array, Json, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.named import Deadline, Linear, Power
from aoi_gym.scoring import notes, waiting_links
from aoi_gym.scoring.metrics.totals import (
    AGE,
    BUILT_IN,
    PEAK_AGE,
    PENALTY,
    RATE,
    VIOLATION,
    ModelMetrics,
    Quantity,
    Tail,
    Totals,
)
from aoi_gym.scoring.wrapped_policy import WrappedPolicy
from aoi_gym.waiting.links.age_path import lost_updates
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.problem import Problem

_MAX_SHARE_ERROR = 1e-6  # A share of time that is known this well needs no warning, however small.


class LinkMetrics(ModelMetrics):
    """The metrics of a waiting problem, whose totals have one column for its one source."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def names(self) -> list[str]:
        return list(BUILT_IN)

    def why_meaningless(self, name: str) -> str | None:
        if name == AGE:
            try:
                _with_penalty(self._problem, Linear())
            except InputError as error:
                return f"the mean age is the average of the linear penalty, and {error}"
        return None

    def integrate(
        self, wrapped: WrappedPolicy, quantity: Quantity, per_source: bool
    ) -> tuple[Totals, list[str]] | None:
        link = waiting_links.evaluator_for(self._problem_for(quantity), wrapped.memory)
        if not isinstance(link, Link):
            return None

        def compute(rule: Policy) -> tuple[PolicyValue, float]:
            value = link.score(rule)
            if quantity.name == PEAK_AGE:
                return value, link.mean_peak_age(rule, value.interval)
            return value, 1 / value.interval if quantity.name == RATE else value.ratio

        found = wrapped.use_rule(compute)
        if found is None:
            return None
        value, mean = found
        is_negligible = quantity.name == VIOLATION and value.error * mean <= _MAX_SHARE_ERROR
        if not (value.error <= link.tolerance or is_negligible):
            notes.inaccurate(f"this metric is accurate to only about {value.error:.1e}, relatively")
        if quantity.name == VIOLATION:
            mean = min(mean, 1.0)
        return Totals.of_batches([(mean, 1.0)]), self._about_cap(1 / value.interval)

    def totals(self, batches: Sequence[Trajectory], quantity: Quantity) -> Totals:
        return Totals.of_batches(self._sums(batch, quantity) for batch in batches)

    def notes(
        self, batches: Sequence[Trajectory], quantity: Quantity, per_source: bool
    ) -> list[str]:
        rate = self.totals(batches, Quantity(RATE))
        # Twice the margin, so that a policy which only just meets the cap is not accused of more.
        return self._about_cap(rate.means.item(), 2 * rate.margins.item())

    def tail(self, batches: Sequence[Trajectory], size: int) -> Tail:
        rises = [self._rises(batch) for batch in batches]
        corners = np.concatenate([ages for rise in rises for ages in rise])
        # The share bends only at the corners' ages, so the limits follow their distribution. Half
        # are spread evenly over it, and half reach geometrically into its upper tail.
        half = size // 2
        above = np.append(np.linspace(0, 1, half), np.geomspace(1 / len(corners), 1, half))
        limits = np.unique(np.append(0.0, np.quantile(corners, 1 - above, method="nearest")))
        totals = Totals.of_batches(
            (_excess(ends, limits) - _excess(starts, limits), (ends - starts).sum())
            for starts, ends in rises
        )
        return Tail(limits, totals, complete_below=0.0)

    def _problem_for(self, quantity: Quantity) -> Problem:
        """Return the problem on which a policy's score gives a quantity."""
        if quantity.name == PENALTY:
            return self._problem
        if quantity.name == VIOLATION:
            return _with_penalty(self._problem, Deadline(quantity.limit))
        # The rate and the peak age are finite even if the mean age is not. A constant penalty has
        # a finite average on any link.
        return _with_penalty(self._problem, Power(0) if self.why_meaningless(AGE) else Linear())

    def _sums(self, batch: Trajectory, quantity: Quantity) -> tuple[float, float]:
        duration = batch.info["elapsed"].sum()
        if quantity.name == PENALTY:
            return batch.info["penalty"].sum(), duration
        if quantity.name == RATE:
            return len(batch.decisions), batch.info["interval"].sum()
        starts, ends = self._rises(batch)
        if quantity.name == PEAK_AGE:
            return ends[:-1].sum(), len(ends) - 1
        penalty = Linear() if quantity.name == AGE else Deadline(quantity.limit)
        return (penalty.area(ends) - penalty.area(starts)).sum(), (ends - starts).sum()

    def _rises(self, batch: Trajectory) -> tuple[Array, Array]:
        """Return the age at the start and at the end of each stretch in which it rises.

        Each stretch ends with a delivery, except that the last ends with the batch.
        """
        ages = batch.observations[:, self._problem.link.age_column].astype(float)
        delays = batch.observations[1:, -1].astype(float)
        delivered = ~lost_updates(batch)
        # A delivery makes the age equal to the delay. Any more is time that has passed since then.
        peaks = ages[:-1] + batch.info["elapsed"] - (ages[1:] - delays)
        return np.append(ages[0], delays[delivered]), np.append(peaks[delivered], ages[-1])

    def _about_cap(self, rate: float, margin: float = 0.0) -> list[str]:
        if rate <= margin or waiting_links.meets_cap(self._problem, 1 / (rate - margin)):
            return []
        return [
            f"this policy sends at the rate {rate:.4g}, which breaks the cap of "
            f"max_rate={self._problem.max_rate:g}; it was measured as it is, with no extra wait"
        ]


@lru_cache(maxsize=8)
def _with_penalty(problem: Problem, penalty: Penalty) -> Problem:
    """Return the same link with another penalty."""
    keywords: Json = {**problem.arguments, "delay": problem.delay, "penalty": penalty}
    return Problem(**keywords)


def _excess(ages: Array, limits: Array) -> Array:
    """Return, for each limit, the sum of the amounts by which some ages exceed it."""
    ascending = np.sort(ages)
    sums_from = np.append(np.cumsum(ascending[::-1])[::-1], 0.0)
    firsts = ascending.searchsorted(limits, side="right")
    return sums_from[firsts] - limits * (len(ages) - firsts)
