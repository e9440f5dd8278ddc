"""The reference policies by name, and the problems that each is for."""

from collections.abc import Callable

from aoi_agents.references import scheduling, waiting
from aoi_gym import InputError, Policy, Problem, Scheduling
from aoi_gym.agent_api import BaseProblem, cached_solution

NO_OPTIMUM = "the problem is too large for the exact optimum"


def myopic(problem: Problem | Scheduling) -> Policy:
    """What is best for this step alone, as with gamma = 0 at the optimal price."""
    return (
        scheduling.myopic(problem) if isinstance(problem, Scheduling) else waiting.myopic(problem)
    )


def oracle(problem: BaseProblem) -> Policy:
    """The optimal policy."""
    best = cached_solution(problem)
    if not best.exact:
        raise InputError(f"there is no oracle, since {NO_OPTIMUM}; use whittle")
    return best.policy


REFERENCES: dict[str, tuple[Callable[..., Policy], type[BaseProblem]]] = {
    "zero-wait": (waiting.zero_wait, Problem),
    "constant-wait": (waiting.constant_wait, Problem),
    "minimum-wait": (waiting.minimum_wait, Problem),
    "epsilon-wait": (waiting.epsilon_wait, Problem),
    "best-constant": (waiting.best_constant, Problem),
    "best-threshold": (waiting.best_threshold, Problem),
    "whittle": (scheduling.whittle, Scheduling),
    "max-weight": (scheduling.max_weight, Scheduling),
    "max-age": (scheduling.max_age, Scheduling),
    "round-robin": (scheduling.round_robin, Scheduling),
    "randomised": (scheduling.randomised, Scheduling),
    "myopic": (myopic, BaseProblem),
    "oracle": (oracle, BaseProblem),
}
