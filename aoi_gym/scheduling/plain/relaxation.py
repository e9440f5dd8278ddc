"""The Lagrangian bound and Whittle's index of plain sources, in closed form.

Relax the limit on channels so that it need hold only on average, and charge a price for each send.
The sources are then independent, and each does best to send whenever it is ready and its age is at
least some threshold H. A source has a weight w and pays its own `cost` for each send. A send is
delivered with the probability p = 1 - loss. The source is ready with the probability `arrival`, so
from the age H on it delivers with the probability s = arrival * p in each slot. Its penalty g,
which the code calls `rates`, stays level from `max_age` on. Then:

    T(h) = sum over k >= 0 of (1 - s)^k g(h + k)     the penalty from the age h until a delivery
    D(h) = T(h + 1) - T(h)
    L(H) = H - 1 + 1 / s                             the slots from one delivery to the next
    J(H) = (w (g(1) + ... + g(H - 1) + T(H)) + (cost + price) / p) / L(H)     the average cost
    W(h) = w p s (L(1) D(1) + ... + L(h) D(h)) - cost

W(h) is the price at which J(h) = J(h + 1), which is Whittle's index. At any price, the sum of the
sources' lowest J, less the price of all the channels, is a lower bound on the optimum. The
Lagrangian bound is the highest of these.

With m = min(h, H - 1), the relative value of the age h + 1 exceeds that of the age 1 by

    V(h) = m J(H) - w (g(1) + ... + g(m)) + w (T(h + 1) - T(m + 1)),

so a send at the age h saves p V(h) - cost, before it pays the price.
"""

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.scheduling import limits
from aoi_gym.scheduling.plain.policies import IndexPolicy, SavingsPolicy
from aoi_gym.scheduling.plain.system import PlainSystem
from aoi_gym.scheduling.policies import merge_ties


class PlainRelaxation:
    """The relaxed problem, solved at the price that gives the best bound.

    Attributes:
        price: That price.
        thresholds: Each source's threshold H. It is `max_age` + 1 if the source never sends.
        bound: The Lagrangian bound.
    """

    def __init__(self, system: PlainSystem) -> None:
        self._system = system
        # Sources with the same g and s are of one kind, and share a row of the tables below.
        kinds, self._kind_of = system.kinds
        rates = system.rates[kinds[:, 0].astype(int)]  # g
        deliveries = kinds[:, 1:]  # s
        increments = np.diff(rates, append=rates[:, -1:]).clip(0)
        tail_increments = _discounted_sums(increments, 1 - deliveries)  # D
        cycle_lengths = np.arange(system.max_age) + 1 / deliveries  # L
        # This is W without the factor w p and without the cost.
        self._unit_indices = np.cumsum(deliveries * cycle_lengths * tail_increments, axis=1)

        # This is T(1), from the equation T(1) = g(1) + (1 - s) (T(1) + D(1)).
        first_tail = (rates[:, :1] + (1 - deliveries) * tail_increments[:, :1]) / deliveries
        # These two tables have a column for each age h from 0: T(h + 1), and g(1) + ... + g(h).
        self._next_tails = np.cumsum(np.hstack([first_tail, tail_increments]), axis=1)
        self._rate_sums = np.pad(np.cumsum(system.rates, axis=1), [(0, 0), (1, 0)])

        self.price = self._clearing_price()
        self.thresholds = self._thresholds(self.price)
        self._averages = self._lowest_averages()
        self.bound = max(float(self._averages.sum() - self.price * system.channels), 0.0)

    def indices(self, ages: Indices) -> Array:
        """Return Whittle's index W, for rows that hold an age for each source."""
        system = self._system
        unit_indices = self._unit_indices[self._kind_of, ages - 1]
        return system.weights * system.successes * unit_indices - system.costs

    def whittle(self) -> IndexPolicy:
        """Return the policy that serves the sources with the highest Whittle indices."""
        system = self._system
        scales = system.weights * system.successes
        return IndexPolicy(self._unit_indices, self._kind_of, scales, system.costs, system.channels)

    def lagrangian(self) -> IndexPolicy:
        """Return the policy that serves the sources for which a send saves most."""
        system = self._system
        keys = [system.penalty_of, system.weights, system.successes, system.arrivals, system.costs]
        _, firsts, rows = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        if len(firsts) * system.max_age > limits.MAX_TABLE_ENTRIES:
            raise InputError(
                f"max_age={system.max_age:,} times {len(firsts):,} different sources is past the "
                f"limit of {limits.MAX_TABLE_ENTRIES:,} for the lagrangian policy; use whittle"
            )
        savings = self._savings(np.arange(1, system.max_age + 1)[:, None], firsts).T
        scales, offsets = np.ones(system.size), np.zeros(system.size)
        return SavingsPolicy(merge_ties(savings), rows.ravel(), scales, offsets, system.channels)

    def cycle_lengths(self, thresholds: Indices) -> Array:
        """Return L, the mean number of slots between two deliveries of each source."""
        return thresholds - 1 + 1 / (self._system.successes * self._system.arrivals)

    def is_given_up(self) -> Mask:
        """Mark the sources that are not worth the price of a channel at any age."""
        highest = self.indices(np.full(self._system.size, self._system.max_age))
        return (highest <= 0) | (highest < self.price * (1 - 1e-9))

    def advantages(self, ages: Indices) -> Array:
        """Return how much better it is for each source to send than to wait, at the price."""
        return self._savings(ages) - self.price

    def regrets(self, ages: Indices, ready: Mask, picks: Mask) -> Array:
        """Return the sum of the sources' own regrets, plus the price of any unused channels."""
        sent = picks & ready
        advantages = self.advantages(ages)
        by_source = np.where(sent, -advantages, advantages * ready).clip(0)
        unused = self._system.channels - sent.sum(axis=1)
        return by_source.sum(axis=1) + self.price * unused

    def _savings(self, ages: Indices, sources: Indices | slice = slice(None)) -> Array:
        """Return what a send saves over waiting, if it is free but later sends pay the price.

        This is p V(h) - cost, in the module's notation. `ages` has a column for each of `sources`.
        """
        system = self._system
        weights, kind_of = system.weights[sources], self._kind_of[sources]
        waited = np.minimum(ages, self.thresholds[sources] - 1)  # m
        rate_sums = self._rate_sums[system.penalty_of[sources], waited]
        while_waiting = waited * self._averages[sources] - weights * rate_sums
        tails = self._next_tails
        while_sending = weights * (tails[kind_of, ages] - tails[kind_of, waited])
        return system.successes[sources] * (while_waiting + while_sending) - system.costs[sources]

    def _thresholds(self, price: float) -> Indices:
        """Find each source's first age whose index is above the price, by bisection."""
        system = self._system
        low, high = np.zeros(system.size, np.intp), np.full(system.size, system.max_age + 1)
        for _ in range((system.max_age + 1).bit_length()):
            middle = np.minimum((low + high + 1) // 2, system.max_age)
            is_above = self.indices(middle) > price
            low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
        return high

    def _clearing_price(self) -> float:
        """Find the lowest price at which the sources ask for no more channels than there are."""
        system = self._system

        def fits(price: float) -> bool:
            thresholds = self._thresholds(price)
            ever_sends = thresholds <= system.max_age
            send_rates = ever_sends / (system.successes * self.cycle_lengths(thresholds))
            return bool(send_rates.sum() <= system.channels * (1 + 1e-14))

        # Positive floats have the same order as their bit patterns. So bisecting the bit patterns
        # finds a price of any size exactly, in 63 steps.
        low, high = -1, int(np.float64(1e300).view(np.int64))
        while high - low > 1:
            middle = (low + high) // 2
            if fits(np.int64(middle).view(float)):
                high = middle
            else:
                low = middle
        return float(np.int64(high).view(float))

    def _lowest_averages(self) -> Array:
        """Return each source's J at its threshold, or its last penalty if it never sends."""
        system, waited = self._system, self.thresholds - 1
        rate_sums = self._rate_sums[system.penalty_of, waited]
        penalties = rate_sums + self._next_tails[self._kind_of, waited]
        cycle_costs = system.weights * penalties + (system.costs + self.price) / system.successes
        averages = cycle_costs / self.cycle_lengths(self.thresholds)
        never_sending = system.age_penalties(np.full(system.size, system.max_age))
        return np.where(waited < system.max_age, averages, never_sending)


def _discounted_sums(terms: Array, factors: Array) -> Array:
    """Replace each terms[h] by the sum over k of factor^k terms[h + k], along each row.

    Each pass doubles the number of terms that have been summed.
    """
    lag = 1
    while lag < terms.shape[1]:
        terms[:, :-lag] += factors**lag * terms[:, lag:]
        lag *= 2
    return terms
