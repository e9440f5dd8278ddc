"""The exact score of a decision rule."""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym.common.aliases import Policy
from aoi_gym.interfaces.evaluator import OccupancyMeasure, ValueWithOccupancy
from aoi_gym.numerics.pricing import PolicyValue
from aoi_gym.problems.solving import Solution
from aoi_gym.scoring import notes, waiting_links
from aoi_gym.scoring.score import Score, gaps_of
from aoi_gym.scoring.wrapped_policy import WrappedPolicy


class Integral(NamedTuple):
    """A policy's value, and its value with the extra wait that meets any rate cap."""

    value: PolicyValue
    within_cap: PolicyValue


def integrate(wrapped: WrappedPolicy) -> Integral | None:
    """Integrate a policy, or return None if it is no decision rule or has too many states."""
    problem, evaluator = wrapped.problem, wrapped.evaluator
    if evaluator is None:
        return None
    value_of = evaluator.score_roughly if wrapped.is_rough else evaluator.score

    def compute(rule: Policy) -> Integral:
        def value_with(extra: float) -> PolicyValue:
            return value_of(
                lambda states: waiting_links.lengthen_waits(problem, rule(states), extra)
            )

        value = value_of(rule)
        extra = waiting_links.extra_wait(
            problem, value.interval, lambda extra: value_with(extra).interval
        )
        return Integral(value, value_with(extra) if extra else value)

    integral = wrapped.use_rule(compute)
    wrapped.value = integral.value if integral else None
    return integral


def score_of_integral(best: Solution, integral: Integral, steps: OccupancyMeasure | None) -> Score:
    """Compare an integral with the optimum, and give any warnings that go with it."""
    value, within_cap = integral
    error, found = max(value.error, within_cap.error), []
    if not error <= best.problem.evaluator.tolerance:
        found += notes.inaccurate(
            f"this policy's score is accurate to only about {error:.1e}, relatively"
        )
    if steps:
        found += notes.from_solver(best, steps)
    if isinstance(value, ValueWithOccupancy):
        found += notes.about_recurrent_classes(value)
    gap = float(gaps_of(np.array(within_cap.ratio), best))
    margin = (error + best.error) * (1 + gap) if math.isfinite(gap) else 0.0
    return Score(
        average_penalty=value.ratio,
        mean_interval=value.interval,
        feasible=waiting_links.meets_cap(best.problem, value.interval),
        gap=gap,
        error=error,
        confidence_interval=(gap - margin, gap + margin),
        against="optimum" if best.exact else "bound",
        notes=tuple(found),
    )
