"""Any policies, drawn against the optimum."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from aoi_gym import InputError
from aoi_gym.agent_api import resolve_problem
from aoi_gym.experiment_api import PolicyLike, ProblemLike, WrappedPolicy, as_data, score_and_steps
from aoi_training.results.records import Result
from aoi_training.results.task_record import record_of, sketch

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_policies(
    problem: ProblemLike,
    policies: PolicyLike | Mapping[str, PolicyLike],
    *,
    through_wrappers: bool | None = None,
    batched: bool | None = None,
) -> "Figure":
    """Draw one or several policies beside the optimal one, with their gaps.

    Args:
        problem: A `Problem`, a `Scheduling`, a task's name or an environment.
        policies: A policy of any kind that `aoi_gym.evaluate` takes, or several by their labels.
        through_wrappers: As for `aoi_gym.evaluate`.
        batched: As for `aoi_gym.evaluate`.

    Returns:
        A Matplotlib figure. For a link it shows the wait against the last delay, and for a
        scheduling problem how each source fares.

    Raises:
        InputError: If a policy for a link cannot be integrated, and so has no curve to draw.

    Example:
        >>> figure = aoi_training.plot_policies("TwoState", {"never wait": lambda delays: 0.0})
        >>> figure.savefig("policies.png")
    """
    from aoi_training.pictures import agent_looks, comparison  # matplotlib is slow to import

    named = policies if isinstance(policies, Mapping) else {"policy": policies}
    record, drawn = record_of(resolve_problem(problem)), []
    for name, policy in named.items():
        wrapped = WrappedPolicy.of(problem, policy, through_wrappers, batched=batched)
        score, steps = score_and_steps(wrapped)
        fields = sketch(wrapped.problem, as_data(wrapped), steps)
        if not fields and score.method != "integration":
            raise InputError(
                f"{name} is random, keeps state or has too many states, so it has no curve"
            )
        drawn.append(
            Result("", str(name), 0, "", 0, gap=score.gap, against=record.against, **fields)
        )
    return comparison.picture("", record, drawn, agent_looks.choose(run.label for run in drawn))
