"""Fitting a waiting policy to logged delays, without assuming any family of distributions.

In the paper's model, waits do not change delays. So one logged pair of successive delays (y, y')
shows the penalty q that every possible wait z would have given. The best policy minimises
q - price * z for some price of time (see `numerics/pricing.py`). As a function of z, that cost has
the slope g(y + z + y') - price, where g is the age penalty.

The pairs are grouped into bins of similar observations. In each bin, the best age at which to send
is the one where the mean slope is zero, which is eq. 17 of the paper with the bin's empirical
distribution. Cross-validation decides how many bins the data can support.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.numerics import pricing
from aoi_gym.numerics.binning import quantile_bins, round_to_levels
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.sums import Nodes
from aoi_gym.waiting.policies import Lookup, Table

_BIN_COUNTS = (1, 2, 4, 8, 16, 32, 64, 256, 1024)
_MIN_PAIRS_PER_BIN = 50
_NEXT_DELAY_LEVELS = 256  # Within a bin, the next delays are merged into at most this many values.
_VALIDATION_BLOCKS = 8
_MAX_PAIRS_PER_FOLD = 100_000


@dataclass(frozen=True)
class DelayPairs:
    """Logged observations, each paired with the delay that came next.

    Attributes:
        observations: The last delays, in an array of shape (n, memory) with the newest last.
        next_delays: The delay that followed each observation.
    """

    observations: Array
    next_delays: Array

    @classmethod
    def from_delays(cls, delays: Array) -> "DelayPairs":
        """Pair each delay of a sequence with the next."""
        return cls(delays[:-1, None], delays[1:])

    @property
    def last_delays(self) -> Array:
        """The newest delay of each observation."""
        return self.observations[:, -1]

    def __len__(self) -> int:
        return len(self.next_delays)

    def __getitem__(self, rows: slice | Indices) -> "DelayPairs":
        return DelayPairs(self.observations[rows], self.next_delays[rows])


@dataclass(frozen=True)
class Objective:
    """A waiting problem without the distribution of its delays, which is what a learner knows.

    Attributes:
        penalty: The penalty g of the age.
        max_wait: The longest wait.
        min_interval: The shortest mean interval that a rate cap allows, or 0 with no cap.
    """

    penalty: Penalty
    max_wait: float
    min_interval: float

    def costs(self, pairs: DelayPairs, waits: Array | float) -> Array:
        """Return the penalty q (eq. 5) of each pair with its wait, or infinity on an overflow."""
        with np.errstate(over="ignore", invalid="ignore"):
            peak_areas = self.penalty.area(pairs.last_delays + waits + pairs.next_delays)
            costs = peak_areas - self.penalty.area(pairs.last_delays)
            return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)


def fit_policy(pairs: DelayPairs, goal: Objective) -> tuple[StoredPolicy, int]:
    """Return the best policy for the pairs, and its number of bins. One bin means i.i.d. delays."""
    model = _BinnedModel(pairs, goal, _choose_bin_count(pairs, goal))
    return model.policy(model.search_price()), len(model.centres)


def _choose_bin_count(pairs: DelayPairs, goal: Objective) -> int:
    """Choose the number of bins by two-fold cross-validation of E[q] - price * E[Z]."""
    # Neighbouring pairs are correlated, so the folds take turns at long blocks of them.
    block = np.arange(len(pairs)) * _VALIDATION_BLOCKS // len(pairs)
    folds = [pairs[np.flatnonzero(block % 2 == side)] for side in (0, 1)]
    folds = [fold[:: len(fold) // _MAX_PAIRS_PER_FOLD + 1] for fold in folds]

    distinct_delays = len(np.unique(folds[0].last_delays))
    dimensions = min(pairs.observations.shape[1], 2)
    # More bins are tried only if fewer would merge distinct delays, and if a fold can fill them.
    candidates = [
        bins
        for fewer_bins, bins in pairwise(_BIN_COUNTS)
        if fewer_bins < distinct_delays
        and min(bins, distinct_delays) ** dimensions * _MIN_PAIRS_PER_BIN <= len(pairs) / 2
    ]
    if not candidates:
        return 1
    # All the candidates are compared at the price of one model with a moderate number of bins.
    price = _BinnedModel(folds[0], goal, candidates[:3][-1]).search_price().price

    def validation_loss(bins: int) -> float:
        total = 0.0
        for training, held_out in (folds, folds[::-1]):
            model = _BinnedModel(training, goal, bins)
            # Under a stair penalty, very different policies can tie at exactly the optimal price.
            for nearby_price in (0.95 * price, 1.05 * price):
                waits = model.best_response(nearby_price)(held_out.observations)
                total += float(np.mean(goal.costs(held_out, waits) - nearby_price * waits))
        return total

    return min([1, *candidates], key=validation_loss)


class _BinnedModel:
    """The empirical distribution of the next delay, in each bin of the observations.

    Each column of the observations is cut into `bins` quantiles, and a bin is one combination of
    those. `centres` holds the mean observation of each bin that is not empty.
    """

    def __init__(self, pairs: DelayPairs, goal: Objective, bins: int) -> None:
        self._pairs = pairs
        self._goal = goal
        columns = pairs.observations.T
        bin_of = np.zeros(len(pairs), dtype=np.intp)
        for column in columns:
            _, bin_of = np.unique(bin_of * bins + quantile_bins(column, bins), return_inverse=True)
        sizes = np.bincount(bin_of)
        self.centres = np.stack([np.bincount(bin_of, column) / sizes for column in columns], axis=1)

        # This is a histogram with a row for each bin, and a column for each level of next delay.
        level_of = round_to_levels(pairs.next_delays, _NEXT_DELAY_LEVELS)
        shape = (len(sizes), int(level_of.max()) + 1)
        cell_of = bin_of * shape[1] + level_of
        counts = np.bincount(cell_of, minlength=shape[0] * shape[1]).reshape(shape)
        sums = np.bincount(cell_of, pairs.next_delays, shape[0] * shape[1]).reshape(shape)
        mean_delays = sums / np.maximum(counts, 1)
        self._next_delay = Nodes(goal.penalty, self.centres, mean_delays, counts / sizes[:, None])

    def best_response(self, price: float) -> StoredPolicy:
        """Return the policy that minimises E[q] - price * E[Y + Z] under this model."""
        max_wait, last_delays = self._goal.max_wait, self.centres[:, -1]
        max_age = self._pairs.last_delays.max() + max_wait
        resolution = 1e-10 * min(max_wait, self._pairs.last_delays.mean() or max_wait)
        # The best wait from the age 0 is the age at which to send.
        send_ages = pricing.waits_at_price(
            self._next_delay.mean_rate, np.zeros(len(last_delays)), price, max_age, resolution
        )
        if self.centres.shape[1] > 1:
            return Lookup(self.centres, (send_ages - last_delays).clip(0, max_wait))
        return table_of_send_ages(last_delays, send_ages, max_wait)

    def search_price(self) -> pricing.Blend:
        """Find the optimal price as the solver does, with means over the pairs for integrals."""
        pairs, goal = self._pairs, self._goal

        def value(price: float, waits: Array | float) -> pricing.PolicyValue:
            interval = max(float(np.mean(pairs.last_delays + waits)), 1e-300)
            return pricing.PolicyValue(price, float(goal.costs(pairs, waits).mean()), interval)

        def respond(price: float) -> pricing.PolicyValue:
            return value(price, self.best_response(price)(pairs.observations))

        zero_wait = value(price=0, waits=0.0)
        return pricing.search(respond, zero_wait.ratio, goal.min_interval, tolerance=1e-5)

    def policy(self, blend: pricing.Blend) -> StoredPolicy:
        """Return the policy that a search found, which may mix the waits at two prices."""

        def waits(observations: Array) -> Array:
            return blend.mix(lambda price: self.best_response(price)(observations))

        low, high = self.best_response(blend.low.price), self.best_response(blend.high.price)
        if isinstance(low, Table) and isinstance(high, Table):
            delays = np.union1d(low.delays, high.delays)
            return Table(delays, waits(delays[:, None]))
        return Lookup(self.centres, waits(self.centres))


def table_of_send_ages(delays: Array, send_ages: Array, max_wait: float) -> Table:
    """Return the policy that, after the delay `delays[i]`, waits until the age is `send_ages[i]`.

    The delays must ascend. Between them the age is interpolated, and beyond them it is constant.
    """
    points = np.concatenate([[0], delays, [max(delays[-1], send_ages[-1])]])
    return _clipped_table(points, np.pad(send_ages, 1, "edge") - points, max_wait)


def _clipped_table(delays: Array, waits: Array, max_wait: float) -> Table:
    """Clip a piecewise linear policy to [0, max_wait], adding a point where it crosses a limit."""
    points = [delays]
    for limit in (0, max_wait):
        excess = waits - limit
        i = np.flatnonzero(np.sign(excess[:-1]) * np.sign(excess[1:]) < 0)
        widths = delays[i + 1] - delays[i]
        points.append(delays[i] + widths * excess[i] / (excess[i] - excess[i + 1]))
    all_delays = np.unique(np.concatenate(points))
    clipped = np.interp(all_delays, delays, waits).clip(0, max_wait)
    # At a crossing of 0, rounding would otherwise leave a tiny positive wait.
    return Table(all_delays, np.where(clipped < 1e-12 * clipped.max(), 0, clipped))
