"""Carrying out one job: training the agent, and measuring it from the outside as it learns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from aoi_agents.registry import REFERENCE
from aoi_gym import InputError, Score
from aoi_gym.agent_api import Array, BaseProblem, Json, StoredPolicy, cached_solution
from aoi_gym.experiment_api import record_metrics
from aoi_training.results.records import Results
from aoi_training.results.sketches.rounding import rounded
from aoi_training.results.task_record import sketch
from aoi_training.run.agent_code import AgentCode
from aoi_training.run.job import Job
from aoi_training.run.learning import Pause, learn
from aoi_training.run.scoring import curve_gap, final_score

# A reset shows a delay without costing a step, so an agent could learn from resets alone. A run is
# left out of rankings if the number of environments that it resets and never steps exceeds both
# this share of its budget and this count.
_IDLE_START_SHARE = 0.1
_IDLE_START_COUNT = 100

_LOGGED_DIGITS = 7  # Logged values are stored to this many digits, which keeps files small.


@dataclass
class Measurements:
    """What has been measured of a run so far. The fields are stored in its checkpoints.

    Attributes:
        curve: The learning curve, as the gap at each step count.
        regret: The total regret of the steps taken.
    """

    curve: dict[int, float] = field(default_factory=dict)
    regret: float = 0.0

    @classmethod
    def from_checkpoint(cls, checkpoint: Json) -> "Measurements":
        """Read the measurements from a checkpoint. The first release stored no regret."""
        return cls(dict(checkpoint["curve"]), checkpoint.get("regret", math.nan))


@dataclass(frozen=True)
class RunOutput:
    """Everything that a run leaves in its folder when it ends.

    Attributes:
        results: The results, which hold this one run.
        policy: The final policy as data. It is None if the run failed, or if the policy cannot be
            stored, such as one that is random or has a memory.
        traceback: The traceback of a run that failed.
        code: The record of a user's agent, as a worker found it.
    """

    results: Results
    policy: StoredPolicy | None = None
    traceback: str = ""
    code: AgentCode | None = None


def execute(
    job: Job,
    *,
    with_curve: bool = True,
    checkpoint: Json | None = None,
    on_pause: Callable[[Pause, Measurements], None] | None = None,
) -> RunOutput:
    """Train a job's agent in this process, and score its final policy.

    Args:
        job: What to run.
        with_curve: Whether to score the policy at each pause, and not only at the end.
        checkpoint: A checkpoint to resume from.
        on_pause: A function to call at each pause, after any scoring.
    """
    measured = Measurements.from_checkpoint(checkpoint) if checkpoint else Measurements()

    def add_regret(observations: Array, decisions: Array) -> None:
        regrets = cached_solution(job.problem).regrets(observations, decisions)
        measured.regret += float(regrets.sum())

    pause = None
    for pause in learn(job, checkpoint["state"] if checkpoint else None, add_regret):
        if with_curve:
            measured.curve[pause.steps_used] = curve_gap(job.problem, pause.policy)
        if on_pause:
            on_pause(pause, measured)
    if pause is None:
        raise InputError("the agent yielded no policy")

    score, occupancy, policy = final_score(job.problem, pause.policy)
    measured.curve[pause.steps_used] = score.gap
    metrics = {}
    if job.records_metrics and (policy is None or score.method != "integration"):
        metrics = summarise_metrics(job, policy or pause.policy)
    results = job.results(
        **score_fields(job.problem, score),
        **sketch(job.problem, policy, occupancy),
        steps_used=pause.steps_used,
        free_delays=pause.free_delays,
        unranked=_why_unranked(job, pause),
        regret=rounded([measured.regret])[0] if job.steps else math.nan,
        seconds=round(pause.seconds, 3),
        resumed=checkpoint is not None,
        curve_steps=list(measured.curve),
        curve_gaps=rounded(list(measured.curve.values())),
        metrics=metrics,
        logged={
            name: [(steps, float(f"{value:.{_LOGGED_DIGITS}g}")) for steps, value in points]
            for name, points in pause.logged.items()
        },
    )
    return RunOutput(results, policy)


def summarise_metrics(job: Job, policy: Any) -> Json:
    """Roll out a job's final policy, and return a summary from which any metric can be read."""
    # Every reference takes batches, which allows a rollout that is long enough to be accurate.
    return record_metrics(job.problem, policy, batched=True if job.track == REFERENCE else None)


def score_fields(problem: BaseProblem, score: Score) -> dict[str, Any]:
    """Return the fields of a `Result` that come from the score of its policy."""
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


def _why_unranked(job: Job, last: Pause) -> str | None:
    """Say how a run saw more of the environment than its budget allows, or return None."""
    if last.steps_used > job.steps:
        return f"copies of its environment took {last.steps_used:,} steps in all"
    if last.idle_starts > max(_IDLE_START_SHARE * job.steps, _IDLE_START_COUNT):
        return f"it saw the delays of {last.idle_starts:,} resets or links that took no step"
    return None
