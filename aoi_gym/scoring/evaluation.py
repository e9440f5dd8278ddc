"""The score of any policy: by integration where nothing refutes that, and else by a rollout."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from aoi_gym.common.checks import check_integer
from aoi_gym.common.errors import unknown_name_error
from aoi_gym.interfaces.evaluator import OccupancyMeasure, ValueWithOccupancy
from aoi_gym.problems.resolving import ProblemLike
from aoi_gym.problems.solving import Solution, cached_solution
from aoi_gym.scoring import notes, rollout
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.convention import declared_convention
from aoi_gym.scoring.integration import integrate, score_of_integral
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.regret import by_regret
from aoi_gym.scoring.rollout import Rollout
from aoi_gym.scoring.score import Score
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

STEPS = 40_000
"""The default length of a rollout."""

_METHODS = ("auto", "rollout")
_FEW_ROLLOUTS = 4  # Fewer than this cannot show whether all runs settle alike.


class ScoreAndSteps(NamedTuple):
    """A score, with the states and decisions in which the policy spends its time.

    `steps` is None if the policy was integrated on a waiting problem, whose states are continuous.
    """

    score: Score
    steps: OccupancyMeasure | None


def evaluate(
    problem: ProblemLike,
    policy: PolicyLike,
    *,
    through_wrappers: bool | None = None,
    memory: int | None = None,
    steps: int = STEPS,
    seed: int | None = 0,
    batched: bool | None = None,
    method: str = "auto",
) -> Score:
    """Compute a policy's long-run average penalty, and its gap to the optimum.

    The score is that of the plain loop `env.step(policy(observation))`, with a reset at the end of
    each episode. Normalisers are frozen, a model acts deterministically and with any action masks,
    and a torch module is in evaluation mode. This runs on copies, so nothing that you pass is
    changed, unless the policy cannot be copied.

    A policy that decides by the observation alone is integrated, through its wrappers. That covers
    a longer `memory` or a frame stack, without its padding, on finite delays with up to 4,000
    histories. Any other policy, and any on a large scheduling problem, is rolled out. A policy
    whose behaviour changes only after thousands of calls cannot be told from one whose behaviour
    never does: pass `method="rollout"` for that.

    Args:
        problem: A `Problem`, a `Scheduling`, a task's name, or an environment of any library. In a
            vector environment, the wrappers of the first sub-environment are integrated.
        policy: A function, a torch module, or a model with a `predict` method. It may take arrays
            or tensors. For a discrete action space it may return a value for each action, of which
            the highest is taken. A scheduler may also return a priority for each source.
        through_wrappers: Whether the policy acts through the environment's wrappers. By default a
            model or a module does, and a function maps raw observations to raw actions. By default
            a model also prefers the environment that it was trained on, if the given one has only
            some of its wrappers, or a normaliser that has seen nothing.
        memory: How many delays an observation holds, if the policy acts through no wrappers.
        steps: The length of a rollout. It is cut short at 20 million observed values.
        seed: The seed of a rollout, and of the global generators while it runs.
        batched: Whether a function takes a batch of observations, of shape (k, n), or just one, of
            shape (n,). By default it gets just one, unless it fails on that or has shown that it
            returns k actions for k rows.
        method: "auto" integrates where it can, and "rollout" always runs the plain loop.

    Returns:
        The score. Its `method` says how it was found, and its `notes` repeat any warnings.

    Raises:
        InputError: If the policy cannot be called or returns invalid actions, or if its wrappers
            cannot be copied. A `Meter` can still score such a policy.

    Example:
        >>> score = aoi_gym.evaluate("TwoState", lambda delays: 0.0)
        >>> print(f"{score.average_penalty:.2f}, gap {score.gap:.1%}, by {score.method}")
        2.40, gap 23.3%, by integration
    """
    always_roll_out = demands_rollout(method)
    steps = check_integer("steps", steps, at_most=10**7)
    wrapped = WrappedPolicy.of(problem, policy, through_wrappers, memory, batched)
    return score_and_steps(wrapped, steps, seed, always_roll_out).score


def demands_rollout(method: str) -> bool:
    """Check the keyword `method`, and return whether it forbids integration."""
    if method not in _METHODS:
        raise unknown_name_error("method", method, _METHODS)
    return method == "rollout"


def score_and_steps(
    wrapped: WrappedPolicy, steps: int = STEPS, seed: int | None = 0, always_roll_out: bool = False
) -> ScoreAndSteps:
    """Score a policy as `evaluate` does."""
    best = cached_solution(wrapped.problem)
    with seeded_global_generators(seed):
        if wrapped.setup.can_copy:
            score, taken = _score(wrapped, best, steps, seed, always_roll_out)
        else:
            score, taken = _score_original(wrapped, best, steps, seed, always_roll_out)
    if taken and not wrapped.is_rough:
        wrapped.warn(notes.about_max_age(wrapped.problem, taken, score.average_penalty))
    return ScoreAndSteps(replace(score, notes=(*score.notes, *wrapped.notes)), taken)


def _score(
    wrapped: WrappedPolicy, best: Solution, steps: int, seed: int | None, always_roll_out: bool
) -> ScoreAndSteps:
    if always_roll_out:
        _ = wrapped.rules  # The search for decision rules also gives some of the warnings.
    elif found := _by_decision_rule(wrapped, best, steps, seed):
        return found
    convention = wrapped.convention
    with seeded_global_generators(seed):  # So the steps do not depend on what was tried before.
        rollouts = rollout.of_plain_loop(wrapped, convention, steps)
        needs_more = len(rollouts) < _FEW_ROLLOUTS and not wrapped.is_rough
        restarts = rollout.restarts(wrapped, steps) if needs_more else []
    return _by_rollouts(wrapped, best, rollouts, restarts)


def _score_original(
    wrapped: WrappedPolicy, best: Solution, steps: int, seed: int | None, always_roll_out: bool
) -> ScoreAndSteps:
    """Score a policy that cannot be copied. It is rolled out before anything disturbs it."""
    plain = declared_convention(wrapped.setup, wrapped.batched)
    rollouts = rollout.of_plain_loop(wrapped, plain, steps)
    with suppress(Exception):  # It may not survive more calls, and the rollout stands by itself.
        # A function of batches may have misread the shape (n,), so then it is run again.
        if wrapped.convention.takes_batches and not plain.takes_batches:
            return _score(wrapped, best, steps, seed, always_roll_out)
        if not always_roll_out and (found := _by_decision_rule(wrapped, best, steps, seed)):
            return found
    return _by_rollouts(wrapped, best, rollouts, [])


def _by_decision_rule(
    wrapped: WrappedPolicy, best: Solution, steps: int, seed: int | None
) -> ScoreAndSteps | None:
    """Integrate the policy's decision rule, or roll it out quickly if it has too many states."""
    if wrapped.evaluator:
        integral = integrate(wrapped)
        if integral is None:
            return None
        value = integral.value
        taken = value.occupancy if isinstance(value, ValueWithOccupancy) else None
        return ScoreAndSteps(score_of_integral(best, integral, taken), taken)
    if not wrapped.has_quick_rule:
        return None
    rollouts = wrapped.use_rule(lambda rule: rollout.of_decision_rule(wrapped, rule, steps, seed))
    return _by_rollouts(wrapped, best, rollouts, []) if rollouts else None


def _by_rollouts(
    wrapped: WrappedPolicy, best: Solution, rollouts: list[Rollout], restarts: list[Rollout]
) -> ScoreAndSteps:
    taken = OccupancyMeasure.from_rollouts(rollouts)
    wrapped.finish_checks(taken.observations)
    return ScoreAndSteps(by_regret(best, rollouts, restarts), taken)
