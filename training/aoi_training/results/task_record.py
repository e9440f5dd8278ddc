"""A task as results remember it: enough to name it and draw it without solving it again."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from types import ModuleType

from aoi_gym import Scheduling
from aoi_gym.agent_api import BaseProblem, Json, StoredPolicy, cached_solution
from aoi_gym.experiment_api import OccupancyMeasure, strict_json
from aoi_training.results.sketches import scheduling, waiting


@dataclass(frozen=True)
class TaskRecord:
    problem: str  # in words
    digest: str  # tells apart problems that share a name
    optimum: float
    discrete: bool = True  # whether the observations are all the states, or else a grid
    observations: list[list[float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)  # of each, or of the cell around it
    waits: list[float] = field(default_factory=list)  # the optimal ones
    state: str | None = None  # what the observations hold, if they are a link's state and no delay
    against: str = "optimum"  # or "bound", which `optimum` then is; the rest is Whittle's rule's
    sources: list[int] = field(default_factory=list)  # those that are drawn, of several
    ages: list[float] = field(default_factory=list)  # the mean of each
    shares: list[float] = field(default_factory=list)  # of the slots, in which each sends
    picks: list[int] = field(default_factory=list)  # at the observations, as bits

    @property
    def model(self) -> str:
        return "scheduling" if self.sources else "waiting"


@lru_cache(maxsize=32)
def record_of(problem: BaseProblem) -> TaskRecord:
    best = cached_solution(problem)
    # Code has no spec but its name, so its optimum has to tell two versions of it apart.
    identity = [
        _canonical(problem.spec),
        f"{best.average_penalty:.6g}" if problem.is_code else None,
    ]
    return TaskRecord(
        problem.in_words(),
        digest(identity),
        best.average_penalty,
        against="optimum" if best.exact else "bound",
        **_sketches(problem).of_optimum(best),
    )


def sketch(
    problem: BaseProblem, policy: StoredPolicy | None, steps: OccupancyMeasure | None
) -> Json:
    """The fields that a `Result` is drawn from: by the policy's copy as data, and by its steps."""
    return _sketches(problem).of_policy(problem, policy, steps, vars(record_of(problem)))


def digest(value: object) -> str:
    return hashlib.sha256(strict_json(value).encode()).hexdigest()[:12]


def _sketches(problem: BaseProblem) -> ModuleType:
    return scheduling if isinstance(problem, Scheduling) else waiting


def _canonical(spec: object) -> object:
    return {k: _canonical(v) for k, v in sorted(spec.items())} if isinstance(spec, dict) else spec
