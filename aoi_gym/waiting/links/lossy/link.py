"""The lossy link: an update may be lost, and the source learns of it a feedback delay later.

What a cycle costs is convex in the age at which an update is sent. So the optimum waits for one
fixed age, or for the longest allowed, and policy iteration has only that age to find.
"""

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from aoi_gym.common.aliases import Array, Json, Policy, ScalarOrArray
from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.dynamics import step_info
from aoi_gym.numerics.minimising import minimise, scan_points
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.waiting.delays.chain import constant
from aoi_gym.waiting.delays.fading import FadingChannel
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.registry import make_delay
from aoi_gym.waiting.links.delay_stream import DelayStream
from aoi_gym.waiting.links.link import Link, no_wait
from aoi_gym.waiting.links.lossy.cycle import Cycle, Remaining
from aoi_gym.waiting.links.optimum import LinkOptimum
from aoi_gym.waiting.policies import WaitPolicy

MAX_LOSS = 0.999
_EFFORTS = (1, 2, 8, 32)
# A try's error, over its change from the one before. The two roughest may well agree by chance.
_DOUBTS = (20, 0.35, 0.35)


class LossyLink(Link):
    name, keywords, state, age_column = "lossy", ("loss", "feedback"), ("age",), 0

    def __init__(
        self,
        delay: DelayProcess,
        penalty: Penalty,
        max_wait: float | None,
        loss: float = 0.0,
        feedback: Any = 0.0,
    ) -> None:
        self.loss = check_number(
            "loss", check_number("loss", loss, at_least=0, below=1), at_most=MAX_LOSS
        )
        if isinstance(feedback, numbers.Real):
            self.feedback: DelayProcess = constant(check_number("feedback", feedback, at_least=0))
        else:
            self.feedback = make_delay(feedback)
            self.feedback.check()
        for part, law in (("delays", delay), ("feedback", self.feedback)):
            if isinstance(law, FadingChannel) or law.order > 1 or not law.independent:
                raise InputError(
                    f"a lossy link (loss, feedback) needs i.i.d. {part}, but {law} is correlated"
                )
        super().__init__(delay, penalty, max_wait, pace=self.feedback.mean)
        with np.errstate(all="ignore"):
            self._laws = [(delay, self.rule), (self.feedback, self.feedback.rule(penalty))]
            if self.loss and growth_rate(penalty):
                _ = self.cycle  # which refuses a penalty that outgrows the losses

    @property
    def options(self) -> Json:
        feedback = self.feedback.mean if _is_constant(self.feedback) else self.feedback.spec
        return {"loss": self.loss, "feedback": feedback}

    @cached_property
    def cycle(self) -> Cycle:
        return Cycle(self._laws, self.loss, self.penalty, self.max_wait)

    def levels(self) -> Array:
        return np.linspace(0, 4 * self.scale / math.sqrt(1 - self.loss), 41)

    def state_bounds(self) -> tuple[float, float]:
        longest = math.inf if self.loss else self.delay.highest + self.feedback.highest
        return self.delay.lowest + self.feedback.lowest, longest

    def typical(self) -> Array:
        """Just after a delivery, which is when waiting can pay."""
        ages = self.levels()
        return np.column_stack([ages, (ages - self.feedback.mean).clip(0)])[:, None]

    def empty_info(self) -> Json:
        return super().empty_info() | {"lost": False}

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> "_Simulator":
        return _Simulator(self, rng, count, memory)

    def expected_intervals(self, observations: Array, waits: Array) -> Array:
        return self.scale + waits

    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        ages, cycle = observations[:, 0] + waits, self.cycle
        peaks = (1 - self.loss) * cycle.on_delivery(ages) + self.loss * cycle.on_loss(ages)
        return peaks - price * waits

    def score(self, policy: Policy, tolerance: float = 5e-5) -> PolicyValue:
        """Takes more and more points, until two tries agree."""
        rough, _ = self._evaluate(policy, _EFFORTS[0])
        for effort, doubt in zip(_EFFORTS[1:], _DOUBTS, strict=True):
            point, _ = self._evaluate(policy, effort)
            change = (
                abs(point.ratio - rough.ratio) / point.ratio if 0 < point.cost < math.inf else 0
            )
            error, rough = doubt * change, point
            if error <= tolerance:
                break
        return PolicyValue(math.nan, point.cost, point.interval, error + self.cycle.error)

    def solve(self) -> LinkOptimum:
        at_once, level = self.score(no_wait), 0.0
        if not math.isfinite(at_once.cost):
            raise InputError(f"{self.penalty} overflows under {self.delay}; lower alpha")
        points = scan_points(self.scale, self.cycle.longest_level, 1)
        for _ in range(100):
            point, remaining = self._evaluate(self.fill_to(level), 2)
            assert remaining
            better, least = self._best_level(points, remaining, point.ratio)
            now = self.cycle.values(np.array([level]), remaining, point.ratio)[0]
            # The Bellman residual for each round trip bounds the distance to the optimum.
            residual = (now - least) / self.scale / (point.ratio or 1.0)
            if residual < 1e-10:
                break
            level = better
        if self.cycle.is_discrete and self.penalty.breaks(np.zeros(1), 1).size:
            level = self._on_a_kink(level)
        exact = self.score(self.fill_to(level), 2e-7)
        best = PolicyValue(exact.ratio, exact.cost, exact.interval, exact.error + max(residual, 0))
        assert remaining
        return _Optimum(best, at_once.ratio, self, level, remaining)

    def _best_level(self, points: Array, remaining: Remaining, price: float) -> tuple[float, float]:
        levels, costs = minimise(
            lambda ages, _: self.cycle.values(ages, remaining, price), 1, points
        )
        return levels[0], costs[0]

    def _on_a_kink(self, level: float) -> float:
        """The best age may sit on a kink, which the knots blur; the exact score does not."""

        def score(level: float) -> float:
            return self._evaluate(self.fill_to(level), 1)[0].ratio

        near = 0.03 * (level + self.scale)
        bounds, options = (max(level - near, 0), level + near), {"xatol": 1e-9 * self.scale}
        return min(level, minimize_scalar(score, bounds=bounds, options=options).x, key=score)

    def _evaluate(self, policy: Policy, effort: int) -> tuple[PolicyValue, Remaining | None]:
        remaining = self.cycle.remaining(policy, effort)
        if remaining is None:
            return PolicyValue(math.nan, math.inf, self.scale + self.max_wait), None
        cost, length = self.cycle.measure(policy, remaining, effort)
        cycles = 1 - self.loss  # for each step
        return PolicyValue(math.nan, cycles * max(cost, 0.0), cycles * length), remaining


def _is_constant(law: DelayProcess) -> bool:
    return law.discrete and len(law.states()[0]) == 1


@dataclass
class _Optimum(LinkOptimum):
    link: LossyLink
    level: float
    remaining: Remaining

    @cached_property
    def policy(self) -> WaitPolicy:
        return self.link.fill_to(self.level)

    def action_values(self, observations: Array, waits: Array) -> Array:
        return self.link.cycle.values(observations[:, 0] + waits, self.remaining, self.best.price)


class _Simulator:
    def __init__(
        self, link: LossyLink, rng: np.random.Generator, count: int | None, memory: int
    ) -> None:
        self._loss, self._area, self._rng, self._count = link.loss, link.penalty.area, rng, count
        self._delays = DelayStream(link.delay, rng, count, memory + 1)
        self._feedbacks, self._feedback = None, link.feedback.mean
        if not _is_constant(link.feedback):
            self._feedbacks = DelayStream(link.feedback, rng, count, 1)
            self._feedback = self._feedbacks.last
        self._age = self._trip = self._delays.last + self._feedback
        self._reached = self._area(self._age)  # G of the age

    def observations(self) -> Array:
        return self._delays.observations_with(self._age)

    def step(self, waits: ScalarOrArray) -> Json:
        area, interval, sent_at = self._area, self._trip + waits, self._age + waits
        _, delay = self._delays.advance()
        if self._feedbacks:
            _, self._feedback = self._feedbacks.advance()
        lost = self._rng.random(self._count) < self._loss
        # The age climbs until the update is due. Unless it is lost, the age then starts afresh.
        due, restart = sent_at + delay, delay + lost * sent_at
        age = restart + self._feedback
        reached = area(age)
        penalty = area(due) - self._reached + reached - area(restart)
        self._age, self._reached, self._trip = age, reached, delay + self._feedback
        info = step_info(penalty, interval, waits + self._trip)
        info["lost"] = lost
        return info
