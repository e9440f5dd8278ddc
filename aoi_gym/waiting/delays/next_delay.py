"""Expectations over the next continuous delay, in two cases that fixed nodes cannot handle.

`rule.py` has the interface and its notation, and `scores.py` defines scores, panels and breaks.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from aoi_gym.common.aliases import Array, Mask
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.rule import ALL, AgeFunction, ConditionalExpectation, Rows
from aoi_gym.waiting.delays.scores import ScoreModel
from aoi_gym.waiting.delays.sums import weighted_sum


class SplitAtBreaks:
    """A `ConditionalExpectation` for a penalty that jumps or bends, such as a stair.

    Quadrature is accurate only if the integrand is smooth within each panel. The delays at which
    g(age + Y') breaks depend on the age, so the panels are split again for each age, at the first
    `max_breaks` of those delays. Beyond them, the penalty's smoothed form is integrated.
    `noise_edges` and `parts` are as in `ScoreModel.successors`.
    """

    def __init__(
        self,
        model: ScoreModel,
        penalty: Penalty,
        observations: Array,
        scores: Array,
        noise_edges: Array,
        parts: int,
        max_breaks: int,
    ) -> None:
        self.observations = observations
        self._model = model
        self._penalty = penalty
        self._scores = scores
        self._noise_edges = noise_edges
        self._parts = parts
        self._max_breaks = max_breaks

    def mean_rate(self, ages: Array, rows: Rows = ALL) -> Array:
        return self._mean(self._penalty.rate, self._penalty.smoothed().rate, ages, rows)

    def mean_area(self, ages: Array, rows: Rows = ALL) -> Array:
        return self._mean(self._penalty.area, self._penalty.smoothed().area, ages, rows)

    def mean(self, function: AgeFunction, ages: Array, rows: Rows = ALL) -> Array:
        return self._mean(function, function, ages, rows)

    def _mean(self, exact: AgeFunction, smoothed: AgeFunction, ages: Array, rows: Rows) -> Array:
        model, scores = self._model, self._scores[rows]
        centre = model.eta * scores
        # The breaks are counted from five standard deviations below the mean of the next score.
        shortest_likely_delay = model.delay(centre - 5 * model.noise_scale)
        break_ages = self._penalty.breaks(ages + shortest_likely_delay, self._max_breaks)
        break_scores = model.score((break_ages - ages[:, None]).clip(0))

        delays, weights = model.successors(scores, self._noise_edges, self._parts, break_scores)
        next_ages = ages[:, None] + delays
        beyond_breaks = next_ages > break_ages[:, -1:]
        beyond_breaks[:, -1] = False  # The last node may be the cap, which is a single delay.
        return weighted_sum(np.where(beyond_breaks, smoothed(next_ages), exact(next_ages)), weights)


class MixedAtCap:
    """A `ConditionalExpectation` for correlated delays, of which some observed ones are the cap.

    A capped delay shows only that its score was above some value. So the expectation after it is a
    weighted average of the expectations after all such scores.

    Args:
        uncapped: The expectations for all rows, which are right for those that are not `at_cap`.
        at_cap: Whether each row's delay is the cap.
        above_cap: The expectations after some scores at which the delay is capped.
        weights: The probability of each of those scores, given that the delay is capped.
    """

    def __init__(
        self,
        uncapped: ConditionalExpectation,
        at_cap: Mask,
        above_cap: ConditionalExpectation,
        weights: Array,
    ) -> None:
        self.observations = uncapped.observations
        self._uncapped = uncapped
        self._at_cap = at_cap
        self._above_cap = above_cap
        self._weights = weights

    def mean_rate(self, ages: Array, rows: Rows = ALL) -> Array:
        means = self._uncapped.mean_rate(ages, rows)
        return self._replace_capped(means, self._above_cap.mean_rate, ages, rows)

    def mean_area(self, ages: Array, rows: Rows = ALL) -> Array:
        means = self._uncapped.mean_area(ages, rows)
        return self._replace_capped(means, self._above_cap.mean_area, ages, rows)

    def mean(self, function: AgeFunction, ages: Array, rows: Rows = ALL) -> Array:
        means = self._uncapped.mean(function, ages, rows)
        return self._replace_capped(means, partial(self._above_cap.mean, function), ages, rows)

    def _replace_capped(
        self, means: Array, means_above_cap: Callable[[Array], Array], ages: Array, rows: Rows
    ) -> Array:
        """Overwrite the means of the capped rows, computing one for each distinct age."""
        at_cap = self._at_cap[rows]
        for age in np.unique(ages[at_cap]):
            mixture = means_above_cap(np.full(len(self._weights), age)) @ self._weights
            means[at_cap & (ages == age)] = mixture
        return means
