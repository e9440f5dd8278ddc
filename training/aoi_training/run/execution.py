"""One job from start to result: training, with each pause and each step scored from outside."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from aoi_gym import InputError, Score
from aoi_gym.agent_api import Array, BaseProblem, Json, StoredPolicy, cached_solution
from aoi_training.results.records import Results
from aoi_training.results.sketches.rounding import rounded
from aoi_training.results.task_record import sketch
from aoi_training.run.job import Job
from aoi_training.run.learning import Pause, learn
from aoi_training.run.scoring import curve_gap, final_score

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
class RunOutput:
    results: Results  # of one run
    policy: StoredPolicy | None = None  # None if it is random or keeps state, or the run failed
    traceback: str = ""


def execute(
    job: Job,
    *,
    with_curve: bool = True,
    checkpoint: Json | None = None,
    on_pause: Callable[[Pause, Progress], None] | None = None,
) -> RunOutput:
    so_far = Progress.of(checkpoint)

    def add_regret(observations: Array, decisions: Array) -> None:
        so_far.regret += float(cached_solution(job.problem).regrets(observations, decisions).sum())

    last = None
    for last in learn(job, checkpoint["state"] if checkpoint else None, add_regret):
        if with_curve:
            so_far.curve[last.steps_used] = curve_gap(job.problem, last.policy)
        if on_pause:
            on_pause(last, so_far)
    if last is None:
        raise InputError("the agent yielded no policy")

    score, steps, policy = final_score(job.problem, last.policy)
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
    return RunOutput(results, policy)


def scored(problem: BaseProblem, score: Score) -> dict[str, Any]:
    """The fields of a `Result` that come from its score."""
    is_exact = score.method == "integration" and score.error <= problem.evaluator.tolerance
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
        "cap_violation": 0.0 if score.feasible else problem.min_interval / score.mean_interval - 1,
    }


def _unfair(job: Job, last: Pause) -> str | None:
    """Why a run had more to learn from than its budget allows, if it did."""
    if last.steps_used > job.steps:
        return f"copies of its environment took {last.steps_used:,} steps in all"
    if last.idle_starts > max(_IDLE_SHARE * job.steps, _IDLE_STARTS):
        return f"it saw the delays of {last.idle_starts:,} resets or links that took no step"
    return None
