"""The mean cost and length of a cycle of the lossy link, from one delivery to the next.

The delays are i.i.d., so the link starts afresh at each delivery. By the renewal-reward theorem, a
policy's average penalty is then the mean cost of a cycle divided by its mean length.

Write Y for an update's delay, X for its feedback's delay, D = Y + X for the round trip, Z for the
wait and p for the probability of a loss. The *send age* of an update is the receiver's age at the
moment when it is sent. A cycle's first update has the send age D + Z. If an update with the send
age s is lost, the next has the send age s + D + Z. Let S be the send age of the one that arrives.

The age runs from the last delivered delay up to S + Y. Let G be the integral of the age penalty,
and F(s) = E[G(s + Y)]. Then a cycle costs E[F(S)] - F(0) on average, and it lasts E[S].

After a send at the age s, losses add C(s) = E[F(S) | s] - F(s) to the cost, and T(s) = E[S | s] - s
to the length. Conditioning on the next send age s' = s + D + Z gives two linear equations:

    C(s) = p E[F(s') - F(s) + C(s')]
    T(s) = p E[s' - s + T(s')]

These are solved on an `AgeGrid`. Heavy-tailed delays need accurate quadrature, but a policy's jumps
need a quasi-Monte Carlo lattice (`round_trips.py`). So C is split in two. The C of never waiting
holds the heavy tail, and is computed once with the delays' own quadrature rules. Only what the
waits add to it is summed over the lattice.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.waiting.delays.averaging import Averaged
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import QuadratureRule
from aoi_gym.waiting.links.lossy.age_grid import GRID_SIZE, AgeGrid
from aoi_gym.waiting.links.lossy.round_trips import RoundTrips, has_few_pairs, round_trips

# The relative error that interpolation adds at each loss, as measured against closed forms.
_INTERPOLATION_ERROR = 4e-9

# A lattice of resolution 1 has this many points after each age of the grid, and this many for a
# cycle's first update.
_POINTS_PER_AGE = 32
_POINTS_FOR_FIRST_SEND = 16_384

# With few distinct round trips, the likeliest send ages are tracked exactly from loss to loss.
_MAX_TRACKED_LOSSES = 400
_MAX_TRACKED_AGES = 128
_MIN_TRACKED_PROBABILITY = 1e-9

# The grid covers every run of losses whose probability is above exp(-40). Under an exponential
# penalty even rarer runs matter, so it goes up to 1,000 times further, as far as floats allow.
_NEGLIGIBLE_LOG_PROBABILITY = 40
_EXPONENTIAL_EXTENSION = 1000
_MAX_EXPONENT = 500
_MAX_COST = 1e250

# Under the penalty exp(a * age), the cost of a run of losses is a geometric series with the ratio
# r = p E[exp(a D)]. It converges too slowly to compute if 1 - r is below this share of 1 - p.
_MIN_CONVERGENCE = 0.02


@dataclass(frozen=True)
class LossValues:
    """What losses add to a cycle under one policy, at each send age of the grid.

    Attributes:
        costs: The function C of the module's docstring.
        times: The function T.
    """

    costs: Array
    times: Array


class Cycle:
    """Computes the mean cost and length of a cycle under any policy.

    The methods' `resolution` multiplies the number of lattice points.

    Args:
        delay: The process of the delays Y, with its quadrature rule.
        feedback: The process of the feedback's delays X, with its quadrature rule.
        loss: The probability p of a loss.
        penalty: The penalty g of the age.
        max_wait: The longest wait.

    Attributes:
        area_at_delivery: The function F(s) = E[G(s + Y)].
        area_at_feedback: The function E[G(s + D)].
        max_level: The largest send age at which to search for the optimal one.
        error: The relative error that no higher resolution removes.

    Raises:
        InputError: If an exponential penalty gives even zero-wait an infinite mean cost.
    """

    def __init__(
        self,
        delay: tuple[DelayProcess, QuadratureRule],
        feedback: tuple[DelayProcess, QuadratureRule],
        loss: float,
        penalty: Penalty,
        max_wait: float,
    ) -> None:
        self._processes = (delay[0], feedback[0])
        self._loss = loss
        self._mean_trip = delay[0].mean + feedback[0].mean
        self.is_discrete = has_few_pairs(*self._processes)

        self.area_at_delivery = Averaged(*delay, self._mean_trip)
        self.area_at_feedback = Averaged(*feedback, self._mean_trip, self.area_at_delivery)
        # This is E[F(s + D)], which is what F becomes after one loss with no wait.
        self._area_after_loss = Averaged(*delay, self._mean_trip, self.area_at_feedback)
        averages = (self.area_at_delivery, self.area_at_feedback, self._area_after_loss)
        self.error = sum(average.error for average in averages) + _INTERPOLATION_ERROR / (1 - loss)

        meshes = (delay[1].mesh(), feedback[1].mesh())
        nodes = [(mesh.given.observations[:, -1], mesh.probabilities) for mesh in meshes]
        with np.errstate(all="ignore"):
            self._growth = growth_rate(penalty)
            max_age, self.max_level = self._age_limits(nodes, max_wait)
            self._grid = AgeGrid(self._mean_trip, max_age, self._growth)
        self._zero_wait_costs = self._solve_for_zero_wait(nodes)

    def loss_values(self, policy: Policy, resolution: int) -> LossValues | None:
        """Solve the equations for C and T, or return None if the mean cost is infinite."""
        trips = round_trips(*self._processes, GRID_SIZE, _POINTS_PER_AGE * resolution)
        ages = self._grid.ages[:, None] + trips.durations  # The source sees these after a loss.
        waits = _waits(policy, ages, trips.delays)
        if self._diverges(trips, waits):
            return None

        # A wait costs what it adds to F + C under zero-wait.
        wait_costs = np.zeros(ages.shape)
        waiting = waits > 0
        wait_costs[waiting] = self._cost(ages[waiting] + waits[waiting], self._zero_wait_costs)
        wait_costs[waiting] -= self._cost(ages[waiting], self._zero_wait_costs)
        per_node = np.stack([wait_costs, self._mean_trip + waits])
        increments = np.einsum("kn,ckn->kc", trips.weights, per_node)  # The mean over each row.
        transitions = self._grid.transition_matrix(ages + waits, trips.weights)
        extra_costs, times = self._grid.sum_over_losses(self._loss, transitions, increments).T
        return LossValues(self._zero_wait_costs + extra_costs, times)

    def cost_and_length(
        self, policy: Policy, values: LossValues, resolution: int
    ) -> tuple[float, float]:
        """Return a cycle's mean cost and length, by averaging over its first send age."""
        trips = round_trips(*self._processes, 1, _POINTS_FOR_FIRST_SEND * resolution)
        send_ages = (trips.durations + _waits(policy, trips.durations, trips.delays)).ravel()
        weights: Array = trips.weights.ravel()
        if self.is_discrete:
            cost, length = self._track(policy, values, trips, send_ages, weights, resolution)
        else:
            cost, length = self._weighted_totals(send_ages, weights, values)

        # E[F(D)] and E[D] are known accurately, so the lattice's errors in them are corrected.
        durations, origin = trips.durations.ravel(), np.zeros(1)
        cost_correction = self._area_after_loss(origin)[0] - weights @ self._area(durations)
        length_correction = self._mean_trip - weights @ durations
        cost_offset = cost_correction - self._area(origin)[0]
        return float(cost_offset + cost), float(length_correction + length)

    def action_values(self, send_ages: Array, values: LossValues, price: float) -> Array:
        """Return E[F(S)] - price * E[S], given that an update is sent at each of these ages."""
        return self._cost(send_ages, values.costs) - price * self._length(send_ages, values)

    def _area(self, send_ages: Array) -> Array:
        """Return F(s)."""
        return self.area_at_delivery(np.minimum(send_ages, self._grid.max_age))

    def _cost(self, send_ages: Array, loss_costs: Array) -> Array:
        """Return E[F(S) | s] = F(s) + C(s)."""
        return self._area(send_ages) + self._grid.interpolate(loss_costs, send_ages)

    def _length(self, send_ages: Array, values: LossValues) -> Array:
        """Return E[S | s] = s + T(s)."""
        return send_ages + self._grid.interpolate(values.times, send_ages)

    def _weighted_totals(self, send_ages: Array, weights: Array, values: LossValues) -> Array:
        """Return the weighted sums of E[F(S) | s] and of E[S | s] over some send ages."""
        totals = self._cost(send_ages, values.costs), self._length(send_ages, values)
        return np.array(totals) @ weights

    def _track(
        self,
        policy: Policy,
        values: LossValues,
        trips: RoundTrips,
        send_ages: Array,
        weights: Array,
        resolution: int,
    ) -> Array:
        """Compute `_weighted_totals`, but track the likely send ages exactly from loss to loss.

        Discrete ages can lie exactly on a kink or a jump, which interpolation would blur.
        """
        totals = np.zeros(2)
        for _ in range(_MAX_TRACKED_LOSSES):
            # Merge the ages that differ only by rounding.
            rounded = np.round(np.log1p(send_ages / self._mean_trip), 12)
            _, first, group = np.unique(rounded, return_index=True, return_inverse=True)
            send_ages, weights = send_ages[first], np.bincount(group, weights).astype(float)

            likely = np.zeros(len(send_ages), dtype=bool)
            likely[np.argsort(weights)[-_MAX_TRACKED_AGES * resolution :]] = True
            likely &= weights > _MIN_TRACKED_PROBABILITY
            if not likely.any():
                break
            totals += self._weighted_totals(send_ages[~likely], weights[~likely], values)
            send_ages, weights = send_ages[likely], weights[likely]

            # A delivered update ends the cycle with S = s. A lost one leads to the next send.
            totals += (1 - self._loss) * np.array([self._area(send_ages), send_ages]) @ weights
            ages = send_ages[:, None] + trips.durations
            send_ages = (ages + _waits(policy, ages, trips.delays)).ravel()
            weights = (self._loss * weights[:, None] * trips.weights).ravel()
        return totals + self._weighted_totals(send_ages, weights, values)

    def _solve_for_zero_wait(self, nodes: list[tuple[Array, Array]]) -> Array:
        """Return zero-wait's C on the grid, from the nodes and probabilities of Y and of X."""
        ages = self._grid.ages
        add_delay, add_feedback = (
            self._grid.transition_matrix(ages[:, None] + times, probabilities)
            for times, probabilities in nodes
        )
        increments = self._area_after_loss(ages) - self.area_at_delivery(ages)
        transitions = add_delay @ add_feedback
        return self._grid.sum_over_losses(self._loss, transitions, increments[:, None])[:, 0]

    def _diverges(self, trips: RoundTrips, waits: Array) -> bool:
        """Return whether p E[exp(a (D + Z))] >= 1 at a large age, so that C is infinite."""
        if not (self._growth and self._loss):
            return False
        row = GRID_SIZE * 9 // 10  # This age is large, but clear of the grid's distorted end.
        with np.errstate(over="ignore"):
            growth = trips.weights[row] @ np.exp(self._growth * (trips.durations + waits)[row])
        return bool(self._loss * growth >= 1)

    def _age_limits(self, nodes: list[tuple[Array, Array]], max_wait: float) -> tuple[float, float]:
        """Return the largest age of the grid, and the largest at which to search for an optimum."""
        longest_step = sum(times.max() for times, _ in nodes) + max_wait
        longest_run = _NEGLIGIBLE_LOG_PROBABILITY / -math.log(self._loss or 1e-9)
        max_age = max_likely_age = longest_step * (2 + longest_run)
        if self._growth:
            growths = (weights @ np.exp(self._growth * times) for times, weights in nodes)
            ratio = self._loss * math.prod(growths)
            if self._loss and not 1 - ratio > _MIN_CONVERGENCE * (1 - self._loss):
                raise InputError(
                    f"with loss={self._loss:g} the mean penalty is infinite, or too near it: the "
                    "cost of a run of losses grows faster than its probability falls; lower alpha "
                    "or the loss"
                )
            max_age = min(_MAX_EXPONENT / self._growth, _EXPONENTIAL_EXTENSION * max_age)
        while not self._area_after_loss(np.array([max_age]))[0] < _MAX_COST:
            max_age /= 1.5
        # Cutting off an exponential cost distorts the far half of the grid, so no optimum is sought
        # there.
        return max_age, min(max_likely_age, max_age / 2) if self._growth else max_age


def _waits(policy: Policy, ages: Array, delays: Array) -> Array:
    """Return the policy's wait for each observation (age, delay), in the shape of `ages`."""
    observations = np.column_stack([ages.ravel(), np.broadcast_to(delays, ages.shape).ravel()])
    return policy(observations).reshape(ages.shape)
