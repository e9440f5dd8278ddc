"""A score, and the exact way to one: integrating a policy."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from aoi_gym.common.aliases import Array, Policy
from aoi_gym.common.errors import AccuracyWarning, warn
from aoi_gym.interfaces.evaluator import OccupancyMeasure, ValueWithOccupancy
from aoi_gym.problems.solving import Solution
from aoi_gym.scoring.models import Model, min_interval
from aoi_gym.waiting.links.link import Link

_CAP_SLACK = 1e-6


@dataclass(frozen=True)
class Score:
    """How a policy does on a problem.

    `gap` is average penalty / optimum - 1. For a policy that breaks the rate cap it is the gap of
    the same policy with the least constant extra wait that meets the cap, so breaking it never
    wins. If the optimum is zero, the gap is 0 for a policy that reaches it and infinite otherwise.
    Where `against` is "bound", a lower bound stands in for the optimum, and the true gap is at
    most this one. `notes` holds the warnings that came with the score.
    """

    average_penalty: float
    mean_interval: float  #: between two sends, or one slot
    feasible: bool
    gap: float
    error: float  #: an estimate of the average penalty's relative error
    method: str = "integration"  #: or "regret"
    confidence_interval: tuple[float, float] = (math.nan, math.nan)  #: of the gap; 95% by regret
    steps: int = 0  #: that were taken for the regret
    against: str = "optimum"  #: or "bound"
    notes: tuple[str, ...] = ()


def by_integration(
    best: Solution, model: Model, policy: Policy
) -> tuple[Score, OccupancyMeasure | None]:
    """`model` is the problem's own, or the same with a longer memory."""

    def longer(extra: float) -> Policy:
        assert isinstance(model, Link)
        return lambda observations: model.lengthened(policy(observations), extra)

    point = within_cap = model.score(policy)
    if extra := extra_wait(
        model, point.interval, lambda extra: model.score(longer(extra)).interval
    ):
        within_cap = model.score(longer(extra))
    error, notes = max(point.error, within_cap.error), []
    if not error <= model.tolerance:
        notes += inaccurate(
            f"this policy's score is accurate to only about {error:.1e}, relatively"
        )
    if steps := point.occupancy if isinstance(point, ValueWithOccupancy) else None:
        notes += remarks(best, steps)
    gap = float(gaps_of(np.array(within_cap.ratio), best))
    margin = (error + best.error) * (1 + gap) if math.isfinite(gap) else 0.0
    score = Score(
        average_penalty=point.ratio,
        mean_interval=point.interval,
        feasible=meets_cap(model, point.interval),
        gap=gap,
        error=error,
        confidence_interval=(gap - margin, gap + margin),
        notes=tuple(notes),
    )
    return score, steps


def gaps_of(averages: Array, best: Solution) -> Array:
    if best.average_penalty:
        return averages / best.average_penalty - 1
    return np.where(averages > 0, math.inf, 0.0)


def meets_cap(model: Model, interval: float) -> bool:
    return bool(min_interval(model) <= (1 + _CAP_SLACK) * interval)


def extra_wait(model: Model, interval: float, interval_with: Callable[[float], float]) -> float:
    """The least that, added to every wait, brings the mean interval up to the rate cap's."""

    def shortfall(extra: float) -> float:
        return min_interval(model) - interval_with(extra)

    missing = min_interval(model) - interval
    if missing <= 1e-9 * interval:
        return 0.0
    if shortfall(missing) <= 1e-9 * interval:  # as it is, unless max_wait cuts waits short
        return missing
    assert isinstance(model, Link)
    longest = model.lengthened(np.zeros(1), math.inf).item()
    if shortfall(longest) >= 0:
        return longest
    return brentq(shortfall, missing, longest, xtol=1e-10 * interval)


def inaccurate(message: str | None) -> list[str]:
    if message:
        warn(message, AccuracyWarning)
    return [message] if message else []


def remarks(best: Solution, steps: OccupancyMeasure) -> list[str]:
    notes = best._optimum.notes(steps)
    for note in notes:
        warn(note)
    return notes
