"""One job from start to result: training, with each pause scored from outside."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

from aoi_gym import AccuracyWarning, InputError, Problem, Score, evaluate
from aoi_gym.arrays import Json
from aoi_gym.policies.data import DataPolicy, checked, tabulate
from aoi_training.results.records import Results
from aoi_training.results.task_record import portrait_of, rounded
from aoi_training.run.job import Job
from aoi_training.run.learning import Pause, learn

Curve = dict[int, float]
"""The exact gap at each number of steps."""


@dataclass(frozen=True)
class Outcome:
    results: Results  # of one run
    policy: DataPolicy | None = None
    traceback: str = ""


def execute(
    job: Job,
    *,
    with_curve: bool = True,
    checkpoint: Json | None = None,
    on_pause: Callable[[Pause, Curve], None] | None = None,
) -> Outcome:
    curve: Curve = dict(checkpoint["curve"]) if checkpoint else {}
    last = None
    for last in learn(job, checkpoint and checkpoint["state"]):
        if with_curve:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AccuracyWarning)  # a curve needs few digits
                curve[last.steps_used] = evaluate(job.problem, last.policy).gap
        if on_pause:
            on_pause(last, curve)
    if last is None:
        raise InputError("the agent yielded no policy")

    score, policy = evaluate(job.problem, last.policy), last.policy
    curve[last.steps_used] = score.gap
    if not isinstance(policy, DataPolicy):
        policy = tabulate(checked(policy, job.problem.max_wait), job.problem)
    results = job.results(
        **scored(job.problem, score),
        steps_used=last.steps_used,
        seconds=round(last.seconds, 3),
        resumed=checkpoint is not None,
        curve_steps=list(curve),
        curve_gaps=rounded(list(curve.values())),
        waits=portrait_of(job.problem).sketch(checked(policy, job.problem.max_wait)),
    )
    return Outcome(results, policy)


def scored(problem: Problem, score: Score) -> Json:
    """The fields of a `Result` that come from its score."""
    return {
        "average_penalty": float(score.average_penalty),
        "gap": float(score.gap),
        "feasible": bool(score.feasible),
        "mean_interval": float(score.mean_interval),
        "cap_violation": 0.0 if score.feasible else problem.min_interval / score.mean_interval - 1,
    }
