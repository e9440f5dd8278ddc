"""What results keep of a task: enough to name it and to draw it without solving it again."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from types import ModuleType

from aoi_gym import Scheduling
from aoi_gym.agent_api import BaseProblem, Json, StoredPolicy, cached_solution
from aoi_gym.experiment_api import OccupancyMeasure, strict_json
from aoi_training.results.sketches import markov, scheduling, waiting


@dataclass(frozen=True)
class TaskRecord:
    """A task's identity, its optimum, and a sketch of its best known policy.

    A sketch is the few numbers that are needed to draw a policy. The best known policy is the
    optimal one or, where only a bound is known, the solver's index rule. The names of the fields
    are the keys of stored files, so they must not change.

    Attributes:
        problem: The problem in words.
        digest: A hash that tells apart problems with the same name.
        optimum: The optimal average penalty, or a lower bound on it.
        discrete: Whether the `observations` are separate states, and not points along a curve.
        observations: The observations at which policies are compared.
        probabilities: The share of the best policy's steps at, or nearest to, each observation.
        waits: The optimal wait at each observation of a waiting problem.
        state: The name of what the observations hold, if that is a link's state and not a delay.
        against: What `optimum` is, "optimum" or "bound".
        sources: The numbers of the sources that are drawn, for a scheduling problem.
        ages: The mean age of each of those sources, or else the mean of what `components` names.
        shares: The share of the slots in which each of those sources sends.
        picks: The best policy's decision at each observation, as an index into `choices`.
        price: The optimal price of time. Older releases did not store it.
        jumps: The delay, the wait before and the wait after, for each jump in the optimal waits.
        rule: The name of the index rule that is drawn where only a bound is known.
        components: For each Markov source, the name of the component of its state whose mean
            `ages` holds, such as "age" or "error". It is empty if no source is a Markov source.
        axes: What the first one or two columns of a scheduling problem's observations are.
        choices: Each decision of a scheduling problem in words.
    """

    problem: str
    digest: str
    optimum: float
    discrete: bool = True
    observations: list[list[float]] = field(default_factory=list)
    probabilities: list[float] = field(default_factory=list)
    waits: list[float] = field(default_factory=list)
    state: str | None = None
    against: str = "optimum"
    sources: list[int] = field(default_factory=list)
    ages: list[float] = field(default_factory=list)
    shares: list[float] = field(default_factory=list)
    picks: list[int] = field(default_factory=list)
    price: float | None = None
    jumps: list[list[float]] = field(default_factory=list)
    # These defaults describe sources whose state is only an age. Older releases had no others.
    rule: str = "Whittle's rule"
    components: list[str] = field(default_factory=list)
    axes: list[str] = field(default_factory=lambda: ["age of source 0", "age of source 1"])
    choices: list[str] = field(
        default_factory=lambda: ["waits", "picks source 0", "picks source 1", "picks both"]
    )

    @property
    def model(self) -> str:
        """The kind of problem, "scheduling" or "waiting"."""
        return "scheduling" if self.sources else "waiting"

    @property
    def best_policy_name(self) -> str:
        """What to call the sketched policy in a picture."""
        return "optimal" if self.against == "optimum" else self.rule


@lru_cache(maxsize=256)  # A study has a problem for each value of its parameter.
def record_of(problem: BaseProblem) -> TaskRecord:
    """Solve a problem, and return its record."""
    solution = cached_solution(problem)
    return TaskRecord(
        problem.in_words(),
        digest_of(problem),
        solution.average_penalty,
        against="optimum" if solution.exact else "bound",
        price=solution.price,
        **_sketches(problem).of_optimum(solution),
    )


def sketch(
    problem: BaseProblem, policy: StoredPolicy | None, occupancy: OccupancyMeasure | None
) -> Json:
    """Return the fields of a `Result` from which its policy is drawn.

    Args:
        problem: The problem that the policy was scored on.
        policy: The policy as data, or None if it is random or has a memory.
        occupancy: Where the policy spends its steps, which only a scheduling problem needs.
    """
    return _sketches(problem).of_policy(problem, policy, occupancy, vars(record_of(problem)))


def digest_of(problem: BaseProblem) -> str:
    """Return the hash by which stored results recognise a problem."""
    # The spec of a user's own code is only its name, so the optimum tells two versions apart.
    optimum = f"{cached_solution(problem).average_penalty:.6g}" if problem.is_code else None
    return digest([_with_sorted_keys(problem.spec), optimum])


def digest(value: object) -> str:
    """Return a short hash of a value's JSON form."""
    return hashlib.sha256(strict_json(value).encode()).hexdigest()[:12]


def _sketches(problem: BaseProblem) -> ModuleType:
    """Return the module that sketches the policies of this kind of problem."""
    if not isinstance(problem, Scheduling):
        return waiting
    return markov if problem.has_markov_sources else scheduling


def _with_sorted_keys(spec: object) -> object:
    if not isinstance(spec, dict):
        return spec
    return {key: _with_sorted_keys(value) for key, value in sorted(spec.items())}
