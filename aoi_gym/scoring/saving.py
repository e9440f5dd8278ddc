"""Copying a policy into plain data, which can be saved and runs on NumPy alone."""

from aoi_gym.common import files
from aoi_gym.common.errors import AccuracyWarning, InputError, warn
from aoi_gym.interfaces.policies import StoredPolicy, write_policy
from aoi_gym.problems.resolving import ProblemLike
from aoi_gym.scoring.calling import PolicyLike
from aoi_gym.scoring.integration import integrate
from aoi_gym.scoring.pipeline import NotAFunction
from aoi_gym.scoring.randomness import seeded_global_generators
from aoi_gym.scoring.wrapped_policy import WrappedPolicy

_TOLERANCE = 1e-3  # A copy's average penalty may differ by this share without a warning.


def save_policy(
    policy: PolicyLike,
    path: files.PathLike,
    problem: ProblemLike | None = None,
    *,
    through_wrappers: bool | None = None,
    memory: int | None = None,
    batched: bool | None = None,
) -> None:
    """Write a policy to a JSON file, as a table from raw observations to raw actions.

    Any wrappers are folded into the table. A warning says if the table's score differs from the
    policy's by more than 0.1%.

    Args:
        policy: A deterministic, stateless policy that `evaluate` can score exactly, or one that is
            already a table.
        path: The file to write, which `load_policy` reads.
        problem: The problem or the environment to tabulate the policy on. The default is a
            Stable-Baselines3 model's own environment.
        through_wrappers: As for `evaluate`.
        memory: As for `evaluate`.
        batched: As for `evaluate`.

    Raises:
        InputError: If the policy is random, keeps state, or has too many states for a table.

    Example:
        >>> aoi_gym.save_policy(lambda delays: 1.0, "policy.json", "TwoState")
        >>> aoi_gym.load_policy("policy.json").wait(2)
        1.0
    """
    if isinstance(policy, StoredPolicy):
        write_policy(policy, path)
        return
    if problem is None and hasattr(policy, "get_env"):
        problem = policy.get_env()
    if problem is None:
        raise InputError("to save a function or a model, pass the problem to tabulate it on")
    table = as_data(WrappedPolicy.of(problem, policy, through_wrappers, memory, batched))
    if table is None:
        raise InputError(
            "this policy is random, keeps state, or has more states than a table can hold; save it "
            "with its own library"
        )
    write_policy(table, path)


def as_data(wrapped: WrappedPolicy) -> StoredPolicy | None:
    """Return a policy as a table, or None if it cannot be scored exactly, by integration."""
    if wrapped.is_stored:
        return wrapped.setup.policy
    with seeded_global_generators(0):
        if wrapped.value is None:
            integrate(wrapped)
        value, evaluator = wrapped.value, wrapped.evaluator
        if value is None or evaluator is None:
            return None
        try:
            table = evaluator.tabulate(wrapped.rule_function())
        except NotAFunction:
            # The wrappers passed as a function of the states that the policy reaches, but a table
            # needs all the other states too.
            return None
    # A `ratio` is an average penalty: a step's mean penalty over its mean duration.
    copied = evaluator.score(evaluator.as_decision_rule(table)).ratio
    if abs(copied - value.ratio) > _TOLERANCE * value.ratio:
        warn(
            f"a table cannot follow this policy closely: its copy scores {copied:.5g}, not "
            f"{value.ratio:.5g}",
            AccuracyWarning,
        )
    return table
