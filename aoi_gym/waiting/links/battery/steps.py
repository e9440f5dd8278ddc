"""The expected outcome of one step of the battery link, and the best wait for that step.

Energy arrives at the rate r. If the battery is empty at a decision, it is still empty after a wait
z with probability exp(-r z). The source then *stalls* until the next unit arrives, which takes an
exponential time of mean 1 / r. With any other charge there is no stall.

G is the integral of the age penalty. The *peak area* of a step is G at the age just before the next
delivery, which is the only part of the step's penalty that a wait changes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from aoi_gym.common.aliases import Array, Indices
from aoi_gym.common.errors import InputError
from aoi_gym.numerics.minimising import minimise
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays import continuous
from aoi_gym.waiting.delays.averaging import Averaged
from aoi_gym.waiting.delays.rule import ConditionalExpectation
from aoi_gym.waiting.links.battery.charging import after_sending

_CHUNK_SIZE = 1024  # The arrays for this many states fit in the processor's cache.


class Battery:
    """A battery, and the expectations over one step that depend on it.

    In each method, step i has the charge `charges[i]` and the wait `waits[i]`. In a method that
    takes `rows`, `given` or `send_values` has a row for each last delay, and step i uses `rows[i]`.
    """

    def __init__(self, capacity: int, harvest_rate: float, penalty: Penalty, scale: float) -> None:
        self.capacity = capacity
        self.harvest_rate = harvest_rate
        self._scale = scale
        self._stalls = continuous.exponential(1 / harvest_rate)
        try:
            self._stall_rule = self._stalls.rule(penalty)
        except InputError:
            raise InputError(
                f"{penalty} has an infinite mean, or nearly so, over the time that an empty "
                f"battery takes at harvest_rate={harvest_rate:g}; raise harvest_rate or lower alpha"
            ) from None

    @cached_property
    def area_after_stall(self) -> Averaged:
        """The function E[G(age + stall)] of the age."""
        return Averaged(self._stalls, self._stall_rule, self._scale)

    def idle_times(self, charges: Array | Indices, waits: Array) -> Array:
        """Return the mean time from a delivery to the next send: the wait, and any stall."""
        return waits + (charges == 0) * np.exp(-self.harvest_rate * waits) / self.harvest_rate

    def peak_areas(
        self, given: ConditionalExpectation, rows: Indices, charges: Array | Indices, waits: Array
    ) -> Array:
        """Return the mean of G at the age just before the next delivery."""
        ages = given.observations[rows, -1] + waits
        areas = np.empty(len(rows))
        empty_steps = np.flatnonzero(charges == 0)
        with np.errstate(over="ignore", invalid="ignore"):
            for chunk in _chunks(len(rows)):
                areas[chunk] = given.mean_area(ages[chunk], rows[chunk])
            for chunk in _chunks(len(empty_steps)):
                steps = empty_steps[chunk]
                if_stalled = given.mean(self.area_after_stall, ages[steps], rows[steps])
                p_stall = np.exp(-self.harvest_rate * waits[steps])
                areas[steps] += p_stall * (if_stalled - areas[steps])
        return areas

    def mean_after_send(
        self, send_values: Array, rows: Indices, charges: Indices, waits: Array
    ) -> Array:
        """Average a row of `send_values` over the charge that is left by the wait and the send."""
        means = []
        for chunk in _chunks(len(rows)):
            sent = after_sending(charges[chunk], self.harvest_rate * waits[chunk], self.capacity)
            values = send_values[rows[chunk].repeat(np.diff(sent.indptr)), sent.indices]
            means.append(np.add.reduceat(sent.data * values, sent.indptr[:-1]))
        return np.concatenate(means)


@dataclass
class WaitSearch:
    """The improvement step of policy iteration, which minimises the action value in each state.

    An action value is a cost: the peak area, less the price times the idle time, plus the mean
    relative value after the send. It need not be convex in the wait. So it is first computed at
    every candidate wait, and then minimised near the best one. The parts of that scan which do not
    change between iterations are computed only once.

    Attributes:
        battery: The battery.
        candidates: The waits that are scanned.
    """

    battery: Battery
    candidates: Array

    @cached_property
    def _candidate_sends(self) -> sparse.csr_array:
        """The charge's distribution after the send, with a row for each charge and candidate."""
        capacity = self.battery.capacity
        charges = np.arange(capacity + 1).repeat(len(self.candidates))
        mean_arrivals = np.tile(self.battery.harvest_rate * self.candidates, capacity + 1)
        return after_sending(charges, mean_arrivals, capacity)

    def candidate_areas(self, given: ConditionalExpectation) -> Array:
        """Return the peak areas, in the shape (delays, 2, candidates).

        The middle axis is 0 for an empty battery, and 1 for any other charge.
        """
        shape = (len(given.observations), 2, len(self.candidates))
        rows, charges, candidate = np.indices(shape).reshape(3, -1)
        areas = self.battery.peak_areas(given, rows, charges, self.candidates[candidate])
        return areas.reshape(shape)

    def action_values(
        self,
        given: ConditionalExpectation,
        send_values: Array,
        price: float,
        waits: Array,
        states: Indices,
    ) -> Array:
        """Return the action value of `waits[i]` in the state `states[i]`.

        A state's number is `row * (capacity + 1) + charge`, where the row is that of its delay.
        """
        battery = self.battery
        rows, charges = np.divmod(states, battery.capacity + 1)
        areas = battery.peak_areas(given, rows, charges, waits)
        future = battery.mean_after_send(send_values, rows, charges, waits)
        return areas - price * battery.idle_times(charges, waits) + future

    def best_waits(
        self, given: ConditionalExpectation, send_values: Array, price: float, areas: Array
    ) -> tuple[Array, Array]:
        """Return the best wait and its action value, for each delay and each charge.

        Args:
            given: The next delay's distribution, with a row for each delay.
            send_values: For each delay, the relative value of each charge just after the send.
            price: The price of time.
            areas: The result of `candidate_areas(given)`.
        """
        shape = (len(send_values), self.battery.capacity + 1)
        scanned = (send_values @ self._candidate_sends.T).reshape(*shape, len(self.candidates))
        scanned -= price * self.battery.idle_times(np.arange(shape[1])[:, None], self.candidates)
        scanned[:, 0] += areas[:, 0]
        scanned[:, 1:] += areas[:, 1:]
        waits, values = minimise(
            lambda waits, states: self.action_values(given, send_values, price, waits, states),
            math.prod(shape),
            self.candidates,
            scanned.reshape(-1, len(self.candidates)),
        )
        return waits.reshape(shape), values.reshape(shape)


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK_SIZE) for start in range(0, count, _CHUNK_SIZE)]
