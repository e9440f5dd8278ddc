"""The lossy link and its solver.

An update is lost with a fixed probability. One round trip after sending it, the source learns its
delay and whether it arrived. The source then observes the receiver's age, and chooses its wait.

A cycle's cost is convex in the age at which an update is sent. So the optimal policy is
water-filling: it waits until the age reaches some level, or for `max_wait` if that comes first.
Policy iteration has only that level to find. `cycle.py` explains how a policy is evaluated.
"""

import math
import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from aoi_gym.common.aliases import Array, Json, Policy
from aoi_gym.common.checks import check_number
from aoi_gym.common.errors import InputError
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.numerics.minimising import minimise, scan_points
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.penalties import Penalty
from aoi_gym.penalties.growth import growth_rate
from aoi_gym.waiting.delays.chain import constant
from aoi_gym.waiting.delays.fading import FadingChannel
from aoi_gym.waiting.delays.process import DelayProcess
from aoi_gym.waiting.delays.registry import make_delay
from aoi_gym.waiting.links.link import Link, no_wait
from aoi_gym.waiting.links.lossy.cycle import Cycle, LossValues
from aoi_gym.waiting.links.lossy.round_trips import round_trips
from aoi_gym.waiting.links.lossy.simulator import LossySimulator, is_constant
from aoi_gym.waiting.links.optimum import LinkOptimum
from aoi_gym.waiting.policies import WaitPolicy

MAX_LOSS = 0.999
_MAX_ITERATIONS = 100
_TOLERANCE = 1e-10
_OCCUPANCY_POINTS = 256

# A score is computed at resolution 1, and then at each of these until it is accurate enough. Its
# error is estimated as the change from the previous resolution, times the factor given here.
# The first factor is large because two coarse lattices may well agree by accident.
_ERROR_FACTORS = {2: 20, 8: 0.35, 32: 0.35}


class LossyLink(Link):
    """A link that loses updates, or whose feedback takes time, or both.

    Args:
        delay: The process that gives the delays, which must be i.i.d.
        penalty: The penalty g of the age.
        max_wait: The longest wait.
        loss: The probability that an update is lost.
        feedback: The delay of the feedback, as a number or as an i.i.d. delay process.
    """

    name = "lossy"
    keywords = ("loss", "feedback")
    state = ("age",)
    age_column = 0

    def __init__(
        self,
        delay: DelayProcess,
        penalty: Penalty,
        max_wait: float | None,
        loss: float = 0.0,
        feedback: Any = 0.0,
    ) -> None:
        check_number("loss", loss, at_least=0, below=1)
        self.loss = check_number("loss", loss, at_most=MAX_LOSS)
        if isinstance(feedback, numbers.Real):
            self.feedback: DelayProcess = constant(check_number("feedback", feedback, at_least=0))
        else:
            self.feedback = make_delay(feedback)
            self.feedback.check()
        for part, process in (("delays", delay), ("feedback", self.feedback)):
            if isinstance(process, FadingChannel) or process.order > 1 or not process.independent:
                raise InputError(
                    f"a lossy link (loss, feedback) needs i.i.d. {part}, "
                    f"but {process} is correlated"
                )
        super().__init__(delay, penalty, max_wait, overhead=self.feedback.mean)
        with np.errstate(all="ignore"):
            self._feedback_rule = self.feedback.rule(penalty)
            if self.loss and growth_rate(penalty):
                _ = self.cycle  # Building it now refuses a penalty whose mean is infinite.

    @property
    def options(self) -> Json:
        feedback = self.feedback.mean if is_constant(self.feedback) else self.feedback.spec
        return {"loss": self.loss, "feedback": feedback}

    @cached_property
    def cycle(self) -> Cycle:
        """The calculator of a cycle's cost and length, which is built when it is first needed."""
        delay, feedback = (self.delay, self.rule), (self.feedback, self._feedback_rule)
        return Cycle(delay, feedback, self.loss, self.penalty, self.max_wait)

    def levels(self) -> Array:
        return np.linspace(0, 4 * self.scale / math.sqrt(1 - self.loss), 41)

    def state_bounds(self) -> tuple[float, float]:
        max_age = math.inf if self.loss else self.delay.highest + self.feedback.highest
        return self.delay.lowest + self.feedback.lowest, max_age

    def observations_for_pictures(self) -> Array:
        """Return observations that follow a delivery, which is when waiting can pay."""
        ages = self.levels()
        delays = (ages - self.feedback.mean).clip(0)
        return np.column_stack([ages, delays])[:, None]

    def empty_info(self) -> Json:
        return super().empty_info() | {"lost": False}

    def start(self, rng: np.random.Generator, count: int | None, memory: int) -> LossySimulator:
        return LossySimulator(self, self.loss, self.feedback, rng, count, memory)

    def expected_intervals(self, observations: Array, waits: Array) -> Array:
        return self.scale + waits  # The scale is the mean round trip.

    def mean_peak_age(self, policy: Policy, interval: float) -> float:
        return interval / (1 - self.loss) + self.mean_delay

    def step_costs(self, observations: Array, waits: Array, price: float) -> Array:
        send_ages = observations[:, 0] + waits
        if_delivered = self.cycle.area_at_delivery(send_ages)
        if_lost = self.cycle.area_at_feedback(send_ages)
        return (1 - self.loss) * if_delivered + self.loss * if_lost - price * waits

    def score(self, policy: Policy, tolerance: float = 5e-5) -> PolicyValue:
        """Evaluate a policy on finer and finer lattices, until its error is within `tolerance`."""
        if self.delay.has_breaks or self.feedback.has_breaks:
            return self._score_across_gaps(policy)
        previous, _ = self._evaluate(policy, resolution=1)
        for resolution, error_factor in _ERROR_FACTORS.items():
            value, _ = self._evaluate(policy, resolution)
            error = 0.0
            if 0 < value.cost < math.inf:
                error = error_factor * (abs(value.ratio - previous.ratio) / value.ratio)
            if error <= tolerance:
                break
            previous = value
        return PolicyValue(math.nan, value.cost, value.interval, error + self.cycle.error)

    def solve(self) -> LinkOptimum:
        zero_wait = self.score(no_wait)
        self._require_finite(zero_wait.cost)
        level = 0.0
        for _ in range(_MAX_ITERATIONS):
            value, loss_values = self._evaluate(self.water_filling_policy(level), resolution=2)
            assert loss_values  # Each policy is at least as good as zero-wait, which is finite.
            better_level, gain = self._improve(level, loss_values, value.ratio)
            # A step lasts at least one round trip on average. So the Bellman residual, divided by
            # that time, bounds how far this policy's average penalty is above the optimum.
            residual = gain / self.scale / (value.ratio or 1.0)
            if residual < _TOLERANCE:
                break
            level = better_level
        if self.cycle.is_discrete and self.penalty.breaks(np.zeros(1), 1).size:
            level = self._refine_near_kink(level)
        value = self.score(self.water_filling_policy(level), tolerance=2e-7)
        best = PolicyValue(value.ratio, value.cost, value.interval, value.error + max(residual, 0))
        assert loss_values
        return _LossyOptimum(best, zero_wait.ratio, self, level, loss_values)

    def _score_across_gaps(self, policy: Policy) -> PolicyValue:
        """Evaluate a policy on delays whose distribution has gaps.

        A lattice's error then falls only in proportion to its size, and has a random sign, so two
        lattices may agree by accident. All are used, and each change is scaled to the finest.
        """
        resolutions = np.array([1, *_ERROR_FACTORS])
        values = [self._evaluate(policy, resolution)[0] for resolution in resolutions.tolist()]
        finest, error = values[-1], self.cycle.error
        if 0 < finest.cost < math.inf:
            changes = abs(np.diff([value.ratio for value in values])) / finest.ratio
            error += 2 * float(changes @ resolutions[1:] / resolutions[-1])
        return PolicyValue(math.nan, finest.cost, finest.interval, error)

    def _improve(self, level: float, loss_values: LossValues, price: float) -> tuple[float, float]:
        """Return the send age with the lowest action value, and what it gains over `level`."""

        def action_values(send_ages: Array, _: object = None) -> Array:
            return self.cycle.action_values(send_ages, loss_values, price)

        candidates = scan_points(self.scale, self.cycle.max_level, 1)
        (best_level,), (best_value,) = minimise(action_values, 1, candidates)
        return best_level, action_values(np.array([level]))[0] - best_value

    def _refine_near_kink(self, level: float) -> float:
        """Search near a level with the exact score, since the grid blurs the penalty's jumps."""

        def average_penalty(level: float) -> float:
            value, _ = self._evaluate(self.water_filling_policy(level), resolution=1)
            return value.ratio

        radius = 0.03 * (level + self.scale)
        bounds = (max(level - radius, 0), level + radius)
        found = minimize_scalar(
            average_penalty, bounds=bounds, options={"xatol": 1e-9 * self.scale}
        )
        return min(level, found.x, key=average_penalty)

    def _evaluate(self, policy: Policy, resolution: int) -> tuple[PolicyValue, LossValues | None]:
        """Return a policy's value per step, and its `LossValues` unless that value is infinite."""
        loss_values = self.cycle.loss_values(policy, resolution)
        if loss_values is None:
            return PolicyValue(math.nan, math.inf, self.scale + self.max_wait), None
        cost, length = self.cycle.cost_and_length(policy, loss_values, resolution)
        cycles_per_step = 1 - self.loss
        value = PolicyValue(math.nan, cycles_per_step * max(cost, 0.0), cycles_per_step * length)
        return value, loss_values


@dataclass
class _LossyOptimum(LinkOptimum):
    """The optimal water level, and what losses add to a cycle under that policy."""

    link: LossyLink
    level: float
    loss_values: LossValues

    @cached_property
    def policy(self) -> WaitPolicy:
        return self.link.water_filling_policy(self.level)

    def action_values(self, observations: Array, waits: Array) -> Array:
        send_ages = observations[:, 0] + waits
        return self.link.cycle.action_values(send_ages, self.loss_values, self.best.price)

    def occupancy(self) -> OccupancyMeasure:
        """Return only the steps after a delivery, whose ages are lowest and whose waits longest."""
        link = self.link
        trips = round_trips(link.delay, link.feedback, rows=1, points=_OCCUPANCY_POINTS)
        observations = np.column_stack([trips.durations[0], trips.delays[0]])
        return OccupancyMeasure(observations, self.policy(observations), trips.weights[0])
