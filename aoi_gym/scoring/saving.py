"""Any policy that is a fixed function, as data."""

from aoi_gym.common import files
from aoi_gym.common.errors import AccuracyWarning, InputError, warn
from aoi_gym.interfaces.policies import StoredPolicy, write_policy
from aoi_gym.problems.resolving import ProblemLike
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

_FAITHFUL = 1e-3  # the most that a copy's average penalty may differ, relatively


def save_policy(
    policy: PolicyLike,
    path: files.PathLike,
    problem: ProblemLike | None = None,
    *,
    through_wrappers: bool | None = None,
    memory: int | None = None,
) -> None:
    """Writes a policy as JSON, from raw observations to raw actions.

    A function or a model is tabulated on `problem`, by default the model's own environment, and is
    taken as `evaluate` takes it. A warning says if the copy scores over 0.1% differently.
    """
    if not isinstance(policy, StoredPolicy):
        if problem is None and hasattr(policy, "get_env"):
            problem = policy.get_env()
        if problem is None:
            raise InputError("to save a function or a model, pass the problem to tabulate it on")
        copied = as_data(WrappedPolicy.of(problem, policy, through_wrappers, memory))
        if copied is None:
            raise InputError(
                "this policy is random, keeps state, or has more states than a table can hold; "
                "save it with its own library"
            )
        policy = copied
    write_policy(policy, path)


def as_data(wrapped: WrappedPolicy) -> StoredPolicy | None:
    if wrapped.is_data:
        return wrapped.policy
    with seeded_global_generators(0):
        if wrapped.integrable is None:
            return None
        model, policy = wrapped.integrable
        copied = model.tabulate(policy)
        own, its = model.score(policy).ratio, model.score(model.as_decision_rule(copied)).ratio
    if abs(its - own) > _FAITHFUL * own:
        message = f"the policy is too rough for a table: its copy scores {its:.5g}, not {own:.5g}"
        warn(message, AccuracyWarning)
    return copied
