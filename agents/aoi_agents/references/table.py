"""The reference policies by name, each with a way to say why it does not fit a problem."""

from collections.abc import Callable
from typing import NamedTuple

from aoi_agents.references import scheduling, waiting
from aoi_gym import InputError, Policy, Problem, Scheduling
from aoi_gym.agent_api import BaseProblem, cached_solution

NO_OPTIMUM = "the problem is too large for the exact optimum"


def myopic(problem: Problem | Scheduling) -> Policy:
    """Do what is best for this step alone, as an agent with gamma = 0 would.

    In a waiting problem, the step's reward counts time at the optimal price.

    Args:
        problem: Any problem.

    Returns:
        The policy, as data that can be saved.

    Example:
        >>> aoi_agents.myopic(aoi_gym.task("Pair"))(np.array([[2, 3]])).tolist()
        [0]
    """
    if isinstance(problem, Scheduling):
        return scheduling.myopic(problem)
    return waiting.myopic(problem)


def oracle(problem: BaseProblem) -> Policy:
    """Follow the optimal policy.

    Args:
        problem: A problem that can be solved exactly.

    Returns:
        The policy, as data that can be saved.

    Raises:
        InputError: If the solver has only a bound for the problem.

    Example:
        >>> policy = aoi_agents.oracle(aoi_gym.task("Pair"))
        >>> round(aoi_gym.evaluate("Pair", policy).gap, 6)
        0.0
    """
    best = cached_solution(problem)
    if not best.exact:
        raise InputError(f"there is no oracle, since {NO_OPTIMUM}; use lagrangian or whittle")
    return best.policy


class Reference(NamedTuple):
    """A reference policy.

    Attributes:
        policy: A function from a problem to the policy.
        why_unfit: A function that returns None if the policy fits a problem, or else a clause that
            says why it does not.
    """

    policy: Callable[..., Policy]
    why_unfit: Callable[[BaseProblem], str | None]


def _for_waiting(policy: Callable[..., Policy]) -> Reference:
    def why_unfit(problem: BaseProblem) -> str | None:
        return None if isinstance(problem, Problem) else "it chooses the waits of one source"

    return Reference(policy, why_unfit)


def _for_scheduling(
    policy: Callable[..., Policy], why_not: Callable[[Scheduling], str | None] = lambda _: None
) -> Reference:
    def why_unfit(problem: BaseProblem) -> str | None:
        return (
            why_not(problem) if isinstance(problem, Scheduling) else "it schedules several sources"
        )

    return Reference(policy, why_unfit)


REFERENCES = {
    "zero-wait": _for_waiting(waiting.zero_wait),
    "constant-wait": _for_waiting(waiting.constant_wait),
    "minimum-wait": _for_waiting(waiting.minimum_wait),
    "epsilon-wait": _for_waiting(waiting.epsilon_wait),
    "best-constant": _for_waiting(waiting.best_constant),
    "best-threshold": _for_waiting(waiting.best_threshold),
    "whittle": _for_scheduling(scheduling.whittle, scheduling.why_not_whittle),
    "lagrangian": _for_scheduling(scheduling.lagrangian),
    "max-weight": _for_scheduling(scheduling.max_weight, scheduling.why_not_max_weight),
    "max-age": _for_scheduling(scheduling.max_age, scheduling.why_not_max_age),
    "round-robin": _for_scheduling(scheduling.round_robin),
    "randomised": _for_scheduling(scheduling.randomised),
    "myopic": Reference(myopic, lambda _: None),
    "oracle": Reference(oracle, lambda problem: None if problem.solver.can_solve else NO_OPTIMUM),
}
