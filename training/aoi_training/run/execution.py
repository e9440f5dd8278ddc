"""One job from start to result: training, with each pause and each step scored from outside."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from aoi_gym import InputError, Score
from aoi_gym.arrays import Array, Json
from aoi_gym.model import Steps
from aoi_gym.policies import DataPolicy
from aoi_gym.problem import BaseProblem
from aoi_gym.scoring import evaluation
from aoi_gym.scoring.saving import as_data
from aoi_gym.scoring.wrapped_policy import WrappedPolicy
from aoi_gym.solver import solution_of
from aoi_training.results.records import Results
from aoi_training.results.sketches.rounding import rounded
from aoi_training.results.task_record import sketch
from aoi_training.run.job import Job
from aoi_training.run.learning import Pause, learn

_FINAL_VALUES = 6_400_000  # in the observations of a rollout that is quick enough to be long
_CURVE_STEPS = 4000  # of a rollout for one point of a curve, where a policy needs one
_IDLE_SHARE, _IDLE_STARTS = 0.1, 100  # of the budget, and at least, that may be started in vain


@dataclass
class Progress:
    """What has been measured of a run, from outside."""

    curve: dict[int, float] = field(default_factory=dict)  # the gap at each number of steps
    regret: float = 0.0

    @classmethod
    def of(cls, checkpoint: Json | None) -> "Progress":
        if checkpoint is None:
            return cls()
        return cls(dict(checkpoint["curve"]), checkpoint.get("regret", math.nan))


@dataclass(frozen=True)
class Outcome:
    results: Results  # of one run
    policy: DataPolicy | None = None  # None if it is random or keeps state, or the run failed
    traceback: str = ""


def execute(
    job: Job,
    *,
    with_curve: bool = True,
    checkpoint: Json | None = None,
    on_pause: Callable[[Pause, Progress], None] | None = None,
) -> Outcome:
    so_far = Progress.of(checkpoint)

    def add_regret(observations: Array, decisions: Array) -> None:
        so_far.regret += float(solution_of(job.problem).regrets(observations, decisions).sum())

    last = None
    for last in learn(job, checkpoint["state"] if checkpoint else None, add_regret):
        if with_curve:
            with warnings.catch_warnings(action="ignore"):  # the final score gives those that last
                wrapped = WrappedPolicy.of_agent(job.problem, last.policy)
                so_far.curve[last.steps_used] = evaluation.score(wrapped, _CURVE_STEPS).gap
        if on_pause:
            on_pause(last, so_far)
    if last is None:
        raise InputError("the agent yielded no policy")

    with warnings.catch_warnings(action="ignore"):  # the score's notes have them
        wrapped = WrappedPolicy.of_agent(job.problem, last.policy)
        score, steps = final_score(wrapped)
    policy = as_data(wrapped)
    so_far.curve[last.steps_used] = score.gap
    results = job.results(
        **scored(job.problem, score),
        **sketch(job.problem, policy, steps),
        steps_used=last.steps_used,
        free_delays=last.free_delays,
        unranked=_unfair(job, last),
        regret=rounded([so_far.regret])[0] if job.steps else math.nan,
        seconds=round(last.seconds, 3),
        resumed=checkpoint is not None,
        curve_steps=list(so_far.curve),
        curve_gaps=rounded(list(so_far.curve.values())),
    )
    return Outcome(results, policy)


def final_score(wrapped: WrappedPolicy) -> tuple[Score, Steps | None]:
    """Scheduling policies differ by less than the usual rollout can tell, so theirs is longer."""
    steps, model = evaluation.STEPS, wrapped.problem.model
    if not model.can_integrate and wrapped.fixed:
        steps = min(max(_FINAL_VALUES // wrapped.width, steps), 10 * steps)
    return evaluation.score_and_steps(wrapped, steps)


def scored(problem: BaseProblem, score: Score) -> dict[str, Any]:
    """The fields of a `Result` that come from its score."""
    is_exact = score.method == "integration" and score.error <= problem.model.tolerance
    low, high = (score.gap, score.gap) if is_exact else score.confidence_interval
    return {
        "average_penalty": float(score.average_penalty),
        "gap": float(score.gap),
        "method": score.method,
        "notes": list(score.notes),
        "gap_low": float(low),
        "gap_high": float(high),
        "feasible": bool(score.feasible),
        "mean_interval": float(score.mean_interval),
        "cap_violation": 0.0
        if score.feasible
        else problem.model.min_interval / score.mean_interval - 1,
    }


def _unfair(job: Job, last: Pause) -> str | None:
    """Why a run had more to learn from than its budget allows, if it did."""
    if last.steps_used > job.steps:
        return f"copies of its environment took {last.steps_used:,} steps in all"
    if last.idle_starts > max(_IDLE_SHARE * job.steps, _IDLE_STARTS):
        return f"it saw the delays of {last.idle_starts:,} resets or links that took no step"
    return None
