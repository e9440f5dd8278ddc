"""A scheduling problem as plain arrays, which is all that its solvers and its motions need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.scheduling.plain.source import Source

MAX_AGE = 1_000_000
MAX_CELLS = 10_000_000  # max_age, times the sources that differ in penalty, loss or arrival
_LARGEST = 1e150  # of a weighted penalty, so that sums over slots and sources stay finite


@dataclass(frozen=True, eq=False)
class System:
    """Each array has an entry for each source."""

    penalties: Sequence[Penalty]  # the distinct ones
    penalty_of: Indices
    weights: Array
    successes: Array  # 1 - loss
    arrivals: Array
    costs: Array
    channels: int
    max_age: int

    @classmethod
    def of(
        cls, sources: Sequence[Source], penalties: Sequence[Penalty], channels: int, max_age: int
    ) -> "System":
        """`penalties` has an entry for each source, and the same object for those alike."""
        distinct = {id(penalty): penalty for penalty in penalties}
        place = {key: n for n, key in enumerate(distinct)}
        columns = np.array([(s.weight, 1 - s.loss, s.arrival, s.cost) for s in sources]).T.copy()
        weights, successes, arrivals, costs = columns
        rows = np.array([place[id(penalty)] for penalty in penalties])
        return cls(
            [*distinct.values()], rows, weights, successes, arrivals, costs, channels, max_age
        )

    @property
    def size(self) -> int:
        return len(self.weights)

    @cached_property
    def sporadic(self) -> Indices:
        """The sources that are not always ready."""
        return np.flatnonzero(self.arrivals < 1)

    @cached_property
    def kinds(self) -> tuple[Array, Indices]:
        """The distinct pairs of a penalty and a slot's chance of a delivery; and each source's."""
        pairs = np.column_stack([self.penalty_of, self.successes * self.arrivals])
        distinct, kind_of = np.unique(pairs, axis=0, return_inverse=True)
        return distinct, kind_of.ravel()

    @cached_property
    def rates(self) -> Array:
        """g at the ages from 1 to `max_age`, with a row for each distinct penalty."""
        if (kinds := len(self.kinds[0])) * self.max_age > MAX_CELLS:
            raise InputError(
                f"max_age={self.max_age:,} times {kinds:,} kinds of source is past the limit of "
                f"{MAX_CELLS:,}; lower max_age, or round the losses so that more sources are alike"
            )
        ages = np.arange(1.0, self.max_age + 1)
        with np.errstate(all="ignore"):
            rates = np.array([penalty.rate(ages) for penalty in self.penalties], dtype=float)
            is_finite = np.maximum(self.weights, 1) * rates[self.penalty_of, -1] < _LARGEST
        if not is_finite.all():
            mend = f"overflows by max_age={self.max_age}; lower alpha, the weight or max_age"
            raise self.fault(int(np.argmin(is_finite)), mend)
        is_sound = (np.diff(rates, prepend=0) >= -1e-12 * abs(rates)).min(axis=1)[self.penalty_of]
        if not is_sound.all():
            raise self.fault(int(np.argmin(is_sound)), "must be non-negative and non-decreasing")
        return rates

    def fault(self, source: int, words: str) -> InputError:
        penalty = self.penalties[self.penalty_of[source]]
        return InputError(f"source {source} (counting from 0): the penalty {penalty} {words}")

    def staleness(self, ages: Indices) -> Array:
        """Weight times g(age), for rows that hold an age for each source."""
        return self.weights * self.rates[self.penalty_of, ages - 1]

    def observations(self, ages: Indices, ready: Mask) -> Array:
        return np.hstack([ages, ready] if len(self.sporadic) else [ages], dtype=np.float32)


def ages_and_readiness(observations: object, size: int, max_age: int) -> tuple[Indices, Mask]:
    """The two halves of some observations. An age past `max_age` counts as that."""
    seen = np.asarray(observations)
    if seen.ndim != 2 or seen.shape[1] not in (size, 2 * size):
        raise InputError(
            f"observations of {size} sources must have shape (n, {size}), or with arrivals "
            f"(n, {2 * size}), not {seen.shape}; for a single step pass observation[None]"
        )
    ages = np.minimum(seen[:, :size], max_age)
    if not (ages >= 1).all() or (ages != ages.round()).any():
        raise InputError("ages must be whole numbers from 1, as the bare environment shows them")
    ready = seen[:, size:] > 0 if seen.shape[1] > size else np.ones(ages.shape, dtype=bool)
    return ages.astype(np.intp), ready
