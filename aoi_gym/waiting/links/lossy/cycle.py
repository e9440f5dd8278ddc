"""From one delivery to the next on a lossy link: the age S at which the delivered update is sent.

Let D = Y + X be a round trip, and F(s) = E[G(s + Y)]. A cycle costs E[F(S)] - F(0) and lasts E[S].
The first try is sent at the age D + Z, and after a loss at the age s the next is sent at s + D + Z.
So what a cycle still adds after a send is a function of s alone, which is found on knots.

Zero-wait's part, which holds the heavy tail, comes from exact nodes. Only what waits add to it is
summed over a lattice of delays, shifted from knot to knot so that a policy's jumps average out.
"""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array, Indices, Policy
from aoi_gym.common.errors import InputError
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.waiting.delays.averaging import Averaged
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import QuadratureRule

_KNOTS = 768
_FEW_STATES = 32  # a law with no more is listed, not sampled
_FEW_PAIRS = 256  # of a delay and a feedback; with no more, likely ages are followed exactly
_KNOT_ERROR = 4e-9  # that interpolation adds at each loss, as measured against closed forms
_SCORES = np.arcsinh(np.array([-6.5, 11]) / 1.5)  # the lattice is even in arcsinh(score / 1.5)
_GOLDEN, _SILVER, _BRONZE = (5**0.5 - 1) / 2, 2**0.5 - 1, (13**0.5 - 3) / 2
# From loss to loss, the chance of a run shrinks by 1 - loss and its cost grows. A sum in which less
# than this share of that shrinking is left is too near infinite.
_LEAST_SHRINKING = 0.02
_NEGLIGIBLE_LOG = 40  # e^-40 is a chance that no sum shows
_LARGEST_LOG, _LARGEST = 500, 1e250  # of an exponential penalty and of any, that sums can hold
_EXPONENTIAL_REACH = 1000  # times further out than usual, where a growing cost may still count
_FOLLOWED_LOSSES, _FOLLOWED_AGES, _LEAST_FOLLOWED = 400, 128, 1e-9  # the last is a chance
_KNOT_TRIPS, _FIRST_TRIPS = 32, 16_384  # lattice points from each knot, and for a first try


@dataclass(frozen=True)
class Trips:
    """Nodes for a round trip, each of shape (rows, n)."""

    delays: Array
    totals: Array
    weights: Array


@dataclass(frozen=True)
class Remaining:
    """At each knot, what losses add on average to F and to the age at the last send."""

    costs: Array
    times: Array


class Cycle:
    def __init__(
        self,
        laws: list[tuple[DelayProcess, QuadratureRule]],
        loss: float,
        penalty: Penalty,
        max_wait: float,
    ) -> None:
        """`laws` are those of the delay and of the feedback."""
        self._laws, self._loss = [law for law, _ in laws], loss
        self.trip = sum(law.mean for law in self._laws)
        self.on_delivery = Averaged(*laws[0], self.trip)  # F
        self.on_loss = Averaged(*laws[1], self.trip, self.on_delivery)  # E[G(s + D)]
        self._a_trip_on = Averaged(*laws[0], self.trip, self.on_loss)  # E[F(s + D)]
        self.error = self.on_delivery.error + self.on_loss.error + self._a_trip_on.error
        self.error += _KNOT_ERROR / (1 - loss)
        pairs = math.prod(len(law.states()[0]) if law.discrete else math.inf for law in self._laws)
        self.is_discrete = pairs <= _FEW_PAIRS
        nodes = [
            (m.given.observations[:, -1], m.probabilities) for m in (r.mesh() for _, r in laws)
        ]
        with np.errstate(all="ignore"):
            self._growth = growth_rate(penalty)
            self._place_knots(nodes, max_wait)

        delay_step, feedback_step = (
            self._transitions(self.knots[:, None] + v, w) for v, w in nodes
        )
        added = self._a_trip_on(self.knots) - self.on_delivery(self.knots)
        self._zero_wait = self._sum_over_losses(delay_step @ feedback_step, added[:, None])[:, 0]

    def remaining(self, policy: Policy, effort: int) -> Remaining | None:
        """None if the policy's mean penalty is infinite."""
        trips = self._trips(_KNOTS, _KNOT_TRIPS * effort)
        ages = self.knots[:, None] + trips.totals
        waits = _waits(policy, ages, trips.delays)
        with np.errstate(over="ignore"):
            far = _KNOTS * 9 // 10
            growth = trips.weights[far] @ np.exp(self._growth * (trips.totals + waits)[far])
        if self._growth and self._loss and self._loss * growth >= 1:
            return None
        extra, waiting = np.zeros(ages.shape), waits > 0
        extra[waiting] = self._total(ages[waiting] + waits[waiting], self._zero_wait)
        extra[waiting] -= self._total(ages[waiting], self._zero_wait)
        added = np.einsum("kn,ckn->kc", trips.weights, np.stack([extra, self.trip + waits]))
        costs, times = self._sum_over_losses(
            self._transitions(ages + waits, trips.weights), added
        ).T
        return Remaining(self._zero_wait + costs, times)

    def measure(self, policy: Policy, remaining: Remaining, effort: int) -> tuple[float, float]:
        """A cycle's mean cost and length."""
        trips, origin = self._trips(1, _FIRST_TRIPS * effort), np.zeros(1)
        ages = (trips.totals + _waits(policy, trips.totals, trips.delays)).ravel()
        weights: Array = trips.weights.ravel()
        totals = trips.totals.ravel()
        # What the nodes miss of the exact means, had there been no wait.
        cost = self._a_trip_on(origin)[0] - weights @ self._total(totals) - self._total(origin)[0]
        length = self.trip - weights @ totals

        if self.is_discrete:
            followed = self._follow(policy, remaining, trips, ages, weights, effort)
        else:
            followed = self._from_knots(ages, weights, remaining)
        return float(cost + followed[0]), float(length + followed[1])

    def _from_knots(self, ages: Array, weights: Array, remaining: Remaining) -> Array:
        """The cost and the length of the cycles that send at these ages, weighted."""
        totals = self._total(ages, remaining.costs), self._length(ages, remaining)
        return np.array(totals) @ weights

    def _follow(
        self,
        policy: Policy,
        remaining: Remaining,
        trips: Trips,
        ages: Array,
        weights: Array,
        effort: int,
    ) -> Array:
        """The same, with the likely ages followed from loss to loss.

        The knots would blur a kink or a jump that discrete ages can sit on.
        """
        totals = np.zeros(2)
        for _ in range(_FOLLOWED_LOSSES):
            rounded = np.round(np.log1p(ages / self.trip), 12)
            _, first, same = np.unique(rounded, return_index=True, return_inverse=True)
            ages, weights = ages[first], np.bincount(same, weights).astype(float)
            likely = np.zeros(len(ages), dtype=bool)
            likely[np.argsort(weights)[-_FOLLOWED_AGES * effort :]] = True
            likely &= weights > _LEAST_FOLLOWED
            if not likely.any():
                break
            totals += self._from_knots(ages[~likely], weights[~likely], remaining)
            ages, weights = ages[likely], weights[likely]
            totals += (1 - self._loss) * np.array([self._total(ages), ages]) @ weights
            later = ages[:, None] + trips.totals
            ages = (later + _waits(policy, later, trips.delays)).ravel()
            weights = (self._loss * weights[:, None] * trips.weights).ravel()
        return totals + self._from_knots(ages, weights, remaining)

    def values(self, ages: Array, remaining: Remaining, price: float) -> Array:
        """The cycle's cost less the price of its length, after a send at each age."""
        return self._total(ages, remaining.costs) - price * self._length(ages, remaining)

    def _place_knots(self, nodes: list[tuple[Array, Array]], max_wait: float) -> None:
        """Evenly in log(1 + log(1 + age / trip)), up to an age that is as good as never reached."""
        longest_step = sum(delays.max() for delays, _ in nodes) + max_wait
        top = likely = longest_step * (2 + _NEGLIGIBLE_LOG / -math.log(self._loss or 1e-9))
        if self._growth:
            each_loss = self._loss * math.prod(w @ np.exp(self._growth * v) for v, w in nodes)
            if self._loss and not 1 - each_loss > _LEAST_SHRINKING * (1 - self._loss):
                raise InputError(
                    f"with loss={self._loss:g} the mean penalty is infinite, or too near it: a run "
                    "of losses costs more than it is unlikely; lower alpha or the loss"
                )
            top = min(_LARGEST_LOG / self._growth, _EXPONENTIAL_REACH * top)
        while not self._a_trip_on(np.array([top]))[0] < _LARGEST:
            top /= 1.5
        # Under a growing cost the far knots feel the edge, so no best age is sought among them.
        self.longest_level = min(likely, top / 2) if self._growth else top
        self._top, self._spacing = top, math.log1p(math.log1p(top / self.trip)) / (_KNOTS - 1)
        self.knots = self.trip * np.expm1(np.expm1(self._spacing * np.arange(_KNOTS)))

    def _stencil(self, ages: Array) -> tuple[Indices, list[Array]]:
        """The first of each age's four nearest knots, and their cubic weights."""
        ages = np.minimum(ages, self._top)
        place = np.log1p(np.log1p(ages / self.trip)) / self._spacing
        first = (place.astype(np.intp) - 1).clip(0, _KNOTS - 4)
        t = place - first
        low, high = t * (t - 1), (t - 2) * (t - 3)
        weights = [(1 - t) * high / 6, t * high / 2, low * (3 - t) / 2, low * (t - 2) / 6]
        if self._growth:  # what is interpolated is the function over its exponential growth
            for offset, weight in enumerate(weights):
                weight *= np.exp(self._growth * (ages - self.knots[first + offset]))
        return first, weights

    def _between(self, at_knots: Array, ages: Array) -> Array:
        first, weights = self._stencil(ages)
        return sum((w * at_knots[first + offset] for offset, w in enumerate(weights)), np.zeros(1))

    def _total(self, ages: Array, costs: Array | None = None) -> Array:
        now = self.on_delivery(np.minimum(ages, self._top))
        return now if costs is None else now + self._between(costs, ages)

    def _length(self, ages: Array, remaining: Remaining) -> Array:
        return ages + self._between(remaining.times, ages)

    def _transitions(self, ages: Array, chances: Array) -> Array:
        """From each knot to each, given a row of next ages for each."""
        first, weights = self._stencil(ages)
        cells = (first + _KNOTS * np.arange(_KNOTS)[:, None]).ravel()
        matrix = np.zeros(_KNOTS * _KNOTS)
        for offset, weight in enumerate(weights):
            matrix += np.bincount(cells + offset, (weight * chances).ravel(), matrix.size)
        return matrix.reshape(_KNOTS, _KNOTS)

    def _sum_over_losses(self, transitions: Array, added: Array) -> Array:
        """Solves x = loss * (added + transitions @ x), in units that make all rows alike."""
        units = np.exp(self._growth * self.knots)[:, None]
        system = np.eye(_KNOTS) - self._loss * (transitions / units * units.T)
        return units * np.linalg.solve(system, self._loss * added / units)

    def _trips(self, rows: int, count: int) -> Trips:
        """Laws with few states are listed. The others share a lattice of about `count` points."""
        sampled = sum(not self._is_listed(law) for law in self._laws)
        listed = math.prod(len(law.states()[0]) for law in self._laws if self._is_listed(law))
        count = max(count * sampled**2 // listed, 32)
        steps, row = np.arange(count), np.arange(rows)[:, None]
        lattice = [
            (steps * _GOLDEN + row * _BRONZE) % 1,
            (steps + (0.5 + row * _SILVER) % 1) / count,
        ]
        # The axes are rows, lattice points, listed delays and listed feedbacks.
        values = []
        weights: Array = np.ones((rows, 1, 1, 1))
        for law, shape in zip(self._laws, [(1, 1, -1, 1), (1, 1, 1, -1)], strict=True):
            if self._is_listed(law):
                delays, chances = (part.reshape(shape) for part in law.states())
            else:
                turns = (_SCORES[0] + np.ptp(_SCORES) * lattice.pop())[:, :, None, None]
                scores = 1.5 * np.sinh(turns)
                delays, chances = law.quantiles(scores), np.cosh(turns) * np.exp(-0.5 * scores**2)
            values.append(delays)
            weights = weights * chances
        forth, back, shares = (v.reshape(rows, -1) for v in np.broadcast_arrays(*values, weights))
        return Trips(forth, forth + back, shares / shares.sum(axis=1, keepdims=True))

    def _is_listed(self, law: DelayProcess) -> bool:
        return self.is_discrete or (law.discrete and len(law.states()[0]) <= _FEW_STATES)


def _waits(policy: Policy, ages: Array, delays: Array) -> Array:
    seen = np.column_stack([ages.ravel(), np.broadcast_to(delays, ages.shape).ravel()])
    return policy(seen).reshape(ages.shape)
