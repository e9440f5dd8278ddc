"""The gap of any policy: by integration where that can be done, and else by regret."""

from dataclasses import replace

from aoi_gym.common.aliases import Array
from aoi_gym.common.checks import check_integer
from aoi_gym.interfaces.evaluator import OccupancyMeasure
from aoi_gym.problems.resolving import ProblemLike
from aoi_gym.problems.solving import cached_solution
from aoi_gym.scoring import calling, rollout
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.models import model_of
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.regret import by_regret
from aoi_gym.scoring.score import Score, by_integration
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

STEPS = 40_000
_LANES = 8  # for a policy that answers a batch as quickly as one observation
_FIXED_LANES = 128  # at most, for a fixed function; each spends up to half of its steps on settling
_SETTLING = 0.2  # the share of steps to take first, and not count, where a decision matters later
_MOST_VALUES = 2 * 10**7  # in all the observations of a rollout
_MOST_SKIPPED_VALUES = 10**8


def evaluate(
    problem: ProblemLike,
    policy: PolicyLike,
    *,
    through_wrappers: bool | None = None,
    memory: int | None = None,
    steps: int = STEPS,
    seed: int | None = 0,
) -> Score:
    """Scores a function, a torch module or a Stable-Baselines3 model against the optimum.

    `problem` is a `Problem`, a `Scheduling`, a task's name or an environment. A model or a module
    acts through the environment's wrappers; a model acts through those of its own environment if
    the one given has only some of them, or a normaliser that has seen nothing. A function maps raw
    observations to raw actions unless `through_wrappers` is true. In a vector environment, the
    first sub-environment's wrappers are used. Wrappers are tried on a copy, so nothing that is
    passed is changed, and what cannot be confirmed there gets a warning or an `InputError`.

    A function may take a batch or one observation, as arrays or as tensors. For a scheduling
    problem it returns a source's number, a priority for each source, or with one channel a value
    for each discrete action.

    A fixed function of the observation is integrated. That includes a longer `memory` or a frame
    stack, without its padding, on finite delays with up to 4,000 histories or where the policy
    ignores the older delays. Any other policy, and any on a large scheduling problem, takes `steps`
    steps from `seed` and its regret is summed; fewer if they would hold over 20 million values.
    `Score.method` says which.
    """
    wrapped = WrappedPolicy.of(problem, policy, through_wrappers, memory)
    return score(wrapped, check_integer("steps", steps, at_most=10**7), seed)


def score(wrapped: WrappedPolicy, steps: int = STEPS, seed: int | None = 0) -> Score:
    return score_and_steps(wrapped, steps, seed)[0]


def score_and_steps(
    wrapped: WrappedPolicy, steps: int = STEPS, seed: int | None = 0
) -> tuple[Score, OccupancyMeasure | None]:
    """Also the steps that were summed, or their long-run law if the model gives that."""
    best = cached_solution(wrapped.problem)
    with seeded_global_generators(seed):
        if wrapped.integrable:
            found, taken = by_integration(best, *wrapped.integrable)
        else:
            paths = _paths(wrapped, steps, seed)
            found, taken = by_regret(best, paths), OccupancyMeasure.from_rollouts(paths)
    return replace(found, notes=(*wrapped.notes, *found.notes)), taken


def _paths(wrapped: WrappedPolicy, steps: int, seed: int | None) -> list[tuple[Array, Array]]:
    model, width = model_of(wrapped.problem), wrapped.width
    steps = min(steps, max(_MOST_VALUES // width, 1))

    def skipped(lanes: int) -> int:
        if model.burn_in:
            return min(model.burn_in, _MOST_SKIPPED_VALUES // (width * lanes))
        return int(_SETTLING * steps / min(lanes, 4)) if model.is_stateful else 0

    if wrapped.fixed and not model.can_integrate:
        lanes = max(min(_FIXED_LANES, steps // model.burn_in), 1)
        return rollout.of_fixed_policy(
            model, *wrapped.fixed, lanes, skipped(lanes), -(-steps // lanes)
        )
    if wrapped.fixed:  # of a longer memory
        policy, memory = wrapped.fixed
        path = model.roll_out(policy, steps + skipped(1), seed, memory, stateless=True)
        return [(path.observations[skipped(1) : -1], path.decisions[skipped(1) :])]
    replicas = rollout.replicas_of(wrapped, _LANES if calling.is_model(wrapped.policy) else 1)
    lanes = sum(replica.lanes for replica in replicas)
    own = calling.private_copy(wrapped.acting_part)
    paths = rollout.through_wrappers(wrapped, own, replicas, skipped(lanes), -(-steps // lanes))
    return [(path.observations[:-1], path.decisions) for path in paths]
