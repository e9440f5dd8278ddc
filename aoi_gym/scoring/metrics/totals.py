"""The sums from which a metric is computed, and the interface through which a model gives them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from aoi_gym.common.aliases import Array
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

PENALTY, GAP, AGE, PEAK_AGE, RATE = "penalty", "gap", "age", "peak-age", "rate"
VIOLATION = "violation"
BUILT_IN = (PENALTY, AGE, PEAK_AGE, RATE, VIOLATION)
"""The metrics that are ratios of two sums on any model. The gap comes from a score instead."""


class Quantity(NamedTuple):
    """What is measured: a metric's name, and for "violation" the age limit."""

    name: str
    limit: float = 0.0


class Totals(NamedTuple):
    """The two sums whose ratio is a metric.

    Each has a row for each batch of a rollout's steps, or a single row if it is exact. There is
    usually a column for each source, and a source that lacks the metric has zeros in both.
    """

    numerators: Array
    denominators: Array

    @classmethod
    def of_batches(cls, batches: Iterable[tuple[Array | float, Array | float]]) -> Self:
        """Stack each batch's numerators and denominators. A number stands for every column."""
        stacked = np.array([np.broadcast_arrays(*np.atleast_1d(*batch)) for batch in batches])
        return cls(stacked[:, 0].astype(float), stacked[:, 1].astype(float))

    def pooled(self, name: str) -> "Totals":
        """Combine the sources into one column. Penalties and rates add up, and the rest average."""
        numerators, denominators = (part.sum(axis=1, keepdims=True) for part in self)
        if name in (PENALTY, RATE):
            denominators = self.denominators[:, :1]
        return Totals(numerators, denominators)

    @property
    def means(self) -> Array:
        """The metric in each column, which is NaN where the denominator is 0."""
        with np.errstate(invalid="ignore"):
            return self.numerators.sum(axis=0) / self.denominators.sum(axis=0)

    @property
    def margins(self) -> Array:
        """The half-width of each mean's 95% interval, from the spread of the batches."""
        count = len(self.numerators)
        if count == 1:
            return np.zeros_like(self.means)
        with np.errstate(invalid="ignore"):
            residuals = self.numerators - self.means * self.denominators
            deviations = residuals.std(axis=0, ddof=1) / self.denominators.mean(axis=0)
        return special.stdtrit(count - 1, 0.975) * deviations / np.sqrt(count)

    @property
    def relative_margin(self) -> float:
        """The largest margin, as a share of its mean. A mean of 0 or NaN is left out."""
        sizes = abs(self.means)
        counted = sizes > 0
        return float((self.margins[counted] / sizes[counted]).max(initial=0.0))


class Tail(NamedTuple):
    """The share of time with an age above each of some limits, as a mean over the sources.

    Attributes:
        limits: The limits, in ascending order.
        totals: The sums, with a column for each limit.
        complete_below: Every age below this that can occur is one of the limits, so the share is
            constant between those. Above it, the share is interpolated.
    """

    limits: Array
    totals: Totals
    complete_below: float


class ModelMetrics(ABC):
    """The metrics of one problem. In each method, a batch is some consecutive steps."""

    @abstractmethod
    def names(self) -> list[str]:
        """List the metrics that this problem may have, apart from the gap."""

    @abstractmethod
    def why_meaningless(self, name: str) -> str | None:
        """Say why one of `names` has no meaning on this problem, or return None if it has one."""

    @abstractmethod
    def integrate(
        self, wrapped: WrappedPolicy, quantity: Quantity, per_source: bool
    ) -> tuple[Totals, list[str]] | None:
        """Return exact totals and their notes, or None if the policy needs a rollout."""

    @abstractmethod
    def totals(self, batches: Sequence[Trajectory], quantity: Quantity) -> Totals:
        """Add up a quantity over each batch of a rollout."""

    @abstractmethod
    def notes(
        self, batches: Sequence[Trajectory], quantity: Quantity, per_source: bool
    ) -> list[str]:
        """Return what the user should know about a quantity that was measured on a rollout."""

    @abstractmethod
    def tail(self, batches: Sequence[Trajectory], size: int) -> Tail:
        """Measure "violation" at about `size` limits, from which any other can be read."""
