"""Scoring of the policies that an agent produces, for a run's curve and for its result."""

import warnings
from typing import Any, NamedTuple

from aoi_gym import Score
from aoi_gym.agent_api import BaseProblem, StoredPolicy
from aoi_gym.experiment_api import STEPS, OccupancyMeasure, WrappedPolicy, as_data, score_and_steps

_FINAL_VALUES = 6_400_000  # in the observations of a rollout that is quick enough to be long
_CURVE_STEPS = 4000  # of a rollout for one point of a curve, where a policy needs one


class FinalScore(NamedTuple):
    """A run's score, with where its policy spends its time and a copy that can be saved."""

    score: Score
    occupancy: OccupancyMeasure | None
    stored_policy: StoredPolicy | None


def curve_gap(problem: BaseProblem, answer: Any) -> float:
    """Return the gap of what an agent yielded, for one point of its learning curve."""
    with warnings.catch_warnings(action="ignore"):  # The final score gives those that last.
        wrapped = WrappedPolicy.of_agent(problem, answer)
        return score_and_steps(wrapped, _CURVE_STEPS)[0].gap


def final_score(problem: BaseProblem, answer: Any) -> FinalScore:
    """Score the policy that an agent ended with.

    Scheduling policies differ by less than the usual rollout can tell, so theirs is longer.
    """
    with warnings.catch_warnings(action="ignore"):  # The score's notes have them.
        wrapped = WrappedPolicy.of_agent(problem, answer)
        steps = STEPS
        if not problem.evaluator.can_integrate and wrapped.fixed:
            steps = min(max(_FINAL_VALUES // wrapped.width, steps), 10 * steps)
        score, occupancy = score_and_steps(wrapped, steps)
    return FinalScore(score, occupancy, as_data(wrapped))
