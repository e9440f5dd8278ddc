"""The result of scoring a policy."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.common.aliases import Array
from aoi_gym.problems.solving import Solution


@dataclass(frozen=True)
class Score:
    """How well a policy does on a problem, as `evaluate` and `Meter.score` report it.

    Attributes:
        average_penalty: The policy's long-run average penalty per unit of time.
        mean_interval: The mean time between two sends, or 1 for the slot of a scheduling problem.
        feasible: Whether the policy meets the problem's rate cap, if there is one.
        gap: The average penalty divided by the optimum, minus 1. A policy that breaks the rate cap
            gets the gap that it has with the shortest constant extra wait that meets the cap, so
            breaking the cap never wins. If the optimum is zero, the gap is 0 or infinite.
        error: An estimate of the average penalty's relative error.
        method: "integration" for an exact score, or "regret" for one from a rollout.
        confidence_interval: The gap's interval. After a rollout it has a coverage of 95%.
        steps: The number of steps in the rollout, or 0 after integration.
        against: "optimum", or "bound" if the problem is too large to solve and a lower bound stands
            in for its optimum. Then the true gap is at most `gap`.
        notes: The warnings that came with the score.

    Example:
        >>> score = aoi_gym.evaluate("TwoState", aoi_gym.solve("TwoState").policy)
        >>> round(score.average_penalty, 4), score.method, score.against
        (1.9466, 'integration', 'optimum')
    """

    average_penalty: float
    mean_interval: float
    feasible: bool
    gap: float
    error: float
    method: str = "integration"
    confidence_interval: tuple[float, float] = (math.nan, math.nan)
    steps: int = 0
    against: str = "optimum"
    notes: tuple[str, ...] = ()


def gaps_of(averages: Array, best: Solution) -> Array:
    """Return the gap of each of some average penalties."""
    if best.average_penalty:
        return averages / best.average_penalty - 1
    return np.where(averages > 0, math.inf, 0.0)
