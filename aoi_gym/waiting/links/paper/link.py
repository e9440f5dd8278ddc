"""The paper's link, on which the delays are a Markov chain that no wait changes.

The problem is to choose the wait Z = z(Y) after each delay Y, so as to

    minimise  E[q(Y, Z, Y')] / E[Y + Z]                               (eq. 13)
    subject to  E[Y + Z] >= 1 / f_max  and  0 <= Z <= M.              (eq. 14)

Here Y' is the next delay, and q is what the age penalty g adds up to between two deliveries. M is
`max_wait`, and f_max is the rate cap `max_rate`.

No policy that is random, or that reads older delays, does better (Theorems 1 and 2).

A ratio is hard to minimise, so the paper puts a price on time, and minimises the difference
E[q] - price * E[Y + Z] instead (eq. 15). Since a wait changes no later state, each step can then be
decided alone. Waiting a moment longer costs E[g(y + z + Y') | Y = y] and earns the price, so the
best wait ends when that cost reaches the price (Theorem 3, eq. 17).

Only the price remains to be found. It is the optimal average penalty itself, plus a Lagrange
multiplier if the rate cap binds. `methods.py` searches for it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aoi_gym.common.aliases import Array, Json, Policy, ScalarOrArray
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.numerics.pricing import Blend, PolicyValue
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays import chain
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import ConditionalExpectation
from aoi_gym.waiting.links.link import Link, no_wait
from aoi_gym.waiting.links.optimum import LinkOptimum
from aoi_gym.waiting.links.paper.integrals import integrate, optimal_waits
from aoi_gym.waiting.links.paper.methods import METHODS
from aoi_gym.waiting.links.paper.simulator import PaperSimulator, step_outcome
from aoi_gym.waiting.links.paper.zero_wait import verdict_by_theorem
from aoi_gym.waiting.links.tabulation import find_kinks
from aoi_gym.waiting.policies import WaitPolicy

_MAX_BATCH = 100_000  # The most observations that a rollout passes to a policy in one call.


class PaperLink(Link):
    """The paper's link. It is the only kind that takes a rate cap, `max_rate` or f_max."""

    name = "paper"
    is_stateful = False
    tolerance = 1e-5

    def __init__(
        self, delay: DelayProcess, penalty: Penalty, max_wait: float | None, max_rate: float | None
    ) -> None:
        super().__init__(delay, penalty, max_wait)
        self._max_rate = max_rate
        if max_rate:
            self.min_interval = 1 / max_rate
            longest_interval = self.mean_delay + self.max_wait
            if longest_interval * max_rate < 1 - 1e-12:
                raise InputError(
                    f"max_rate={max_rate:g} cannot be met with max_wait={self.max_wait:g}; "
                    f"raise max_wait to {1 / max_rate - self.mean_delay:g} "
                    f"or max_rate to {1 / longest_interval:g}"
                )

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> PaperSimulator:
        return PaperSimulator(self, rng, count, memory)

    def roll_out(
        self, policy: Policy, steps: int, seed: int | None, memory: int, stateless: bool
    ) -> Trajectory:
        """Draw all the delays first, so that a stateless policy can decide many steps at once."""
        observations = sliding_window_view(self.delay.sample(steps + memory, seed), memory)
        before, after = observations[:-1], observations[1:]
        batch = _MAX_BATCH if stateless else 1
        waits = np.concatenate([policy(before[i : i + batch]) for i in range(0, steps, batch)])
        info = step_outcome(self, before[:, -1], waits, after[:, -1])
        return Trajectory(observations, waits, info)

    def zero_wait_outcome(
        self, info: Json, waits: ScalarOrArray
    ) -> tuple[ScalarOrArray, ScalarOrArray]:
        """Return the penalty and the interval that a step's two delays would give with no wait."""
        # Rounding could otherwise make a delay of zero slightly negative.
        last_delay = abs(info["interval"] - waits)
        next_delay = abs(info["elapsed"] - waits)
        return step_outcome(self, last_delay, 0.0, next_delay)["penalty"], last_delay

    def score(self, policy: Policy) -> PolicyValue:
        """Integrate the numerator and the denominator of eq. 13."""
        value = integrate(
            self,
            lambda given: policy(given.observations),
            tolerance=1e-7,  # This stays above the rounding noise of a float32 network.
            max_points=300_000,
            kinks=find_kinks(policy, self.delay, self.scale),
        )
        return PolicyValue(value.price, value.cost, value.interval, value.error + self.rule.error)

    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        """Return E[G(y + z + Y') | y] - price * z, the part of eq. 15 that the wait z changes."""
        given = self.rule.given(observations[:, -self.delay.order :])
        return given.mean_area(observations[:, -1] + waits) - price * waits

    def with_memory(self, memory: int) -> Link | None:
        delay = chain.with_memory(self.delay, memory)
        if delay is None:
            return None
        return PaperLink(delay, self.penalty, self.max_wait, self._max_rate)

    def solve(self) -> LinkOptimum:
        return self.solve_by("dinkelbach")

    def solve_by(self, method: str) -> LinkOptimum:
        """Solve eq. 13, with one of `METHODS` as the search for the price."""
        zero_wait = integrate(
            self, lambda given: no_wait(given.observations), tolerance=1e-8, max_points=50_000
        )
        self._require_finite(zero_wait.cost)
        blend = METHODS[method](self, zero_wait)
        value = blend.low
        if blend.share:  # The waits at two prices are mixed, so as to meet the rate cap exactly.
            value = integrate(self, lambda given: _blended_waits(self, blend, given))
        if not np.isfinite(value.cost):
            raise InputError(f"{self.penalty} overflows at the waits that max_rate calls for")
        error = value.error + blend.error + self.rule.error
        best = PolicyValue(blend.price, value.cost, value.interval, error)
        return _PaperOptimum(best, zero_wait.ratio, self, blend)


@dataclass
class _PaperOptimum(LinkOptimum):
    """The optimum of the paper's link, which is given by the price or prices in `blend`."""

    blend: Blend

    @cached_property
    def policy(self) -> WaitPolicy:
        # An error in the waits changes the penalty only to second order, but it changes the rate of
        # updates to first order. So a rate cap needs a finer table.
        tolerance = 2e-7 if self.link.min_interval else 2e-6
        return self.link.tabulate(self._waits, tolerance, search=False)

    def action_values(self, observations: Array, waits: Array) -> Array:
        # A wait does not change the next state, so the value of that state can be left out.
        return self.link.step_costs(observations, waits, self.best.price)

    def occupancy(self) -> OccupancyMeasure:
        observations, probabilities = self.link.delay.states()
        return OccupancyMeasure(observations, self._waits(observations), probabilities)

    def zero_wait_verdict(self) -> tuple[bool, str]:
        return verdict_by_theorem(self.link, self.zero_wait_penalty) or super().zero_wait_verdict()

    def _waits(self, observations: Array) -> Array:
        return _blended_waits(self.link, self.blend, self.link.rule.given(observations))


def _blended_waits(link: Link, blend: Blend, given: ConditionalExpectation) -> Array:
    """Return the waits of eq. 17 at the blend's price, or a weighted mean of those at its two."""
    return blend.mix(lambda price: optimal_waits(link, given, price))
