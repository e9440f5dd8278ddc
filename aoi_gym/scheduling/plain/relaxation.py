"""The Lagrangian bound and Whittle's index, in closed form.

Let the limit on channels hold only on average, and charge a price for each send. The sources then
part, and each does best to send whenever it is ready and its age is at least some H. With p its
chance of success, s = arrival * p, and g level from `max_age` on:

    T(h) = sum over k >= 0 of (1 - s)^k g(h + k)     the penalty from the age h until a delivery
    D(h) = T(h + 1) - T(h)
    L(H) = H - 1 + 1 / s                             the slots from one delivery to the next
    J(H) = (w (g(1) + ... + g(H - 1) + T(H)) + (cost + price) / p) / L(H)
    W(h) = w p s (L(1) D(1) + ... + L(h) D(h)) - cost

W is the price at which J(h) = J(h + 1): Whittle's index. The bound is the largest value over
prices of the sum of the least J, less the price of all the channels.
"""

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.scheduling.plain.policies import IndexPolicy
from aoi_gym.scheduling.plain.system import System


class Relaxation:
    def __init__(self, system: System) -> None:
        self._system = system
        kinds, self._kind = system.kinds
        rates, chances = system.rates[kinds[:, 0].astype(int)], kinds[:, 1:]
        rises = _discounted_sums(np.diff(rates, append=rates[:, -1:]).clip(0), 1 - chances)  # D
        lengths = np.arange(system.max_age) + 1 / chances
        self._unit_indices = np.cumsum(chances * lengths * rises, axis=1)
        # These two have a column for each age from 0.
        first_tail = (rates[:, :1] + (1 - chances) * rises[:, :1]) / chances
        self._next_tails = np.cumsum(np.hstack([first_tail, rises]), axis=1)  # T(h + 1)
        self._sums = np.pad(np.cumsum(system.rates, axis=1), [(0, 0), (1, 0)])

        self.price = self._clearing_price()
        self.thresholds = self._thresholds(self.price)  # past max_age if it never sends
        self._averages = self._least_averages()
        self.bound = max(float(self._averages.sum() - self.price * system.channels), 0.0)

    def indices(self, ages: Indices) -> Array:
        """W, for rows that hold an age for each source."""
        system = self._system
        gains = system.weights * system.successes * self._unit_indices[self._kind, ages - 1]
        return gains - system.costs

    def whittle(self) -> IndexPolicy:
        system = self._system
        scales = system.weights * system.successes
        return IndexPolicy(self._unit_indices, self._kind, scales, system.costs, system.channels)

    def cycles(self, thresholds: Indices) -> Array:
        """L."""
        return thresholds - 1 + 1 / (self._system.successes * self._system.arrivals)

    def given_up(self) -> Mask:
        """The sources that are not worth a channel at any age."""
        highest = self.indices(np.full(self._system.size, self._system.max_age))
        return (highest <= 0) | (highest < self.price * (1 - 1e-9))

    def regrets(self, ages: Indices, ready: Mask, picks: Mask) -> Array:
        """Each source's own regret at the price, plus the price of the unused channels."""
        system, sent = self._system, picks & ready
        gains = system.successes * self._saved(ages) - system.costs - self.price  # of a send
        own = np.where(sent, -gains, gains * ready).clip(0).sum(axis=1)
        return own + self.price * (system.channels - sent.sum(axis=1))

    def _saved(self, ages: Indices) -> Array:
        """What a delivery saves in the long run: the relative value of age + 1, less that of 1."""
        system, tails = self._system, self._next_tails
        idle = np.minimum(ages, self.thresholds - 1)  # the ages so far that were below H
        while_idle = idle * self._averages - system.weights * self._sums[system.penalty_of, idle]
        return while_idle + system.weights * (tails[self._kind, ages] - tails[self._kind, idle])

    def _thresholds(self, price: float) -> Indices:
        """Each source's first age whose index is above the price, by bisection."""
        system = self._system
        low, high = np.zeros(system.size, np.intp), np.full(system.size, system.max_age + 1)
        for _ in range((system.max_age + 1).bit_length()):
            middle = np.minimum((low + high + 1) // 2, system.max_age)
            is_above = self.indices(middle) > price
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return high

    def _clearing_price(self) -> float:
        """The least at which the sources ask for no more channels than there are."""
        system = self._system

        def fits(price: float) -> bool:
            thresholds = self._thresholds(price)
            sends = (thresholds <= system.max_age) / (system.successes * self.cycles(thresholds))
            return bool(sends.sum() <= system.channels * (1 + 1e-14))

        # Positive floats are in the order of their bits, so 63 halvings reach any size exactly.
        low, high = -1, int(np.float64(1e300).view(np.int64))
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if fits(np.int64(middle).view(float)) else (middle, high)
        return float(np.int64(high).view(float))

    def _least_averages(self) -> Array:
        """J, or for a source that never sends the penalty of `max_age`."""
        system, idle = self._system, self.thresholds - 1
        penalties = self._sums[system.penalty_of, idle] + self._next_tails[self._kind, idle]
        cycle_costs = system.weights * penalties + (system.costs + self.price) / system.successes
        never = system.staleness(np.full(system.size, system.max_age))
        return np.where(idle < system.max_age, cycle_costs / self.cycles(self.thresholds), never)


def _discounted_sums(terms: Array, factors: Array) -> Array:
    """The sum over k of factor^k terms[h + k] along each row, in log2(columns) passes."""
    lag = 1
    while lag < terms.shape[1]:
        terms[:, :-lag] += factors**lag * terms[:, lag:]
        lag *= 2
    return terms
