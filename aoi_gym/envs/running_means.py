"""Running means of the steps' penalties and intervals, which resist rare and huge penalties.

With heavy-tailed delays, one step can cost more than thousands of others, and would raise a plain
mean for the rest of the run. There are two defences against such outliers.

First, late in a run, each step may raise the mean only by a limited amount.

Second, the largest penalties are compared with an extrapolation of the tail below them. In a
power-law tail, the penalty grows by a constant factor whenever its rank is divided by 4. That
factor is measured between the ranks 4^(d + 1) and 4^d, where d is `tail_depth` and the largest
penalty has rank 1. Applying the factor d more times predicts the largest penalty, and the mean
counts no penalty as more than that prediction.
"""

import math
from dataclasses import dataclass, field

# After this many steps, one step raises the mean by at most this share of `whole_penalty` in `add`.
_SETTLED_STEPS = 100_000
_MAX_RISE = 0.02

# Outliers may be a real part of the distribution. So only this many are ever reduced, and together
# they take at most this share off the mean.
_MAX_OUTLIERS = 15
_MAX_REDUCTION = 0.4


@dataclass
class RunningMeans:
    """Weighted means of a penalty and an interval.

    Attributes:
        recency: Step t has a weight proportional to t ** recency, so 0 gives a plain mean.
        tail_depth: The depth d from which the tail is extrapolated.
        limit_after: After this many steps, one call of `add` can at most double `whole_penalty`.
        steps: The number of steps so far.
        penalty: The mean penalty, before the outliers are reduced.
        interval: The mean interval.
        largest: The largest penalties in descending order, each with its unnormalised weight.
        outlier_excess: The weighted sum of the amounts by which they exceed the predicted largest.
    """

    recency: int
    tail_depth: int
    limit_after: float = math.inf
    steps: int = 0
    penalty: float = 0.0
    interval: float = 0.0
    largest: list[tuple[float, float]] = field(default_factory=list)
    outlier_excess: float = 0.0

    @property
    def robust_penalty(self) -> float:
        """The mean penalty, with the outliers reduced to the extrapolated tail."""
        excess = self.outlier_excess / self._total_weight if self.steps else 0.0
        return self.penalty - min(excess, _MAX_REDUCTION * self.penalty)

    @property
    def _total_weight(self) -> float:
        return self.steps ** (self.recency + 1)

    def add(self, penalty: float, interval: float, count: int, whole_penalty: float) -> None:
        """Add the mean penalty and the mean interval of `count` steps.

        These means may cover only a part of each step. `whole_penalty` is the mean penalty of the
        whole steps so far, against which a rise is limited.
        """
        self.steps += count
        # This is the new steps' share of the total weight.
        weight = 1 - (1 - count / self.steps) ** (self.recency + 1)
        change = weight * (penalty - self.penalty)
        if self.steps > _SETTLED_STEPS and whole_penalty:
            change = min(change, max(_MAX_RISE, weight) * whole_penalty)
        elif self.steps > self.limit_after and whole_penalty:
            change = min(change, whole_penalty)
        # Single steps are not known here, but an outlier dominates the total of its batch. So the
        # batch's total is ranked, after the limits above have been applied to it.
        counted_total = count * (self.penalty + change / weight)
        self._update_outliers(counted_total, weight * self._total_weight / count)
        self.penalty += change
        self.interval += weight * (interval - self.interval)

    def _update_outliers(self, penalty: float, weight: float) -> None:
        """Rank a penalty among the largest ones, and extrapolate the tail again if it is one."""
        kept = 4 ** (self.tail_depth + 1)
        if len(self.largest) == kept and penalty <= self.largest[-1][0]:
            return
        self.largest = sorted([*self.largest, (penalty, weight)], reverse=True)[:kept]
        if len(self.largest) < kept or self.largest[-1][0] <= 0:
            return
        higher, lower = self.largest[kept // 4 - 1][0], self.largest[-1][0]
        predicted_max = math.prod([higher] + [higher / lower] * self.tail_depth)
        limit = max(predicted_max, self.largest[_MAX_OUTLIERS][0])
        self.outlier_excess = sum(
            its_weight * (large - limit) for large, its_weight in self.largest if large > limit
        )
