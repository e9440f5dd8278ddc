"""Scoring of the policies that an agent produces, for a run's curve and for its result."""

import warnings
from typing import Any, NamedTuple

from aoi_gym import Scheduling, Score
from aoi_gym.agent_api import BaseProblem, StoredPolicy
from aoi_gym.experiment_api import STEPS, OccupancyMeasure, WrappedPolicy, as_data, score_and_steps

_FINAL_VALUES = 6_400_000  # A quick final rollout is lengthened until it observes this many values.
_CURVE_STEPS = 4000  # A point of a curve takes this many steps, if its policy needs a rollout.

# With Markov sources and more joint states than this, integrating each point of a curve would take
# longer than the training. The points then come from rollouts of the given length.
_MAX_CURVE_STATES, _MARKOV_CURVE_STEPS = 10_000, 20_000


class FinalScore(NamedTuple):
    """A run's score, with where its policy spends its time and a copy that can be saved."""

    score: Score
    occupancy: OccupancyMeasure | None
    stored_policy: StoredPolicy | None


def curve_gap(problem: BaseProblem, answer: Any) -> float:
    """Return the gap of what an agent yielded, for one point of its learning curve.

    To keep the curve cheap, the policy is checked on fewer states than `evaluate` uses, and a
    scheduling policy's average penalty is computed to within 0.001%. On all but the smallest
    problems with Markov sources, a stored policy's is estimated from a rollout.
    """
    with warnings.catch_warnings(action="ignore"):  # The final score repeats any that still apply.
        wrapped = WrappedPolicy.of_agent(problem, answer)
        wrapped.is_rough = True
        steps = _CURVE_STEPS
        if wrapped.is_stored and wrapped.evaluator and _is_slow_to_integrate(problem):
            wrapped.evaluator, steps = None, _MARKOV_CURVE_STEPS
        return score_and_steps(wrapped, steps).score.gap


def _is_slow_to_integrate(problem: BaseProblem) -> bool:
    if isinstance(problem, Scheduling) and problem.has_markov_sources:
        return problem.system.joint_size > _MAX_CURVE_STATES
    return False


def final_score(problem: BaseProblem, answer: Any) -> FinalScore:
    """Score the policy that an agent ended with.

    On a large scheduling problem, good policies differ by less than the usual rollout can tell. So
    it is up to ten times as long there, if the policy is quick to run.
    """
    with warnings.catch_warnings(action="ignore"):  # Each warning is kept in the score's notes.
        wrapped = WrappedPolicy.of_agent(problem, answer)
        steps = STEPS
        if not problem.evaluator.can_integrate and wrapped.has_quick_rule:
            steps = min(max(_FINAL_VALUES // wrapped.width, steps), 10 * steps)
        score, occupancy = score_and_steps(wrapped, steps)
    return FinalScore(score, occupancy, as_data(wrapped))
