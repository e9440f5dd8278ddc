"""A waiting policy from logged delays alone, with no family of distributions assumed.

Waits do not change delays, so a logged pair (y, y') scores every wait z at once: its cost has the
slope g(y + z + y') - price. Within a bin of similar observations, the best age to send at is where
that slope averages zero. Held-out pairs decide how many bins the data can support.
"""

from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.interfaces.policies import StoredPolicy
from aoi_gym.numerics import pricing
from aoi_gym.numerics.binning import quantile_bins, round_to_levels
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays.sums import Nodes
from aoi_gym.waiting.policies import Lookup, Table

_BINS = (1, 2, 4, 8, 16, 32, 64, 256, 1024)
_PAIRS_A_BIN = 50
_LEVELS = 256


@dataclass(frozen=True)
class Pairs:
    """Observations, shape (n, memory), and the delay that followed each."""

    observations: Array
    following: Array

    @classmethod
    def of(cls, delays: Array) -> "Pairs":
        return cls(delays[:-1, None], delays[1:])

    @property
    def last(self) -> Array:
        return self.observations[:, -1]

    def __len__(self) -> int:
        return len(self.following)

    def __getitem__(self, rows: slice | Indices) -> "Pairs":
        return Pairs(self.observations[rows], self.following[rows])


@dataclass(frozen=True)
class Goal:
    """A problem without its delay law: all that a blind learner may know."""

    penalty: Penalty
    max_wait: float
    min_interval: float

    def costs(self, pairs: Pairs, waits: Array | float) -> Array:
        """q for each pair."""
        with np.errstate(over="ignore", invalid="ignore"):
            peak = self.penalty.area(pairs.last + waits + pairs.following)
            return np.nan_to_num(peak - self.penalty.area(pairs.last), nan=np.inf, posinf=np.inf)


def fit(pairs: Pairs, goal: Goal) -> tuple[StoredPolicy, int]:
    """The best policy for the pairs, and its number of bins: 1 treats the delays as i.i.d."""
    bins = _choose_bins(pairs, goal)
    model = _Model(pairs, goal, bins)
    return model.policy(model.search()), len(model.centres)


def _choose_bins(pairs: Pairs, goal: Goal) -> int:
    """Two-fold validation of E[q] - price E[Y + Z], in blocks, since neighbours are correlated."""
    fold = np.arange(len(pairs)) * 8 // len(pairs) % 2
    halves = [pairs[np.flatnonzero(fold == side)] for side in (0, 1)]
    halves = [half[:: len(half) // 100_000 + 1] for half in halves]
    distinct = len(np.unique(halves[0].last))
    memory = pairs.observations.shape[1]
    candidates = [
        bins
        for bins, fewer in zip(_BINS[1:], _BINS, strict=False)
        if fewer < distinct
        and min(bins, distinct) ** min(memory, 2) * _PAIRS_A_BIN <= len(pairs) / 2
    ]
    if not candidates:
        return 1
    price = _Model(halves[0], goal, candidates[min(2, len(candidates) - 1)]).search().price

    def loss(bins: int) -> float:
        total = 0.0
        for seen, held_out in (halves, halves[::-1]):
            model = _Model(seen, goal, bins)
            # Under a stair the price itself is a jump, at which very different policies tie.
            for near in (0.95 * price, 1.05 * price):
                waits = model.at(near)(held_out.observations)
                total += float(np.mean(goal.costs(held_out, waits) - near * waits))
        return total

    return min([1, *candidates], key=loss)


class _Model:
    """The next delay's empirical law in each bin."""

    def __init__(self, pairs: Pairs, goal: Goal, bins: int) -> None:
        self._pairs, self._goal = pairs, goal
        cell = np.zeros(len(pairs), dtype=np.intp)
        for column in pairs.observations.T:
            cell = np.unique(cell * bins + quantile_bins(column, bins), return_inverse=True)[1]
        sizes = np.bincount(cell)
        self.centres = np.stack([np.bincount(cell, c) / sizes for c in pairs.observations.T], 1)

        level = round_to_levels(pairs.following, _LEVELS)
        shape = (len(sizes), int(level.max()) + 1)
        slot = cell * shape[1] + level
        counts = np.bincount(slot, minlength=shape[0] * shape[1]).reshape(shape)
        sums = np.bincount(slot, pairs.following, shape[0] * shape[1]).reshape(shape)
        values, weights = sums / np.maximum(counts, 1), counts / sizes[:, None]
        self._next = Nodes(goal.penalty, self.centres, values, weights)

    def at(self, price: float) -> StoredPolicy:
        """The best response to a price."""
        max_wait, last = self._goal.max_wait, self.centres[:, -1]
        longest = self._pairs.last.max()
        resolution = 1e-10 * min(max_wait, self._pairs.last.mean() or max_wait)
        send_at = pricing.waits_at_price(
            self._next.mean_rate, 0 * last, price, longest + max_wait, resolution
        )
        if self.centres.shape[1] > 1:
            return Lookup(self.centres, (send_at - last).clip(0, max_wait))
        return sending_at(last, send_at, max_wait)

    def search(self) -> pricing.Blend:
        pairs, goal = self._pairs, self._goal

        def point(price: float, waits: Array | float) -> pricing.PolicyValue:
            interval = max(float(np.mean(pairs.last + waits)), 1e-300)
            return pricing.PolicyValue(price, float(goal.costs(pairs, waits).mean()), interval)

        def respond(price: float) -> pricing.PolicyValue:
            return point(price, self.at(price)(pairs.observations))

        return pricing.search(respond, point(0, 0.0).ratio, goal.min_interval, 1e-5)

    def policy(self, blend: pricing.Blend) -> StoredPolicy:
        low, high = self.at(blend.low.price), self.at(blend.high.price)
        if isinstance(low, Table) and isinstance(high, Table):
            delays = np.union1d(low.delays, high.delays)
            return Table(delays, blend.mix(lambda price: self.at(price)(delays[:, None])))
        return Lookup(self.centres, blend.mix(lambda price: self.at(price)(self.centres)))


def sending_at(delays: Array, ages: Array, max_wait: float) -> Table:
    """The policy that waits for these ages after these delays, and interpolates between them."""
    knots = np.concatenate([[0], delays, [max(delays[-1], ages[-1])]])
    return _clipped_table(knots, np.pad(ages, 1, "edge") - knots, max_wait)


def _clipped_table(delays: Array, waits: Array, max_wait: float) -> Table:
    """The table of a broken line after it is clipped to [0, max_wait], new corners included."""
    corners = [delays]
    for limit in (0, max_wait):
        over = waits - limit
        i = np.flatnonzero(np.sign(over[:-1]) * np.sign(over[1:]) < 0)
        corners.append(delays[i] + (delays[i + 1] - delays[i]) * over[i] / (over[i] - over[i + 1]))
    knots = np.unique(np.concatenate(corners))
    clipped = np.interp(knots, delays, waits).clip(0, max_wait)
    return Table(knots, np.where(clipped < 1e-12 * clipped.max(), 0, clipped))
