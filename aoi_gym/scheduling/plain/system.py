"""A problem of plain sources as arrays, which is the form that its solvers and simulators use.

A plain source is a `Source`, whose only state is its age. A *joint state* is a combination of ages.
Its number has a digit for each source, which is that source's age less 1, in base `max_age`, and
the first source's digit is the most significant. Whether a source is ready to send is drawn afresh
in each slot, so it is no part of the joint state. A *pattern* says which sources are ready.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Mask, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.scheduling import limits
from aoi_gym.scheduling.actions import ActionLayout
from aoi_gym.scheduling.chain import Slots
from aoi_gym.scheduling.grouping import group_by
from aoi_gym.scheduling.plain.source import Source


@dataclass(frozen=True, eq=False)
class PlainSystem:
    """The sources of a problem, with an entry for each source in each array.

    Attributes:
        penalties: The distinct penalty functions.
        penalty_of: Which of those each source has.
        weights: The factors on the penalties.
        successes: The probability that a sent update arrives, which is 1 - loss.
        arrivals: The probability of being ready.
        costs: The cost of a send.
        channels: How many sources may send in one slot.
        max_age: The age at which ages stop growing.
    """

    penalties: Sequence[Penalty]
    penalty_of: Indices
    weights: Array
    successes: Array
    arrivals: Array
    costs: Array
    channels: int
    max_age: int

    @classmethod
    def of(
        cls, sources: Sequence[Source], penalties: Sequence[Penalty], channels: int, max_age: int
    ) -> "PlainSystem":
        """Collect some sources. `penalties` has each one's penalty, as one object where shared."""
        distinct, penalty_of = group_by(id, penalties)
        rows = [(source.weight, 1 - source.loss, source.arrival, source.cost) for source in sources]
        weights, successes, arrivals, costs = np.array(rows).T.copy()
        return cls(distinct, penalty_of, weights, successes, arrivals, costs, channels, max_age)

    @property
    def size(self) -> int:
        """The number of sources."""
        return len(self.weights)

    @cached_property
    def action_layout(self) -> ActionLayout:
        """The layout of the actions, with one sending action for each source."""
        return ActionLayout(np.ones(self.size, dtype=np.intp), self.channels)

    @cached_property
    def sporadic(self) -> Indices:
        """The sources that are not always ready."""
        return np.flatnonzero(self.arrivals < 1)

    @cached_property
    def kinds(self) -> tuple[Array, Indices]:
        """The *kinds* of source, and the kind of each source.

        A kind is a row (the number of a penalty, success * arrival). The Whittle indices of sources
        of one kind differ only by a factor and an offset.
        """
        pairs = np.column_stack([self.penalty_of, self.successes * self.arrivals])
        distinct, kind_of = np.unique(pairs, axis=0, return_inverse=True)
        return distinct, kind_of.ravel()

    @cached_property
    def rates(self) -> Array:
        """The penalty g at the ages from 1 to `max_age`, with a row for each distinct penalty."""
        kinds = len(self.kinds[0])
        if kinds * self.max_age > limits.MAX_TABLE_ENTRIES:
            raise InputError(
                f"max_age={self.max_age:,} times {kinds:,} kinds of source is past the limit of "
                f"{limits.MAX_TABLE_ENTRIES:,}; lower max_age, or round the losses so that more "
                "sources are alike"
            )
        ages = np.arange(1.0, self.max_age + 1)
        with np.errstate(all="ignore"):
            rates = np.array([penalty.rate(ages) for penalty in self.penalties], dtype=float)
            largest = np.maximum(self.weights, 1) * rates[self.penalty_of, -1]
        is_finite = largest < limits.MAX_PENALTY
        if not is_finite.all():
            raise self.penalty_error(
                int(np.argmin(is_finite)),
                f"overflows by max_age={self.max_age}; lower alpha, the weight or max_age",
            )
        never_falls = (np.diff(rates, prepend=0) >= -1e-12 * abs(rates)).min(axis=1)
        if not never_falls.all():
            source = int(np.argmin(never_falls[self.penalty_of]))
            raise self.penalty_error(source, "must be non-negative and non-decreasing")
        return rates

    def penalty_error(self, source: int, complaint: str) -> InputError:
        """Build an error that names a source and its penalty, and then makes a complaint."""
        penalty = self.penalties[self.penalty_of[source]]
        return InputError(f"source {source} (counting from 0): the penalty {penalty} {complaint}")

    def age_penalties(self, ages: Indices) -> Array:
        """Return weight * g(age), for rows that hold an age for each source."""
        return self.weights * self.rates[self.penalty_of, ages - 1]

    def observations(self, ages: Indices, ready: Mask) -> Array:
        """Return rows of ages, followed by the readiness flags if any source is sporadic."""
        return np.hstack([ages, ready] if len(self.sporadic) else [ages], dtype=np.float32)

    @property
    def is_small(self) -> bool:
        """Whether the problem is small enough for an exact optimum and exact scores."""
        if self.size > limits.MAX_EXACT_SOURCES:
            return False
        senders = range(min(self.channels, self.size) + 1)
        decisions = sum(math.comb(self.size, count) for count in senders)
        return limits.is_small(self.joint_size, 2 ** len(self.sporadic), decisions)

    @property
    def joint_size(self) -> int:
        """The number of joint states."""
        return int(self.max_age**self.size)

    def joint_start(self) -> tuple[Indices, Array]:
        """Return the one start state, in which every age is 1."""
        return np.zeros(1, dtype=np.intp), np.ones(1)

    def ages_at(self, states: Indices) -> Indices:
        """Return a row of ages for each joint state."""
        return states[:, None] // strides(self.size, self.max_age) % self.max_age + 1

    @cached_property
    def patterns(self) -> tuple[Mask, Array]:
        """Which sources are ready in each pattern, and the pattern's probability."""
        ready = np.ones((2 ** len(self.sporadic), self.size), dtype=bool)
        ready[:, self.sporadic] = list(product([False, True], repeat=len(self.sporadic)))
        return ready, np.where(ready, self.arrivals, 1 - self.arrivals).prod(axis=1)

    def slots(self, states: Indices, policy: Policy) -> Slots:
        """List how a slot can go from each of some joint states, under a decision rule."""
        patterns, pattern_probabilities = self.patterns
        state_ages = self.ages_at(states)
        origins = np.arange(len(states)).repeat(len(patterns))
        ages = state_ages.repeat(len(patterns), axis=0)
        ready = np.tile(patterns, (len(states), 1))
        probabilities = np.tile(pattern_probabilities, len(states))

        observations = self.observations(ages, ready)
        picks = np.asarray(policy(observations), dtype=bool)
        sent = picks & ready
        # The penalty is for the new ages, but in the long run those are distributed as the old.
        costs = self.age_penalties(state_ages).sum(axis=1)[origins] + sent @ self.costs
        return Slots(observations, picks, origins, probabilities, costs, *self.outcomes(ages, sent))

    def outcomes(self, ages: Indices, sent: Mask) -> tuple[Indices, Indices, Array]:
        """List every way in which some slots can end, from rows of ages and of who sends.

        Returns:
            For each outcome, the row of its slot, the next joint state, and the probability.
        """
        # Each source's grown age adds this much to the next state's number, unless it delivers.
        terms = np.minimum(ages, self.max_age - 1) * strides(self.size, self.max_age)
        rows = np.arange(len(ages))
        next_states = terms @ np.ones(self.size, dtype=np.intp)
        probabilities = np.ones(len(ages))
        for source, success in enumerate(self.successes):
            sending = np.flatnonzero(sent[rows, source])
            if success < 1:  # Each of these outcomes becomes a delivery, and its copy a loss.
                rows = np.append(rows, rows[sending])
                next_states = np.append(next_states, next_states[sending])
                probabilities = np.append(probabilities, (1 - success) * probabilities[sending])
            next_states[sending] -= terms[rows[sending], source]
            probabilities[sending] *= success
        return rows, next_states, probabilities


def strides(digits: int, base: int) -> Indices:
    """Return the place value of each digit of a number in some base, with the highest first."""
    return base ** np.arange(digits - 1, -1, -1)


def ages_and_readiness(observations: object, size: int, max_age: int) -> tuple[Indices, Mask]:
    """Split observations into ages and readiness. An age past `max_age` counts as `max_age`."""
    rows = np.asarray(observations)
    if rows.ndim != 2 or rows.shape[1] not in (size, 2 * size):
        raise InputError(
            f"observations of {size} sources must have shape (n, {size}), or with arrivals "
            f"(n, {2 * size}), not {rows.shape}; for a single step pass observation[None]"
        )
    ages = np.minimum(rows[:, :size], max_age)
    if not (ages >= 1).all() or (ages != ages.round()).any():
        raise InputError("ages must be whole numbers from 1, as the bare environment shows them")
    ready = rows[:, size:] > 0 if rows.shape[1] > size else np.ones(ages.shape, dtype=bool)
    return ages.astype(np.intp), ready
