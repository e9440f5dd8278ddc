"""The paper's link: waits change no delay, so each step stands alone.

The optimum (Theorem 3) waits until E[g(y + z + Y') | y] reaches the price.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aoi_gym.common.aliases import Array, Json, Policy, ScalarOrArray
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.interfaces.trajectory import Trajectory
from aoi_gym.numerics.pricing import Blend, PolicyValue
from aoi_gym.penalties import Penalty
from aoi_gym.waiting.delays import chain
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.rule import ConditionalExpectation
from aoi_gym.waiting.links.delay_stream import DelayStream
from aoi_gym.waiting.links.link import Link
from aoi_gym.waiting.links.optimum import LinkOptimum
from aoi_gym.waiting.links.paper import zero_wait
from aoi_gym.waiting.links.paper.integrals import measure, optimal_waits
from aoi_gym.waiting.links.paper.methods import METHODS
from aoi_gym.waiting.policies import WaitPolicy


class PaperLink(Link):
    name, is_stateful, tolerance = "paper", False, 1e-5

    def __init__(
        self, delay: DelayProcess, penalty: Penalty, max_wait: float | None, max_rate: float | None
    ) -> None:
        super().__init__(delay, penalty, max_wait)
        self._max_rate = max_rate
        if max_rate:
            self.min_interval, longest = 1 / max_rate, self.mean_delay + self.max_wait
            if longest * max_rate < 1 - 1e-12:
                raise InputError(
                    f"max_rate={max_rate:g} cannot be met with max_wait={self.max_wait:g}; "
                    f"raise max_wait to {1 / max_rate - self.mean_delay:g} "
                    f"or max_rate to {1 / longest:g}"
                )

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> "_Simulator":
        return _Simulator(self, rng, count, memory)

    def zero_wait_outcome(
        self, info: Json, decisions: ScalarOrArray
    ) -> tuple[ScalarOrArray, ScalarOrArray]:
        """What the same two delays give with no wait."""
        last, following = abs(info["interval"] - decisions), abs(info["elapsed"] - decisions)
        return _step(self, last, 0.0, following)["penalty"], last

    def roll_out(
        self, policy: Policy, steps: int, seed: int | None, memory: int, stateless: bool
    ) -> Trajectory:
        """All the delays can be drawn first, and a stateless policy can answer them together."""
        delays = self.delay.sample(steps + memory, seed)
        seen, chunk = sliding_window_view(delays, memory), 100_000 if stateless else 1
        waits = np.concatenate([policy(seen[:-1][i : i + chunk]) for i in range(0, steps, chunk)])
        return Trajectory(seen, waits, _step(self, seen[:-1, -1], waits, seen[1:, -1]))

    def score(self, policy: Policy) -> PolicyValue:
        # The tolerance stays above the rounding noise of a float32 network.
        cuts = self.features(policy)
        point = measure(self, lambda given: policy(given.observations), 1e-7, 300_000, cuts)
        return PolicyValue(point.price, point.cost, point.interval, point.error + self.rule.error)

    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        given = self.rule.given(observations[:, -self.delay.order :])
        return given.mean_area(observations[:, -1] + waits) - price * waits

    def with_memory(self, memory: int) -> Link | None:
        delay = chain.with_memory(self.delay, memory)
        return (
            None if delay is None else PaperLink(delay, self.penalty, self.max_wait, self._max_rate)
        )

    def solve(self) -> LinkOptimum:
        return self.solve_by("dinkelbach")

    def solve_by(self, method: str) -> LinkOptimum:
        at_once = measure(self, lambda given: np.zeros(len(given.observations)), 1e-8, 50_000)
        if not np.isfinite(at_once.cost):
            raise InputError(f"{self.penalty} overflows under {self.delay}; lower alpha")
        blend = METHODS[method](self, at_once)
        best = blend.low
        if blend.share:
            best = measure(self, lambda given: _blended(self, blend, given), 1e-8, 12_000)
        if not np.isfinite(best.cost):
            raise InputError(f"{self.penalty} overflows at the waits that max_rate calls for")
        error = best.error + blend.error + self.rule.error
        return _Optimum(
            PolicyValue(blend.price, best.cost, best.interval, error), at_once.ratio, self, blend
        )


class _Simulator(DelayStream):
    def __init__(
        self, link: Link, rng: np.random.Generator, count: int | None, memory: int
    ) -> None:
        super().__init__(link.delay, rng, count, memory)
        self._link = link

    def step(self, waits: ScalarOrArray) -> Json:
        last, following = self.advance()
        return _step(self._link, last, waits, following)


def _step(link: Link, last: ScalarOrArray, waits: ScalarOrArray, following: ScalarOrArray) -> Json:
    """Eq. 5: the age climbs from Y to Y + Z + Y'."""
    area, interval = link.penalty.area, last + waits
    penalty = area(interval + following) - area(last)
    return step_info(penalty, interval, waits + following, link.min_interval)


@dataclass
class _Optimum(LinkOptimum):
    link: Link
    blend: Blend

    @cached_property
    def policy(self) -> WaitPolicy:
        link = self.link
        # A table's error is second order in the penalty, but first order in the rate.
        tolerance = 2e-7 if link.min_interval else 2e-6
        return link.tabulate(
            lambda seen: _blended(link, self.blend, link.rule.given(seen)), tolerance, search=False
        )

    def action_values(self, observations: Array, waits: Array) -> Array:
        return self.link.step_costs(observations, waits, self.best.price)

    def verdict(self) -> tuple[bool, str]:
        return zero_wait.by_theorem(self.link, self.zero_wait_penalty) or super().verdict()


def _blended(link: Link, blend: Blend, given: ConditionalExpectation) -> Array:
    return blend.mix(lambda price: optimal_waits(link, given, price))
